"""Frames, times, levels' spellings, and what Vowpal Wabbit's logs say beyond their features."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from ksieb_torch.tables import (
    Encoding,
    ReadOptions,
    TableError,
    read_contexts,
    read_labelled,
    read_log,
)
from ksieb_torch.tables.frames import table_of_frame
from ksieb_torch.tables.kinds import is_date
from ksieb_torch.tables.table import Column
from ksieb_torch.tables.times import times_of

AGES = pd.Series([20, 40, None, 60])


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        (pd.cut(AGES, [0.5, 30.5, 99.5]), ["(0.5, 30.5]", "(30.5, 99.5]", None, "(30.5, 99.5]"]),
        (pd.Series([20, "old", None, 60]), ["20", "old", None, "60"]),
        (pd.Series([20, "n/a", None, 60]), ["20", None, None, "60"]),
        (pd.period_range("2025-01", periods=2, freq="M"), ["2025-01", "2025-02"]),
        (pd.Series(["NA", "EU", None, "null"]), ["NA", "EU", None, "null"]),
    ],
)
def test_columns_that_pandas_makes(column, cells):
    frame = pd.DataFrame({"extra": column, "y": 1})
    for form in (frame, dict(frame.items())):
        assert table_of_frame(form, ReadOptions())[0].columns[0].cells.to_pylist() == cells
    assert frame.extra.equals(pd.Series(column))


def test_na_is_a_word_where_there_are_nulls_and_stays_one_for_the_policy(save):
    regions = ["NA", "EU", "EU", None, "NA", "EU"]
    lines = [json.dumps({"region": each, "y": i % 2}) for i, each in enumerate(regions)]
    table = read_labelled(save("\n".join(lines)), "y")
    assert table.feature_names == ["region=NA", "region=(missing)"]
    rows = read_contexts(save("region,k\nNA,1\nN/A,1\n"), table.encoding)
    assert rows.x.tolist() == [[1, 0], [0, 1]]


def test_levels_that_differ_in_case_or_width_are_one(save):
    path = save("city,y\n" + "Rome,a\nRome,b\nROME,a\nｒｏｍｅ,b\nOslo,a\nOslo,b\n" * 2)
    table = read_labelled(path, "y")
    assert table.feature_names == ["city=Oslo"]
    assert "--exact-levels keeps them apart" in " ".join(table.notes)
    assert len(read_labelled(path, "y", ReadOptions(exact_levels=True)).feature_names) == 3


def test_each_version_of_the_encoding_reads_rows_as_it_did(save):
    path = save("size;colour\n1,5;BLUE\nnil;red\n")
    first, second = (
        Encoding.from_json((Path(__file__).parent / f"encoding_v{version}.json").read_text())
        for version in (1, 2)
    )
    assert read_contexts(path, first).x.tolist() == [[1.5, 0, 0, 1], [7, 0, 0, 0]]
    assert read_contexts(path, second).x.tolist() == [[1.5, 0, 1, 0, 0], [7, 1, 0, 0, 0]]
    assert Encoding.from_json(second.to_json()) == second


MOMENTS = pd.Series(pd.to_datetime(["2025-01-31 00:05", "2025-02-01 12:30", "2025-02-02 23:00"]))


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%y %I:%M %p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%B %d, %Y at %H:%M",
        "%Y%m%d",
        "%Y%m%d%H%M",
        "%Y%m%d%H%M%S",
        "%y-%m-%d %H:%M",
        "%d.%m.%Y %H.%M",
        "%d.%m.%Y %H.%M.%S",
        "%d/%b/%Y:%H:%M:%S +0000",
        "%Y年%m月%d日",
    ],
)
def test_times_are_read_however_they_are_written(form):
    column = Column("date", pa.chunked_array([[*MOMENTS.dt.strftime(form), None]]))
    moments = MOMENTS if "%M" in form else MOMENTS.dt.floor("D")
    assert is_date(column)
    expected = [*(moment.timestamp() for moment in moments), np.nan]
    np.testing.assert_array_equal(times_of(column, is_date=True).values, expected)


@pytest.mark.parametrize("numbers", [[45658, 45658.5], [1735689600000, 1735732800000]])
def test_spreadsheet_days_and_unix_times(numbers):
    times = times_of(Column("date", pa.chunked_array([numbers])), is_date=True)
    assert times.values.tolist() == [1735689600, 1735732800]


@pytest.mark.parametrize(
    "dates",
    [
        ["28. Februar 2025", "1. März 2025", "2. Oktober 2025"],
        ["vendredi 28 févr. 2025", "samedi 1 mars 2025", "jeudi 2 octobre 2025"],
        ["28 de febrero de 2025", "1 de marzo de 2025", "2 de octubre de 2025"],
        ["28-feb-25", "01-mrt-25", "02-okt-25"],
    ],
)
def test_months_are_read_in_other_languages(dates):
    column = Column("date", pa.chunked_array([dates]))
    expected = pd.to_datetime(["2025-02-28", "2025-03-01", "2025-10-02"])
    assert is_date(column)
    assert times_of(column, is_date=True).values.tolist() == [day.timestamp() for day in expected]


@pytest.mark.parametrize("noon", [1735732800, 45658.5, 2025010112])
@pytest.mark.parametrize("placeholder", [0, -1])
def test_a_placeholder_among_numbered_times_is_missing(noon, placeholder):
    column = Column("timestamp", pa.chunked_array([[noon, placeholder]]))
    assert is_date(column)
    np.testing.assert_array_equal(times_of(column, is_date=True).values, [1735732800, np.nan])


def test_periods_that_count_from_zero_keep_it():
    times = times_of(Column("wave", pa.chunked_array([[0, 1, 2]])), is_date=False)
    assert times.values.tolist() == [0, 1, 2]


def test_actions_listed_before_the_bar_are_those_on_offer(save):
    log = read_log(save("1:0:0.5 2 | age:3\n3:0:0.4 | age:4\n2:-1:0.5 3 | age:5\n"))
    assert log.offered(log.arm_names).int().tolist() == [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
    assert log.feature_names == ["age"]
    with pytest.raises(TableError, match="row 2 offers none"):
        read_contexts(save("1 2 | age:3\n7 8 | age:3\n"), log.encoding).offered(log.arm_names)


def event(actions, chosen, cost, age, **more):
    context = {"user": [{"age": age}], "_multi": [{"offer": {"id": name}} for name in actions]}
    label = {"_label_cost": cost, "_label_probability": 0.5, "_labelIndex": chosen}
    ranking = {"a": list(range(1, len(actions) + 1)), "EventId": f"e{age}"}
    return json.dumps(label | ranking | {"c": context} | more)


def test_a_decision_services_events(save):
    lines = [
        json.dumps({"RewardValue": 1.0, "EventId": "late"}),
        event(["tea", "coffee"], 1, -2, 30),
        event(["coffee", "tea", "water"], 1, 0, 40),
        event(["tea", "water"], 1, -1, 50),
        event(["tea", "water"], 0, -9, 60, _skipLearn=True),
    ]
    log = read_log(save("\n".join(lines)))
    assert (log.arm_names, log.arm.tolist()) == (["coffee", "tea", "water"], [0, 1, 2])
    assert (log.reward.tolist(), log.propensity.tolist()) == ([2, 0, 1], [0.5] * 3)
    assert (log.feature_names, log.x[:, 0].tolist()) == (["user.age"], [30, 40, 50])
    assert log.offered(log.arm_names).int().tolist() == [[1, 1, 0], [1, 1, 1], [0, 1, 1]]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (event(["a", "b"], 2, 0, 1), "none of its 2 actions"),
        (event("ab", 0, "x", 1), "_label_cost"),
    ],
)
def test_a_bad_event_is_refused_by_its_line(save, line, cause):
    with pytest.raises(TableError, match=f"line 1.*{cause}"):
        read_log(save(line))
