"""The tutorial runs as written, and its loop is sound between real processes."""

import json
import re
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from types import ModuleType

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ksieb_torch import Actor, KSiegeRanker
from tests.kit import build, normal, play, problem

PAGE = Path(__file__).parents[1] / "docs" / "recommender.md"


def test_the_tutorial_learns_and_finds_the_positions(tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    (tmp_path / "recommender.py").write_text("\n\n".join(blocks))
    command = [sys.executable, "recommender.py"]
    *ticks, _, last = subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()
    clicks = torch.tensor([float(line.split()[2]) for line in ticks])
    assert clicks[-10:].mean() > 1.5 * clicks[:4].mean()
    assert json.loads(last.partition(":")[2]) == pytest.approx([1, 0.6, 0.3], abs=0.06)
    assert Actor.load(tmp_path / "actor.safetensors").rounds > 20_000
    events = EventAccumulator(str(tmp_path / "runs" / "recommender")).Reload()
    assert {"bandit/reward", "position_factor/2", "ids/user"} <= set(events.Tags()["scalars"])


def reload_for_each_request(path, last_rounds):
    """The actor's age, its best reward, and the chances of what it drew and of its best."""
    served, x = [], normal(3, 3)
    path.with_name(f"started-{torch.seed()}").touch()
    while len(served) < 300 or served[-1][0] < last_rounds:
        actor = Actor.load(path)
        _, propensity, probs = actor.act(x)
        served.append([actor.rounds, *map(float, (actor(x).max(), propensity, probs.max()))])
    return served


def test_workers_that_reload_during_saves_get_whole_actors_and_explore(tmp_path):
    learner, path, actors = build("ranker", epsilon=0.3), tmp_path / "actor", []
    for seed in range(5):
        play(learner, *problem("ranker", 60, seed), batch_size=20)
        actors.append(learner.actor())
    actors[0].save(path)
    with ProcessPoolExecutor(2, get_context("fork")) as pool:
        jobs = [pool.submit(reload_for_each_request, path, 300) for _ in range(2)]
        while len(list(tmp_path.glob("started-*"))) < 2 and not any(job.done() for job in jobs):
            actors[0].save(path)
        for actor in [*actors[:-1] * 40, actors[-1]]:
            actor.save(path)
        served = torch.tensor([row for job in jobs for row in job.result()], dtype=torch.float64)

    rounds, best, propensity, likeliest = served.T
    truth = {actor.rounds: float(actor(normal(3, 3)).max()) for actor in actors}
    assert len(rounds.unique()) > 2
    assert best.tolist() == pytest.approx([truth[int(age)] for age in rounds])
    explored, promised = (propensity < likeliest).double().mean(), 1 - likeliest.mean()
    assert promised == pytest.approx(0.3)
    assert abs(explored - promised) < 5 * (0.21 / len(served)) ** 0.5


def test_the_tutorials_check_holds_back_an_actor_trained_on_inverted_clicks():
    tutorial = ModuleType("tutorial")
    for block in re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
        exec(block, vars(tutorial))

    def log_of(ranker, pages):
        x = tutorial.requests(pages)
        slate = ranker.slate(x, 3)
        return x, slate, tutorial.clicks(x, slate)

    def taught(pages, pays):
        ranker = KSiegeRanker(**tutorial.COLUMNS, epsilon=0.1, seed=0)
        x, slate, clicked = log_of(ranker, pages)
        ranker.update(x, slate.arm, pays(clicked), slate.propensity)
        return ranker.actor(seed=0)

    live = taught(1000, torch.clone)
    for pays, passes in ((torch.logical_not, False), (torch.clone, True)):
        assert tutorial.may_ship(taught(3000, pays), live, *log_of(live, 400)) is passes
