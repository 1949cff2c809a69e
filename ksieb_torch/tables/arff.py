"""Weka's ARFF: declared attributes, then rows separated by commas."""

import re

from ksieb_torch.tables.delimited import parse_fields, unpadded
from ksieb_torch.tables.messages import TableError
from ksieb_torch.tables.table import Grid

_ATTRIBUTE = re.compile(
    r"""(?im)^[ \t]*@attribute[ \t]+(?:'((?:[^'\\\n]|\\.)*)'|"((?:[^"\\\n]|\\.)*)"|([^\s{]+))(.*)"""
)


def is_arff(data: bytes) -> bool:
    lines = (line.strip() for line in data[:1_000_000].splitlines())
    first = next((line for line in lines if line and not line.startswith(b"%")), b"")
    return bool(re.match(rb"(?i)@(relation|attribute)(\s|$)", first))


def read_arff(data: bytes, progress: bool) -> Grid:
    marker = re.search(rb"(?im)^[ \t]*@data\b.*", data)
    attributes = _ATTRIBUTE.findall(data[: marker.start()].decode()) if marker else []
    if not marker or not attributes:
        raise TableError("the ARFF file lacks its @attribute lines or its @data line")
    names = [re.sub(r"\\(.)", r"\1", "".join(spellings)) for *spellings, _ in attributes]
    nominal = [i for i, (*_, kind) in enumerate(attributes) if kind.strip().startswith("{")]

    body = re.sub(rb"\n[ \t]*%.*", b"\n", data[marker.end() :])
    if re.search(rb"\n[ \t]*\{", body):
        raise TableError("sparse ARFF rows are not supported; save the file in dense form")
    opening = re.search(rb"""[\n,] *(['"])""", body)
    quote = opening[1].decode() if opening else "'"
    data = data[: marker.end()] + unpadded(body, ",", quote)
    sep = "\t" if b"\t" in body and b"," not in body else ","
    columns = parse_fields(
        data, marker.end(), len(names), progress, delimiter=sep, quote_char=quote, escape_char="\\"
    )
    return Grid("ARFF", names, columns, categorical=frozenset(nominal), no_text=("", "?"))
