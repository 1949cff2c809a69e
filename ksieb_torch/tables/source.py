"""From a path to bytes, and from bytes to UTF-8 text with plain line ends."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from ksieb_torch.tables import limits
from ksieb_torch.tables.messages import TableError, quoted

_BLOCK = 1 << 24
_SAMPLE = 1 << 16
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_NOT_A_TABLE = "this is not a table in text, Parquet or XLSX form; save it as one of those"


def read_bytes(path: Path) -> tuple[bytes, bool]:
    """The file's content, unpacked, and whether it was gzipped."""
    size = path.stat().st_size
    limits.check(size, f"bytes ({size:,})", limits.MAX_BYTES)
    with path.open("rb") as file:
        gzipped = file.peek(2)[:2] == b"\x1f\x8b"
        stream = gzip.GzipFile(fileobj=file) if gzipped else file
        content = io.BytesIO()
        try:
            while block := stream.read(_BLOCK):
                content.write(block)
                # A pipe has no size, so only the absolute limit applies to it.
                limits.check(content.tell(), "bytes", limits.MAX_BYTES)
                if gzipped and size:
                    limits.check_unpacked(content.tell(), file.tell())
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise TableError(f"the gzip file is damaged or cut short ({error})") from error
    return content.getvalue(), gzipped


def to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, str]:
    """The text as UTF-8 with line feeds, and the name of the encoding that it had."""
    encoding = encoding or _detect(data)
    try:
        if not (encoding == "UTF-8" and data.isascii()):
            data = data.decode(encoding).encode()
    except UnicodeDecodeError as error:
        raise _undecodable(data, error.start, encoding) from error
    except (LookupError, UnicodeError) as error:
        raise TableError(f"--encoding {quoted(encoding)} is not a known text encoding") from error
    if _is_binary(data):
        raise TableError(_NOT_A_TABLE)
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a").replace(b"\0", b"")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data, encoding


def _is_binary(data: bytes) -> bool:
    head = data[:_SAMPLE]
    return len(_CONTROL.findall(head)) > max(2, len(head) / 20)


def _detect(data: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return name
    head = data[:_SAMPLE]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) / 8, 10 * min(even, odd)):
        return "UTF-16-BE" if even > odd else "UTF-16-LE"
    if _is_binary(data):
        raise TableError(_NOT_A_TABLE)
    try:
        data.isascii() or data.decode()
    except UnicodeDecodeError as error:
        if not _looks_western(data[max(0, error.start - _SAMPLE) : error.start + _SAMPLE]):
            raise _undecodable(data, error.start, "UTF-8 or Windows-1252") from error
        return "Windows-1252"
    return "UTF-8"


def _looks_western(sample: bytes) -> bool:
    """Western text has lone accents among ASCII letters; other scripts have runs of high bytes."""
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    utf8_letters = sum(not char.isascii() for char in sample.decode(errors="ignore"))
    return 4 * sum(run for run in runs if run > 2) < sum(runs) and 10 * utf8_letters < len(runs)


def _undecodable(data: bytes, offset: int, tried: str) -> TableError:
    from charset_normalizer import from_bytes  # Slow to import, and seldom needed.

    # Only the words with high bytes say anything about the encoding.
    words = re.split(rb"[\x00-\x3f]+", data[max(0, offset - _SAMPLE) : offset + _SAMPLE])
    telling = [word for word in words if not word.isascii()]
    line = data.count(b"\n", 0, offset) + 1
    if 2 * sum("\ufffd" in word.decode(errors="replace") for word in telling) < len(telling):
        return TableError(
            f"line {line} is not {tried} text, though most of the file is UTF-8; mend the line, or "
            "name the encoding with --encoding"
        )
    guess = from_bytes(b" ".join(telling)).best()
    hint = f" (perhaps {guess.encoding})" if guess else ""
    return TableError(f"line {line} is not {tried} text; name the encoding with --encoding{hint}")
