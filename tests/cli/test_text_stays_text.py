import csv

import numpy as np

from tests.cli.conftest import ksieb, write_columns

FEATURES = ["<b>x</b>", "=1+1", "$a_$", "[red]a/b[/]", "\x1b[2Jwipe", "reward"]
ARMS = ["=cmd()", "_{0}", "日本 :smile:"]


def formulas(path):
    with open(path, newline="", encoding="utf-8") as file:
        return [cell for row in csv.reader(file) for cell in row if cell.startswith(("=", "@"))]


def test_names_survive_every_output_and_the_way_back():
    x = np.random.default_rng(0).normal(size=(len(FEATURES), 240))
    columns = dict(zip(FEATURES, x, strict=True)) | {"y": np.array(ARMS)[x[:3].argmax(0)]}
    table = write_columns("names.csv", columns)
    result = ksieb("run", table, "--label", "y", "--batch-size", 10, "--out", "run")

    assert (result.code, result.err) == (0, "")
    assert "\x1b" not in result.out
    assert all(name.replace("\x1b", "\\x1b") in result.out for name in FEATURES + ARMS)
    assert ksieb("predict", "run", table, "--out", "predictions.csv").code == 0
    assert formulas("run/decisions.csv") == formulas("predictions.csv") == []

    summary = ksieb("fit", "run/decisions.csv", "--json").json
    assert (summary["features"], summary["arms"]) == (FEATURES, ARMS)
    assert "The policy learned from" in ksieb("evaluate", "run", "run/decisions.csv").out
