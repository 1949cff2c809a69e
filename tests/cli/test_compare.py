from functools import partial

import pytest
from matplotlib.image import imread

from ksieb_torch.baselines import LinUCB
from ksieb_torch.stream import Simulation, compare_policies
from tests.cli.conftest import ksieb, parcel_columns, read_rows, write_columns

SMALL = "--rounds", 60, "--seeds", 3, "--batch-size", 20, "--workers", 1


def test_a_simulation_gives_the_table_and_the_figure_of_the_call(tmp_path):
    flags = "--features", 3, "--reward", "binary", "--correlation", 0.4, "--out", tmp_path
    found = ksieb("compare", *SMALL, *flags, "--json").json

    world = partial(Simulation, 3, reward="binary", correlation=0.4)
    policies = {"a": partial(LinUCB, alpha=0.25)}
    (truth,) = compare_policies(policies, world, 60, 3, 20, progress=False).table()
    rows = {row["policy"]: row for row in read_rows(tmp_path / "comparison.csv")}
    assert list(rows) == [row["name"] for row in found["policies"]]
    assert len(rows) == 9
    assert float(rows["linucb:0.25"]["regret"]) == pytest.approx(truth.mean)
    assert imread(tmp_path / "comparison.png").std() > 0.05
    assert "earlier run" in ksieb("compare", *SMALL, *flags).refusal


def test_a_tables_regret_is_its_mistakes_and_other_files_are_kept(tmp_path):
    table = write_columns(tmp_path / "parcels.csv", parcel_columns(300))
    (tmp_path / "summary.json").write_text("{}")
    flags = "--label", "by", "--seeds", 4, "--policies", "uniform,linucb:0.5", "--out", tmp_path
    done = ksieb("compare", table, *flags, "--overwrite")

    assert "plays 300 of the 300 rows" in done.out
    best, worst = read_rows(tmp_path / "comparison.csv")
    assert (best["policy"], worst["policy"]) == ("linucb:0.5", "uniform")
    assert float(best["regret"]) < 0.5 * float(worst["regret"])
    assert (tmp_path / "summary.json").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--policies", "ucb"], "--policies takes"),
        (["--policies", "linucb:big"], "must be a number"),
        (["--label", "by"], "need a FILE"),
        (["t.csv"], "--label must"),
        (["t.csv", "--label", "by", "--arms", 3], "for a simulation"),
        (["--correlation", -0.9], "correlation must be"),
    ],
)
def test_mistakes_are_named_and_write_nothing(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert message in ksieb("compare", *arguments).refusal
    assert not list(tmp_path.iterdir())
