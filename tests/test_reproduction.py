import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from ksieb_torch import KSiege
from ksieb_torch.stream import play

sys.path.insert(0, str(Path(__file__).parents[1] / "scripts"))

import reproduce
from reproduction import cache, datasets, plan, results, runs
from reproduction.published import LOADINGS

GROWTH = ["--quick", "--studies", "growth", "--estimators", "default"]


def run_script(*arguments):
    reproduce.main(["--workers", "1", *map(str, arguments)])


def cached(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.safetensors")}


def test_quick_mode_makes_every_table_and_figure(data_dir, tmp_path):
    run_script(data_dir, "--quick", "--out", tmp_path)

    assert [path.name for path in tmp_path.iterdir()] == ["quick"]
    simulated = ("index-coverage", "link-coverage", "link-length", "regret", "one-run")
    expected = {"growth", *(f"simulation-{subject}" for subject in simulated)}
    for subject in ("errors", "loadings", "widths", "curves"):
        expected |= {f"rice-{subject}", f"eeg-{subject}"}
    figures = list((tmp_path / "quick").glob("*.png"))
    assert {path.stem for path in figures} == expected
    for path in figures:
        red, _, blue, _ = np.moveaxis(imread(path), -1, 0)
        assert (red > blue + 0.3).any(), f"{path.name} lacks the preset's orange"
        assert (blue > red + 0.3).any(), f"{path.name} lacks the default's blue"
    for study in plan.STUDIES:
        text = (tmp_path / "quick" / f"{study}.md").read_text(encoding="utf-8")
        assert "| preset | 2 |" in text
        assert "| default | 2 |" in text
        assert "nan" not in text


def test_presets_median_rice_loadings_are_near_the_papers(data_dir):
    rice = datasets.load(data_dir, "rice")
    # Two of the loadings vary by about 0.1 between runs, so a median needs several.
    jobs = plan.jobs_of("rice", "preset", plan.Size(7, 900, (900,)))
    ours = results.median_loadings(results.Runs(jobs[0], list(runs.run(jobs, rice))))

    arm, printed = LOADINGS["rice"]
    theirs = [printed[feature][0] for feature in rice.feature_names]
    np.testing.assert_allclose(ours[arm], theirs, rtol=0, atol=0.12)


def test_eeg_has_the_papers_thirteen_electrodes(data_dir):
    eeg = datasets.load(data_dir, "eeg")
    assert sorted(eeg.feature_names) == sorted(LOADINGS["eeg"].by_feature)
    np.testing.assert_allclose([eeg.x.mean(0), eeg.x.std(0) - 1], 0, atol=1e-9)


def test_resuming_makes_only_the_missing_and_damaged_runs(tmp_path, capsys):
    run_script(*GROWTH, "--replications", 3, "--out", tmp_path)
    before = cached(tmp_path)
    kept, missing, damaged = (tmp_path / name for name in before)
    stamp = kept.stat().st_mtime_ns
    missing.unlink()
    damaged.write_bytes(damaged.read_bytes()[:100])

    run_script(*GROWTH, "--replications", 3, "--out", tmp_path)

    assert "1 of 3 runs are already done" in capsys.readouterr().out
    assert cached(tmp_path) == before
    assert kept.stat().st_mtime_ns == stamp


def test_two_workers_give_the_results_of_one(tmp_path):
    run_script(*GROWTH, "--out", tmp_path / "one")
    command = [sys.executable, reproduce.__file__, *GROWTH, "--workers", "2", "--out", "two"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=300)
    assert len(cached(tmp_path / "two")) == 2
    assert cached(tmp_path / "two") == cached(tmp_path / "one")


def test_no_two_kinds_of_run_share_a_file(tmp_path):
    jobs = [
        job
        for sizes in (plan.QUICK, plan.FULL)
        for study in plan.STUDIES
        for estimator in plan.ESTIMATORS
        for job in plan.jobs_of(study, estimator, sizes[study])
    ]
    paths = {cache.path_of(tmp_path, job, data) for job in jobs for data in ("a file", "another")}
    assert len(paths) == 2 * len(jobs)


def test_replications_share_their_directions_but_not_their_rows():
    job = plan.jobs_of("simulation", "preset", plan.FULL["simulation"])[0]
    first, second = (runs.simulation_of(replace(job, seed=seed)) for seed in (0, 1))
    assert first.directions.equal(second.directions)
    assert not first.contexts(slice(0, 5)).equal(second.contexts(slice(0, 5)))


@pytest.mark.parametrize(("estimator", "kind"), [("default", KSiege), ("preset", KSiege.paper)])
def test_a_run_measures_what_the_streaming_loop_shows(estimator, kind):
    job = plan.Job("simulation", estimator, seed=3, rounds=120, times=(60, 120), scenario=(5, 0.1))
    _, record = runs.run([replace(job, seed=1), job])

    simulation, policy = runs.simulation_of(job), kind(5, 2, seed=3)
    history = play(policy, simulation, 120, progress=False)
    x = simulation.contexts(slice(120, 120 + runs.FRESH))
    band, truth = policy.reward_interval(x), simulation.means(x)
    missed = (truth < band.lower) | (truth > band.upper)
    np.testing.assert_allclose(record["regret"], history.regret)
    np.testing.assert_allclose(record["link_coverage"][-1], 1 - missed.numpy().mean(0))
    widths = (band.upper - band.lower).mean(0)
    np.testing.assert_allclose(record["link_length"][-1], widths, rtol=1e-6)
    r_t = sum(1 / (0.15 * t**-0.4) for t in range(1, 121)) / 120**2
    np.testing.assert_allclose(record["uniform_length"][-1], 4 * 2**0.5 * (40 * r_t) ** 0.25)


@pytest.mark.parametrize("power", [0.5, 0.8])
def test_the_slope_is_the_power_of_the_growth(power):
    regret = np.outer([1, 2, 3], np.diff(np.arange(1001.0) ** power))
    assert results.growth_slope(regret) == pytest.approx(power)
    assert results.growth_slope_interval(regret) == pytest.approx([power, power])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give the data's folder"),
        (["."], "has no eeg.arff"),
        ([*GROWTH, "--replications", "1"], "--replications must be at least 2"),
        ([*GROWTH, "--workers", "0"], "--workers must be at least 1"),
        (["--studies", "growth", "--estimators", "preset-options"], "simulation study alone"),
    ],
)
def test_bad_arguments_are_named(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        run_script(*arguments)
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_the_wrong_table_is_refused_before_any_run(data_dir, tmp_path):
    shutil.copy(data_dir / "eeg.arff", tmp_path / "rice.arff")
    with pytest.raises(SystemExit, match="Class"):
        run_script(tmp_path, "--studies", "rice", "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()
