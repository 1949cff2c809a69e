"""What ``ksieb fit`` does with its further flags, and what its policy and report then show."""

import base64
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ksieb_torch.plots.course import ARM_COLOURS
from tests.cli.conftest import ksieb, strict_json

SAVED = Path(__file__).parent / "saved_v1"


def fitted(log, *flags):
    log.to_csv("log.csv", index=False)
    return ksieb("fit", "log.csv", *flags, "--out", "fit", "--overwrite", "--json").json


def crossing(rows=2000):
    """'b' pays 1 more where 'days' is blank, and 1 less elsewhere."""
    random = np.random.default_rng(0)
    blank, arm = random.random(rows) < 0.4, random.integers(2, size=rows)
    columns = {"days": np.where(blank, np.nan, random.integers(1, 100, rows))}
    columns |= {"arm": np.array(["a", "b"])[arm], "propensity": 0.5}
    return pd.DataFrame(columns | {"reward": arm * (2 * blank - 1) + random.normal(size=rows)})


@pytest.mark.usefixtures("no_figures")
def test_the_policy_knows_a_blank_and_its_gain_owes_nothing_to_the_rewards_zero():
    log = crossing()
    plain, shifted = (fitted(log.assign(reward=log.reward + zero)) for zero in (0, 1000))
    for name, truth in (("gain", 0.5), ("over_best_arm", 0.4)):
        gain = plain["progressive_ips"][name]
        assert gain == pytest.approx(shifted["progressive_ips"][name], abs=1e-6)
        assert gain["estimate"] == pytest.approx(truth, abs=0.1)
    Path("new.csv").write_text("id,days\n1,\n2,50\n")
    assert [row["arm"] for row in ksieb("predict", "fit", "new.csv", "--greedy").rows] == ["b", "a"]


@pytest.mark.usefixtures("no_figures")
def test_under_minimize_the_policy_picks_the_least_and_predicts_the_reward_itself():
    log = crossing()
    summary = fitted(log.assign(reward=log.reward + 10), "--minimize")
    assert summary["progressive_ips"]["over_best_arm"]["upper"] < -0.25
    Path("new.csv").write_text("id,days\n1,\n2,50\n")
    rows = ksieb("predict", "fit", "new.csv", "--greedy", "--intervals").rows
    assert [row["arm"] for row in rows] == ["a", "b"]
    assert float(rows[1]["lower.b"]) < float(rows[1]["reward.b"]) < float(rows[1]["upper.b"])
    assert float(rows[1]["reward.b"]) == pytest.approx(9, abs=0.2)
    scored = ksieb("evaluate", "fit", "log.csv", "--json").json
    assert scored["doubly_robust"]["estimate"] == pytest.approx(-9.4, abs=0.15)


@pytest.mark.usefixtures("no_figures")
def test_only_the_actions_on_offer_are_chosen_or_scored():
    lines = [f"{1 + i % 3}:{-(i % 3 == 0)}:0.333 | age:{i % 50}" for i in range(300)]
    Path("log.vw").write_text("\n".join(lines))
    Path("new.vw").write_text("2 3 | age:31\n" * 5)
    ksieb("fit", "log.vw", "--out", "fit")
    for flags in ((), ("--greedy",), ("--seed", 1)):
        assert "1" not in {row["arm"] for row in ksieb("predict", "fit", "new.vw", *flags).rows}
    lines = [f"{2 + i % 2}:-1:0.5 {3 - i % 2} | age:{i % 50}" for i in range(100)]
    Path("later.vw").write_text("\n".join(lines))
    for policy in ("fit", "uniform"):
        scored = ksieb("evaluate", policy, "later.vw", "--json").json
        assert scored["ips"]["estimate"] == pytest.approx(1, abs=0.25)


def test_the_report_shows_what_was_asked_and_keeps_each_arms_colour():
    random, names = np.random.default_rng(0), np.array(["control", "a long name " * 8, "z"])
    arm, day = random.integers(3, size=3000), random.integers(10, 20, 3000)
    columns = {"date": [f"{each}.03.2025" for each in day], "arm": names[arm]}
    columns |= {"age": random.integers(18, 80, 3000), "left": random.random(3000) < 0.1 + 0.1 * arm}
    log = pd.DataFrame(columns | {"bought": random.random(3000) < 0.1 + 0.15 * arm})
    summary = fitted(log, "--reward", "bought", "--anytime", "--guardrails", "left")
    assert (summary["anytime"], summary["timeline"]["starts"][0]) == (True, "2025-03-10")
    assert summary["guardrails"]["left"]["z"]["lower"] > 0.1

    page = Path("fit/report.html").read_text(encoding="utf-8").replace("&#39;", "'")
    for words in ("wins on 'bought'", "anytime interval", "Guardrail 'left'", "Relative lift"):
        assert words in page
    assert "Personalising is not seen to beat always choosing 'z'" in page
    charts = [base64.b64decode(each).decode() for each in re.findall(r"base64,([^\"]+)", page)]
    of_all_arms = [chart for chart in charts if all(each in chart for each in ARM_COLOURS[:3])]
    assert len(of_all_arms) == 4
    for chart in of_all_arms:
        colours = [chart.index(colour) for colour in ARM_COLOURS[:3]]
        labels = [re.search(f">'?{name}", chart).start() for name in ("z", "a long", "control")]
        assert (colours, labels) == (sorted(colours), sorted(labels))


def test_the_folder_of_an_earlier_fit_still_opens():
    shutil.unpack_archive(SAVED / "fit.zip")
    best = strict_json(Path("fit/summary.json").read_text())["best_arm"]["name"]
    assert ksieb("report", "fit").code == 0
    assert f"&#39;{best}&#39; wins on the reward" in Path("fit/report.html").read_text("utf-8")
    assert len(ksieb("predict", "fit", SAVED / "parcels.csv").rows) == 80
