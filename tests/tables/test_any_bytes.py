"""Any bytes give a table or a clear error, and files past the limits are refused."""

import gzip
import io
import json
import os
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ksieb_torch.tables import (
    CsvWriter,
    Encoding,
    TableError,
    read_contexts,
    read_labelled,
    read_log,
)

examples = settings(
    max_examples=int(os.environ.get("KSIEB_FUZZ_EXAMPLES", 100)),
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


def parquet(**columns):
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file, compression="zstd")
    return file.getvalue()


def workbook(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


TEXT = b"a,b,y\n1.5,u,p\n2.5,v,q\n3.5,u,p\n"
SEEDS = [
    TEXT,
    TEXT.decode().encode("utf-16"),
    gzip.compress(TEXT, mtime=0),
    b"@relation r\n@attribute a real\n@attribute y {p,q}\n@data\n1,p\n2,'q'\n",
    parquet(a=[1.5, 2.5], b=["u", "v"], y=["p", "q"]),
    workbook([["a", "y"], [1.5, "p"], [2.5, "q"]]),
    workbook([["a", "b", "y"], [1.5, "=A2", "p"], [2.5, "=A3", "q"]]),
    parquet(a=[{"b": 1.5, "c": [1]}, {"b": 2.5, "c": []}], y=["p", "q"]),
    b'{"a": {"b": 1.5, "c": [1]}, "y": "p"}\n{"a": {"b": 2, "d": "\\u00e9"}, "y": "q"}\n',
    b"1:-1:0.5 't |u:2 a:1.5 b=c | d:e\n2:0:0.25 |u a:2 :3\n",
    b"shared |u a:1\n0:1:0.5 |v p\n|v q\n\nshared |u a:2\n|v p\n0:0:0.5 |v q\n",
]
CELLS = st.sampled_from(
    [
        *("", " ", "?", "0", "1", "0.5", "1,5", "1.234", "-1e308", "1e999", "5%", "(2)", "٣", "-"),
        *("a", "y", "é", '"', '"a,b"', "'", "=1", "2024-01-31", "id", "Total", "\0", "\n", "sep=;"),
    ]
)


def check_table_or_error(path):
    def attempt(read, *arguments, **keywords):
        try:
            table = read(path, *arguments, **keywords)
        except TableError as error:
            message = str(error)
        else:
            assert table.x.shape == (len(table.rows), len(set(table.feature_names)))
            assert table.x.isfinite().all()
            assert all(note.isprintable() for note in table.notes)
            return table
        assert message.isprintable()
        return None

    if log := attempt(read_log, arm="1", reward="2", propensity="3"):
        attempt(read_contexts, log.encoding)
    if table := attempt(read_labelled, "last"):
        attempt(read_contexts, Encoding.from_json(table.encoding.to_json()))


@examples
@given(st.binary(max_size=200))
def test_random_bytes(save, content):
    check_table_or_error(save(content))


@examples
@given(st.sampled_from(SEEDS), st.floats(0, 1), st.integers(0, 3), st.binary(max_size=3))
def test_damaged_files(save, content, where, removed, inserted):
    at = int(where * len(content))
    check_table_or_error(save(content[:at] + inserted + content[at + removed :]))


@examples
@given(
    st.integers(1, 4).flatmap(lambda n: st.lists(st.lists(CELLS, min_size=n, max_size=n))),
    st.sampled_from(",;\t "),
)
def test_grids_of_awkward_cells(save, rows, sep):
    check_table_or_error(save("\n".join(sep.join(row) for row in rows)))


KEYS = st.sampled_from(["a", "b", "a.b", "", "arm", "\ud800", "Unnamed: 0"])
JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | CELLS,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=4,
)
VW_WORDS = st.sampled_from(
    [
        *("|", "|u", "|u:2", "|u:1e308", "|:", "a", "a:2", "a:1e308", "a:b", "a=b", "a=", "=", ":"),
        *(":3", "arm", "tag=x", "shared", "'t", "2", "2:1:0.5", "a:nan", "\n", "\n\n", "\n1:0:1 |"),
    ]
)


@examples
@given(st.lists(st.dictionaries(KEYS, JSON_VALUES, max_size=4), max_size=5))
def test_any_json_objects(save, objects):
    check_table_or_error(save("\n".join(map(json.dumps, objects))))


@examples
@given(st.lists(VW_WORDS, max_size=12))
def test_any_words_in_vowpal_wabbits_format(save, words):
    check_table_or_error(save("1:0:0.5 | z:1\n2:1:0.5 | " + " ".join(words)))


@examples
@given(
    st.lists(st.floats(-1e300, 1e300), min_size=2, max_size=8), st.text("'=+-@ a\",;\t", max_size=5)
)
def test_what_is_written_reads_back(tmp_path, values, opening):
    name, path = f"{opening}z".strip(), tmp_path / "out.csv"
    labels = [name, *["other"] * (len(values) - 1)]
    with CsvWriter(path, [name, "y"]) as writer:
        writer.write({name: values, "y": labels})
    table = read_labelled(path, "y")
    assert (table.feature_names, table.x[:, 0].tolist()) == ([name], values)
    assert [table.arm_names[i] for i in table.labels] == labels


def workbook_bomb():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * 101_000_000)
    return file.getvalue()


def parquet_bomb():
    codes = np.zeros(50_000, dtype=np.int32)
    return parquet(y=pa.DictionaryArray.from_arrays(codes, ["z" * 90_000]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gzip.compress(b"1,2\n" * 250_000) * 101, "unpacked bytes"),
        (workbook_bomb, "unpacked bytes"),
        (parquet_bomb, "unpacked bytes"),
        (lambda: TEXT + b"1," + b"z" * 100_001 + b",p\n", "bytes in one field"),
        (
            lambda: TEXT + b"1,u,p\n" * 5000 + b"1," + b"z" * 20_000_000 + b",p\n",
            "one line or field",
        ),
        (lambda: json.dumps({"y": "z" * 100_001}), "bytes in one field"),
        (lambda: json.dumps({"y": [1] * 2_000_000}), "bytes in line 1"),
        (lambda: json.dumps({"y" * 600: {"z" * 600: 1}}), "characters in a name"),
        (lambda: json.dumps(dict.fromkeys(range(10_001), 1)), r"columns \(10,001\)"),
        (lambda: json.dumps(dict.fromkeys(range(9000), 1)) + "\n{}" * 30_000, "cells"),
        (lambda: "1:0:1 | " + " ".join(map(str, range(10_001))), r"columns \(10,001\)"),
        (lambda: "1:0:1 |" + "u" * 1000 + " a", "characters in a feature"),
        (lambda: b"1," * 10_000 + b"1\n", r"columns \(10,001\)"),
        (lambda: "x,y\n" + "".join(f"1,a{i % 10_001}\n" for i in range(30_003)), r"arms \(10,001"),
    ],
)
def test_files_past_a_limit_are_refused(save, make, message):
    with pytest.raises(TableError, match=f"too many .*{message}"):
        read_labelled(save(make()), "last")
