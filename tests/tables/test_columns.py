"""What becomes of each kind of column."""

import numpy as np
import pandas as pd
import pytest

from ksieb_torch.tables import ReadOptions, TableError, read_labelled
from ksieb_torch.tables.outliers import clip_bounds

N = 60
RNG = np.random.default_rng(0)
BASE = {"x": RNG.normal(size=N), "y": ["a", "b"] * (N // 2)}
DAYS = pd.date_range("2023-11-20 09:05", periods=N, freq="3D")
LARGE = RNG.choice(10**6, N, replace=False)


@pytest.fixture
def read(save):
    def read_with(extra, **options):
        text = pd.DataFrame(BASE | extra).to_csv(index=False)
        return read_labelled(save(text), "y", ReadOptions(**options))

    return read_with


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y %I:%M %p", "%d.%m.%Y", "%Y%m%d", "%Y-%m", "%H:%M"),
        *("%d-%b-%y", "%B %d, %Y", "%A, %d %B %Y", "%b %Y", "%c", "%d. März %Y", "%Y年%m月%d日"),
        *("%Y-%m-%dT%H:%M:%S.%fZ", "%a, %d %b %Y %H:%M:%S +0100", "%d%b%Y:%H:%M:%S"),
    ],
)
def test_dates_are_left_out(read, spelling):
    table = read({"when": DAYS.strftime(spelling)})
    assert table.feature_names == ["x"]
    assert "Left out (dates or times): 'when'." in table.notes


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("n", RNG.permutation(N) + 100),
        ("customerID", LARGE),
        ("order no", LARGE),
        ("user_id", np.repeat(LARGE[: N // 2], 2)),
        ("email", [f"u{i}@example.org" for i in LARGE]),
        ("Order Date", 45000 + LARGE % 300),
        ("created_at", 1_700_000_000 + LARGE),
        ("blank", [None] * N),
        ("same", ["k"] * N),
    ],
)
def test_columns_that_are_no_features_are_left_out_and_named(read, name, values):
    table = read({name: values})
    assert table.feature_names == ["x"]
    assert any(note.startswith("Left out") and name in note for note in table.notes)


@pytest.mark.parametrize(
    ("name", "values"),
    [("weight", LARGE), ("paid", np.sort(LARGE)), ("id_score", LARGE / 7), ("time", LARGE % 500)],
)
def test_distinct_measurements_pass_through(read, name, values):
    assert read({name: values}).x[:, 1].tolist() == list(values)


@pytest.mark.parametrize(
    ("name", "levels"),
    [("c", ("9bde591f", "03a5648a")), ("c", ("Market 1", "Market 2")), ("shop_id", (4, 9))],
)
def test_few_levels_make_a_category(read, name, levels):
    table = read({name: [levels[0], levels[0], levels[1]] * (N // 3)})
    assert table.feature_names == ["x", f"{name}={levels[1]}"]
    assert table.x[:, 1].tolist() == [0, 0, 1] * (N // 3)


def test_rare_levels_are_pooled_and_missing_text_is_a_level(read):
    table = read({"c": ["p"] * 30 + ["?"] * 15 + ["q"] * 10 + list("rrstu")}, max_levels=3)
    assert table.feature_names == ["x", "c=(missing)", "c=q", "c=(other)"]
    assert table.x[:, 1:].sum(0).tolist() == [15, 10, 5]
    assert "Pooled rare or unseen levels as (other): 'c' (5)." in table.notes


def test_missing_numbers_get_the_median_and_are_counted(read):
    gaps = ["?", "NA", "", "#DIV/0!", "inf", "-", "-999"]
    table = read({"v": gaps + [1, 2, 9] * 17 + [2, 2]}, missing=["-999"])
    assert table.x[:8, 1].tolist() == [2] * 7 + [1]
    assert "Filled missing numbers with the median: 'v' (7)." in table.notes


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([*BASE["x"][:4], "about 3", *BASE["x"][5:]], "'v', row 5: 'about 3' is not a number"),
        ([f"{value} kg" for value in LARGE], "is a number with a unit"),
    ],
)
def test_words_among_numbers_are_an_error_that_flags_settle(read, values, message):
    with pytest.raises(TableError, match=message):
        read({"v": values})
    assert read({"v": values}, drop=["V"]).feature_names == ["x"]


def test_flags_pick_columns_and_their_kind(read):
    table = read({"id": range(N), "zip": [10, 10, 20] * 20}, columns=["ID,4"], text=["zip"])
    assert table.feature_names == ["id", "zip=20"]
    assert "Left out (as asked): 'x'." in table.notes
    with pytest.raises(TableError, match="no column is left"):
        read({}, drop=["x"])


def test_rows_without_a_label_go_and_the_rest_keep_their_numbers(save):
    table = read_labelled(save("x,y\n5,10\n6,?\n\n7,9\n8,\n9,10.0\n4,-1\n"), "y")
    assert table.rows.tolist() == [1, 3, 5, 6]
    assert table.x[:, 0].tolist() == [5, 7, 9, 4]
    assert table.arm_names == ["-1", "9", "10"]
    assert table.labels.tolist() == [2, 1, 2, 0]
    assert "Left out 2 rows with no value in 'y'." in table.notes


@pytest.mark.parametrize(
    ("labels", "message"),
    [(["a"] * N, "one value 'a'"), (LARGE / 7, "is continuous"), (LARGE, "is continuous")],
)
def test_a_label_that_gives_no_arms_is_explained(read, labels, message):
    with pytest.raises(TableError, match=message):
        read({"y": labels})


def test_notes_stay_short_for_a_wide_file(read):
    table = read({f"v{i}": [None, *BASE["x"][1:]] for i in range(200)})
    assert len(" ".join(table.notes)) < 300
    assert "and 194 more" in table.notes[-1]


@pytest.mark.parametrize("n", [200, 3000, 100_000])
def test_bounds_cut_a_few_huge_values_and_no_others(n):
    bulk = 4000 + 30 * np.random.default_rng(n).normal(size=n)
    lower, upper = clip_bounds(np.sort([*bulk, 90, 7000, 3e5, 7e5]))
    assert 3500 < lower < bulk.min()
    assert bulk.max() < upper < 4500


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: rng.lognormal(sigma=1, size=n),
        lambda rng, n: rng.standard_t(4, size=n),
        lambda rng, n: rng.lognormal(8, 1.5, size=n) * (rng.random(n) < 0.08),
        lambda rng, n: 1.0 * (rng.random(n) < 0.005),
        lambda rng, n: 1.0 * rng.poisson(0.3, n),
    ],
)
def test_bounds_leave_heavy_tails_and_sparse_columns_alone(draw):
    rng = np.random.default_rng(1)
    for n in [200, 1000, 20_000] * 10:
        values = np.sort(draw(rng, n))
        lower, upper = clip_bounds(values)
        assert lower is None or lower <= values[0] <= values[-1] <= upper
