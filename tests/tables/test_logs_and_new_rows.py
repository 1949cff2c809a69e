"""Logs, saved encodings, and our own CSV files read back."""

import csv
from pathlib import Path

import pytest
import torch

from ksieb_torch.tables import (
    DECISION_COLUMNS,
    CsvWriter,
    Encoding,
    TableError,
    read_contexts,
    read_labelled,
    read_log,
)

FIRST = "y;size;colour\na;1.000,5;red\nb;3,5;blue\na;7;red\n"
LOG = "x,arm,reward,propensity\n1.5,b,1,0.5\n2.5,a,,0.5\n3.5,a,0.25,1\n"
NAMES = [
    "=1+1",
    "<b>x</b>",
    "$a_$",
    "a/b",
    "-1",
    "'tis",
    "'=1",
    "''-1",
    "@x",
    "+a",
    'a,"b"',
    "a\nb",
]


@pytest.fixture
def encoding(save):
    return Encoding.from_json(read_labelled(save(FIRST), "y").encoding.to_json())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (" COLOUR ,extra,Size\nblue,9,2.5\nred,9,4\n", [[2.5, 1], [4, 0]]),
        ("size;colour\n1.250;blue\n", [[1250, 1]]),
        ("size,colour\n?,green\n", [[7, 0]]),
        ("2.5,blue", [[2.5, 1]]),
        ("b;2,5;blue\na;4;red\n", [[2.5, 1], [4, 0]]),
    ],
)
def test_new_rows_are_treated_like_the_first(save, encoding, text, expected):
    assert read_contexts(save(text), encoding).x.tolist() == expected


@pytest.mark.parametrize("text", ["size\n1,5\n2,5\n", "1.5\n2.5\n", "Export\n\nsize\n1.5\n2.5\n"])
def test_new_rows_of_one_column(save, text):
    encoding = read_labelled(save("size,y\n1.5,a\n2,b\n"), "y").encoding
    assert read_contexts(save(text), encoding).x.tolist() == [[1.5], [2.5]]


def test_extra_columns_and_unseen_levels_are_noted(save, encoding):
    notes = read_contexts(save("size,colour,z\n1,green,0\n"), encoding).notes
    assert "Ignored the columns that the policy does not use: 'z'." in notes
    assert "Read unseen levels as the most common one: 'colour' (1)." in notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("size,color\n1,red\n", "lacks: 'colour'.*did you mean 'color'"),
        ("size,colour\n1,red\nbig,red\n", "'size', row 2: 'big' is not a number"),
        ("1,2,3,4\n5,6,7,8\n", "no header and 4 columns"),
    ],
)
def test_new_rows_that_do_not_fit_are_explained(save, encoding, text, message):
    with pytest.raises(TableError, match=message):
        read_contexts(save(text), encoding)


def test_an_encoding_of_version_1_still_applies(save):
    saved = (Path(__file__).parent / "encoding_v1.json").read_text()
    rows = read_contexts(
        save("size;colour\n1.250;blue\nnil;?\n9e9;pink\n"), Encoding.from_json(saved)
    )
    assert rows.feature_names == ["size", "colour=blue", "colour=(missing)", "colour=(other)"]
    assert rows.x.tolist() == [[1250, 1, 0, 0], [7, 0, 1, 0], [5000, 0, 0, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"version": 3}', "upgrade"), ('{"version": 1}', "damaged"), ("[", "damaged")],
)
def test_a_newer_or_damaged_encoding_is_refused(text, message):
    with pytest.raises(TableError, match=message):
        Encoding.from_json(text)


def test_a_log_leaves_out_rows_without_a_reward(save):
    log = read_log(save(LOG))
    assert (log.arm_names, log.arm.tolist(), log.rows.tolist()) == (["a", "b"], [1, 0], [1, 3])
    assert (log.reward.tolist(), log.propensity.tolist()) == ([1, 0.25], [0.5, 1])
    assert log.x.tolist() == [[1.5], [3.5]]
    assert "Left out 1 row with no value in 'reward'." in log.notes
    again = read_log(save(LOG), encoding=log.encoding, arm_names=["b", "c", "a"])
    assert again.arm.tolist() == [0, 2]


def test_rewards_may_be_true_and_false(save):
    text = "x,arm,reward,propensity\n1,a,TRUE,50%\n2,b,false,50%\n"
    assert read_log(save(text)).reward.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,a,1,0", "'propensity', row 4: '0' is not a propensity"),
        ("1,a,1,1.5", "'propensity', row 4: '1.5' is not a propensity"),
        ("1,a,1,", "'propensity', row 4: a missing value"),
        ("1,a,much,1", "'reward', row 4: 'much' is not a reward"),
        ("1,a,inf,1", "'reward', row 4: 'inf' is not a reward"),
        ("1,,1,1", "'arm', row 4: a missing value"),
        ("1,c,1,1", "'arm', row 4: 'c' is none of the policy's arms"),
    ],
)
def test_a_bad_cell_in_a_log_is_named(save, row, message):
    with pytest.raises(TableError, match=message):
        read_log(save(LOG + row), arm_names=["a", "b"])


def test_names_are_no_formulas_and_come_back_exactly(tmp_path):
    path = tmp_path / "out.csv"
    with CsvWriter(path, [*NAMES, "y"]) as writer:
        writer.write({name: [0.5] * len(NAMES) for name in NAMES} | {"y": NAMES})
    with path.open(newline="") as file:
        cells = [cell for row in csv.reader(file) for cell in row]
    assert {cell for cell in cells if cell[0] in "=+-@"} == {"-1"}
    table = read_labelled(path, "y")
    assert table.feature_names == NAMES
    assert [table.arm_names[i] for i in table.labels] == NAMES


def test_a_run_s_decisions_read_back_whatever_the_features_are_called(save, tmp_path):
    text = "reward;Row;feature.arm;c;y\n1.000,5;4;7;=x;p\n?;9;1;k;q\n3,25;4;2;k;p\n"
    table, order = read_labelled(save(text), "y"), torch.tensor([2, 0, 1])
    path = tmp_path / "decisions.csv"
    with CsvWriter(path, [*DECISION_COLUMNS, *table.source_names]) as writer:
        records = [1, 2, 3], table.rows[order], ["q", "p", "q"], [0.1, 1e-9, 1], torch.ones(3)
        writer.write(dict(zip(DECISION_COLUMNS, records, strict=True)) | table.source(order))
    for log in read_log(path), read_log(path, encoding=table.encoding, arm_names=table.arm_names):
        assert log.feature_names == ["reward", "Row", "feature.arm", "c==x"]
        assert torch.equal(log.x, table.x[order])
        assert (log.arm.tolist(), log.propensity.tolist()) == ([1, 0, 1], [0.1, 1e-9, 1])
    assert torch.equal(read_contexts(path, table.encoding).x, table.x[order])


def test_a_writer_resumes_after_a_given_row(tmp_path):
    path = tmp_path / "out.csv"
    with CsvWriter(path, ["n", "t"]) as writer:
        writer.write({"n": [1, 2, 3], "t": ["a\nb", "c", "lost"]})
    before = path.read_bytes()
    for names, rows, message in (["n", "t"], 4, "3 of 4 rows"), (["n"], 1, "other columns"):
        with pytest.raises(TableError, match=message):
            CsvWriter(path, names, keep_rows=rows)
    assert path.read_bytes() == before
    with CsvWriter(path, ["n", "t"], keep_rows=2) as writer:
        writer.write({"n": [3], "t": [None]})
    assert path.read_text() == 'n,t\n1,"a\nb"\n2,"c"\n3,\n'
