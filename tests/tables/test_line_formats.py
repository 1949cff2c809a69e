"""JSON Lines, and Vowpal Wabbit's text format."""

import gzip
import json

import pytest

from ksieb_torch.tables import ReadOptions, TableError, read_contexts, read_labelled, read_log


def columns(table):
    return dict(zip(table.feature_names, table.x.T.tolist(), strict=True))


def lines_of(*objects):
    return "".join(json.dumps(each) + "\n" for each in objects)


EVENTS = lines_of(
    {"user": {"age": 20, "home": {"zip": "02"}}, "new": True, "seen": [1], "y": "p"},
    {"y": "q", "user": {"age": 40.5, "home": {"zip": "2"}}, "new": False},
    {"user": None, "y": "p", "new": True},
    {"user": {"age": 25, "home": {"zip": "2"}}, "new": True, "y": "q"},
)


@pytest.mark.parametrize("pack", [str.encode, lambda text: gzip.compress(text.encode())])
def test_nested_objects_give_dotted_names_and_absent_keys_are_missing(save, pack):
    table = read_labelled(save(pack(EVENTS.replace("\n", "\r\n\n"))), "y")
    assert columns(table) == {
        "user.age": [20, 40.5, 25, 25],
        "user.home.zip=(missing)": [0, 0, 1, 0],
        "user.home.zip=02": [1, 0, 0, 0],
        "new=false": [0, 1, 0, 0],
    }
    assert table.labels.tolist() == [0, 1, 0, 1]
    assert "Left out (lists): 'seen'." in table.notes


@pytest.mark.parametrize("block", [2, 100])
def test_a_key_may_come_late_or_change_its_type(save, monkeypatch, block):
    monkeypatch.setattr("ksieb_torch.tables.records._BLOCK_ROWS", block)
    values = [(1, 2, None), (3, 4, None), ("5", 0.5, None), ("NA", 2**70, 7), (9, 1, 9)]
    events = [
        {"a": a, "b": b, "y": i % 2} | ({"c": c} if c else {}) for i, (a, b, c) in enumerate(values)
    ]
    assert columns(read_labelled(save(lines_of(*events)), "y")) == {
        "a": [1, 3, 5, 4, 9],
        "b": [2, 4, 0.5, 2**70, 1],
        "c": [8, 8, 8, 7, 9],
    }


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"y": "p", "new": tr', "not JSON"),
        ("[1, 2]", "not an object"),
        ('{"a.b": 1, "a": {"b": 2}}', "'a.b' twice"),
        (r'{"y": "\ud83d"}', "surrogate"),
        ('{"y": ' + "9" * 5000 + "}", "too many digits"),
        ('{"y": ' + "[" * 100_000, "nested too deeply"),
    ],
    ids=range(6),
)
def test_a_bad_json_line_is_refused_by_its_number(save, line, message):
    with pytest.raises(TableError, match=f"line 6, .*{message}"):
        read_labelled(save(f"{EVENTS}\n{line}\n{EVENTS}"), "y")


@pytest.mark.parametrize("first", ["// Exported in May", 'ge": 3}, "y": "p"}'])
def test_a_bad_first_line_does_not_make_it_a_csv_file(save, first):
    path = save(f"{first}\n{EVENTS}")
    with pytest.raises(TableError, match=r"line 1, .*not JSON"):
        read_labelled(path, "last")
    assert len(read_labelled(path, "y", ReadOptions(skip_rows=1)).x) == 4


def test_a_table_with_json_in_its_first_column_is_a_table(save):
    rows = "".join(f'{{"id": {i}}}\t{i}.5\t{"pq"[i % 2]}\n' for i in range(4))
    assert columns(read_labelled(save(f"raw\ta\ty\n{rows}"), "y")) == {"a": [0.5, 1.5, 2.5, 3.5]}


@pytest.mark.parametrize("indent", [None, 2])
def test_one_json_document_is_told_from_json_lines(save, indent):
    with pytest.raises(TableError, match=r"line 1, .*one whole object on each line"):
        read_labelled(save(json.dumps([{"a": 1, "y": "p"}] * 3, indent=indent)), "y")


LOG = """\
1:-1:0.5 'first |user:2 age:10 phone phone city:paris | :3 :4 likes=a likes=b os=mac
2:0:0.25 second|user age:31.5\tcity:rome | likes=a os=pc

3 2:2.5:1 1 |user city:rome | os=pc
|user age:1
"""


def test_vowpal_wabbits_features_have_the_values_that_it_gives_them(save):
    log = read_log(save(LOG))
    assert (log.arm_names, log.arm.tolist()) == (["1", "2"], [0, 1, 1])
    assert (log.reward.tolist(), log.propensity.tolist()) == ([1, 0, -2.5], [0.5, 0.25, 1])
    assert columns(log) == {
        "user.age": [20, 31.5, 0],
        "user.phone": [4, 0, 0],
        "0": [3, 0, 0],
        "1": [4, 0, 0],
        "likes=a": [1, 1, 0],
        "likes=b": [1, 0, 0],
        "user.city=paris": [1, 0, 0],
        "os=mac": [1, 0, 0],
    }
    assert "Left out 1 row with no value in 'reward'." in log.notes


def test_new_lines_need_no_label_and_are_read_as_the_first_were(save):
    encoding = read_log(save(LOG)).encoding
    rows = read_contexts(save("|user age:5 city:paris | likes=b unseen\n| likes=a\n"), encoding)
    assert rows.x.tolist() == [[5, 0, 0, 0, 0, 1, 1, 0], [0, 0, 0, 0, 1, 0, 0, 0]]
    with pytest.raises(TableError, match=r"line 2, .*one word for 'os'"):
        read_contexts(save("| os=pc\n| os=pc os=mac\n"), encoding)
    with pytest.raises(TableError, match="columns that the file lacks"):
        read_contexts(save("|User age:5\n"), encoding)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1:0:0.5 age:3", r"no '\|'"),
        ("1:0:1.5 | a", "probability '1.5'"),
        ("1:x:0.5 | a", "cost, 'x'"),
        ("1:0:0.5 2:1:0.5 | a", "several actions"),
        ("1:0:0.5 2.0 | a", "takes no weight"),
        ("1:0:0.5| a", "only a tag"),
        ("1:0:0.5 | a:1,5", "'1,5', is not a finite number"),
        ("1:0:0.5 | a:nan", "'nan', is not a finite number"),
        ("1:0:0.5 |u:x a", "weight of 'u'"),
        ("ccb shared | a", "conditional contextual bandits"),
    ],
)
def test_a_bad_vowpal_wabbit_line_is_refused_by_its_number(save, line, message):
    with pytest.raises(TableError, match=f"line 6, .*{message}"):
        read_log(save(f"{LOG}{line}\n{LOG}"))


BLOCKS = """\
shared |user age:20
0:-1:0.8 |item sports
|item music

shared |user age:30
0:0:0.2 |item music
|item sports
"""


def test_a_block_for_each_decision_names_the_arms_by_their_features(save):
    log = read_log(save(BLOCKS))
    assert (log.arm_names, log.arm.tolist()) == (["item music", "item sports"], [1, 0])
    assert (log.reward.tolist(), log.propensity.tolist()) == ([1, 0], [0.8, 0.2])
    assert columns(log) == {"user.age": [20, 30]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BLOCKS + "|item food\n", "line 5, .*the same actions"),
        (BLOCKS.replace("\n\n", "\n"), "line 4, .*no empty line"),
        (
            "0:1:0.5 | size:1\n| size:2\n\n| size:3\n0:0:0.5 | size:4\n",
            "line 4, .*the same actions",
        ),
    ],
)
def test_blocks_that_are_no_table_are_refused(save, text, message):
    with pytest.raises(TableError, match=message):
        read_log(save(text))


@pytest.mark.parametrize("first", ["12:30:01", "12:30", "3", "shared", "a:1"])
def test_a_table_with_bars_is_not_taken_for_vowpal_wabbits(save, first):
    text = "".join(f"{first} | {i}.5 | {'pq'[i % 2]}\n" for i in range(4))
    table = read_labelled(save(text), "last", ReadOptions(header=False))
    assert columns(table)["column_2"] == [0.5, 1.5, 2.5, 3.5]
