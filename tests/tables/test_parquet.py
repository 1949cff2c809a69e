"""Parquet's own types, and a folder of parts."""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ksieb_torch.tables import TableError, read_labelled

FRAME = pd.DataFrame({"age": [20 + i * 7 % 23 for i in range(30)], "y": list("pq") * 15})


@pytest.mark.parametrize(
    ("values", "features"),
    [
        (["01", "1", "001"] * 10, ["a=01", "a=1"]),
        (["10", "20", "30"] * 10, ["a=20", "a=30"]),
        (["1.1", "1.10", "1.2"] * 10, ["a=1.10", "a=1.2"]),
        (pd.Categorical([10, 20, 30] * 10), ["a=20", "a=30"]),
        ([f"{i}.25" for i in range(30)], ["a"]),
        ([f"2024-01-{i + 1:02}" for i in range(30)], []),
        ([{"b": i / 2, "c": {"d": "uv"[i % 2], "e": [i]}} for i in range(30)], ["a.b", "a.c.d=v"]),
    ],
)
def test_a_column_keeps_its_type(save, values, features):
    table = read_labelled(save(FRAME.assign(a=values).to_parquet()), "y")
    assert table.feature_names == ["age", *features]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([0, 1, 2] * 10),
        pd.Index([i / 7 for i in range(30)], name="elapsed"),
        pd.MultiIndex.from_product([list("abc"), range(10)], names=["shop", "day"]),
    ],
)
def test_pandas_index_is_no_feature_and_not_the_last_column(save, index):
    table = read_labelled(save(FRAME.set_axis(index).to_parquet()), "last")
    assert (table.feature_names, table.arm_names) == (["age"], ["p", "q"])


def test_pandas_index_can_be_named(save):
    table = read_labelled(save(FRAME.set_index("y").to_parquet()), "y")
    assert table.labels.tolist() == [0, 1] * 15


def write(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)


def test_a_folder_of_parts_is_one_table(tmp_path):
    write(tmp_path / "y=a%2Fb/size=2/part-2.snappy.parquet", x=[1, 2], z=[None, None])
    write(tmp_path / "y=a%2Fb/size=2/part-10.snappy.parquet", z=[5.0], x=[3.5])
    write(tmp_path / "y=c/size=10/000000_0", x=[4])
    write(tmp_path / "y=c/size=10/000001_0", x=pa.array([], "string"))
    write(tmp_path / "y=c/size=__HIVE_DEFAULT_PARTITION__/part-0.parquet", x=[5], z=[7])
    write(tmp_path / "_temporary/0/part-0.parquet", x=[99])
    for name in ("_SUCCESS", "y=c/.part-0.parquet.crc", "README.md"):
        (tmp_path / name).touch()
    (tmp_path / "y=c/again").symlink_to(tmp_path)

    table = read_labelled(tmp_path, "y")
    assert table.feature_names == ["x", "z", "size"]
    assert table.x.tolist() == [[1, 6, 2], [2, 6, 2], [3.5, 5, 2], [4, 6, 10], [5, 7, 2]]
    assert (table.arm_names, table.labels.tolist()) == (["a/b", "c"], [0, 0, 0, 1, 1])
    assert "Skipped the files that are not Parquet: 'README.md'." in table.notes


def test_a_folder_that_pandas_wrote(tmp_path):
    FRAME.to_parquet(tmp_path, partition_cols=["y"])
    table = read_labelled(tmp_path, "y")
    assert table.feature_names == ["age"]
    assert table.x[:, 0].tolist() == FRAME.sort_values("y", kind="stable").age.tolist()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda at: (at / "b.parquet").touch(), "b.parquet: the Parquet file is damaged"),
        (lambda at: write(at / "b.parquet", x=["u"], y=["p"]), "'x' holds text in b.parquet"),
        (lambda at: write(at / "b.parquet", name=["u"], y=["p"]), "not parts of one table"),
        (lambda at: (at / "_delta_log").mkdir(), "Delta"),
        (lambda at: (at / "a.parquet").unlink(), "no Parquet files"),
    ],
)
def test_a_folder_that_is_no_table_is_explained(tmp_path, spoil, message):
    write(tmp_path / "a.parquet", x=[1, 2], y=["p", "q"])
    spoil(tmp_path)
    with pytest.raises(TableError, match=message):
        read_labelled(tmp_path, "y")


def test_parts_share_the_limits(tmp_path, monkeypatch):
    monkeypatch.setattr("ksieb_torch.tables.limits.MAX_CELLS", 100)
    FRAME.to_parquet(tmp_path / "a.parquet")
    assert len(read_labelled(tmp_path, "y").x) == 30
    FRAME.to_parquet(tmp_path / "b.parquet")
    with pytest.raises(TableError, match=r"too many cells \(60 rows"):
        read_labelled(tmp_path, "y")
