import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ksieb_torch.stream import Environment, LabelledTable, Simulation


def test_the_simulation_is_the_papers():
    simulation, rounds = Simulation(3, noise=0.2, seed=4), slice(0, 20_000)
    x = simulation.contexts(rounds).numpy()
    u = x @ simulation.directions.numpy().T
    truth = np.stack([0.6 + 0.4 * np.tanh(u[:, 0]), 0.4 - 0.4 * np.tanh(u[:, 1])], 1)
    arm = torch.arange(20_000) % 2
    noise = simulation.rewards(rounds, arm).numpy() - truth[np.arange(20_000), arm]

    np.testing.assert_allclose(simulation.expected_rewards(rounds), truth, atol=1e-14)
    np.testing.assert_allclose(simulation.means(x), truth, atol=1e-14)
    np.testing.assert_allclose(simulation.links(u), truth, atol=1e-14)
    np.testing.assert_allclose(np.cov(np.c_[x, noise / 0.2].T), np.eye(4), atol=0.04)
    assert len(np.unique(x[:, 0])) == 20_000
    np.testing.assert_allclose(simulation.directions.norm(dim=1), 1)
    assert (simulation.directions[:, 0] > 0).all()


def test_the_common_link_and_a_link_of_ones_own():
    common = Simulation(link="common", n_arms=3).links([0.5])
    assert common.tolist() == [pytest.approx([0.6 + 0.4 * math.tanh(0.5)] * 3)]
    even = Simulation(link=lambda u: torch.exp(-u.square()))
    assert even.links([-1.0, 1.0]).flatten().tolist() == pytest.approx([math.exp(-1)] * 4)


@given(st.integers(0, 2500), st.integers(0, 1500))
def test_a_round_is_the_same_however_it_is_asked_for(start, size):
    whole, part = Simulation(2, seed=1), Simulation(2, seed=1)
    rounds, arm = slice(start, start + size), torch.arange(4000) % 2
    assert torch.equal(part.contexts(rounds), whole.contexts(slice(0, 4000))[rounds])
    assert torch.equal(
        part.rewards(rounds, arm[rounds]), whole.rewards(slice(0, 4000), arm)[rounds]
    )


def test_a_stream_draws_each_block_once_and_gives_the_same_rows():
    drawn, whole = [], Simulation(2, link=torch.tanh).contexts(slice(0, 4500))
    simulation = Simulation(2, link=lambda u: drawn.append(len(u)) or u.tanh())
    for start in range(0, 4500, 1500):
        rounds = slice(start, start + 1500)
        assert torch.equal(simulation.contexts(rounds), whole[rounds])
        simulation.rewards(rounds, torch.zeros(1500).long())
    assert sum(drawn) == 5 * 1024


def test_given_directions_are_kept_over_seeds_and_do_not_change_the_rows():
    first = Simulation(seed=0)
    second, rounds = Simulation(seed=1, directions=first.directions), slice(0, 5)
    torch.testing.assert_close(second.directions, first.directions)
    assert not torch.equal(second.contexts(rounds), first.contexts(rounds))
    assert torch.equal(second.contexts(rounds), Simulation(seed=1).contexts(rounds))


def test_writing_into_contexts_changes_no_later_answer():
    table = LabelledTable(torch.ones(4, 2), [0, 1, 0, 1], shuffle=False)
    for environment in (Simulation(), table):
        assert isinstance(environment, Environment)
        environment.contexts(slice(0, 2)).zero_()
        assert environment.contexts(slice(0, 2)).all()


def test_a_table_plays_each_row_once_and_pays_for_its_label():
    x, labels = torch.arange(50.0)[:, None], torch.arange(50) % 3
    table, rounds = LabelledTable(x, labels, seed=2), slice(0, 50)
    rows = table.source_rows.tolist()

    assert sorted(rows) == list(range(50)) != rows
    assert table.contexts(rounds)[:, 0].tolist() == rows
    assert table.rewards(rounds, torch.ones(50).long()).tolist() == [row % 3 == 1 for row in rows]
    assert (len(table), table.n_features, table.n_arms) == (50, 1, 3)
    assert LabelledTable(x, labels, seed=2).source_rows.tolist() == rows
    assert LabelledTable(x, labels, seed=3).source_rows.tolist() != rows
    assert LabelledTable(x, labels, shuffle=False).source_rows.tolist() == list(range(50))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Simulation(noise=-1), "noise"),
        (lambda: Simulation(n_arms=1), "n_arms"),
        (lambda: Simulation(link="cubic"), "link must be"),
        (lambda: Simulation(link=lambda u: u.sum(1)), "keep its input's shape"),
        (lambda: Simulation(2, directions=[[1, 0]]), r"\[2, 2\]"),
        (lambda: Simulation(2, directions=[[1, 0], [0, 0]]), "row 1"),
        (lambda: Simulation().contexts(slice(0, None)), "rounds must be"),
        (lambda: LabelledTable([[1.0], [math.nan]], [0, 1]), "x must be finite.*row 1"),
        (lambda: LabelledTable([1.0, 2.0], [0, 1]), "x must have shape"),
        (lambda: LabelledTable([[1.0], [2.0]], [0]), "labels must have shape"),
        (lambda: LabelledTable([[1.0], [2.0]], [0, 0.5]), "labels.*row 1"),
        (lambda: LabelledTable([[1.0], [2.0]], ["a", "b"]), "labels must hold real numbers"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_environments_and_figures_load_neither_lightning_nor_pyplot():
    code = (
        "import sys, ksieb_torch.stream.figures\n"
        "from ksieb_torch.stream import LabelledTable, RoundStream, Simulation\n"
        "print({'lightning', 'tensorboard', 'matplotlib.pyplot'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize("correlation", [-0.2, 0.7])
def test_clicks_and_correlated_features(correlation):
    world = Simulation(4, n_arms=3, reward="binary", correlation=correlation)
    rounds = slice(0, 30_000)
    wanted = torch.full((4, 4), correlation).fill_diagonal_(1).double()
    torch.testing.assert_close(world.contexts(rounds).T.cov(), wanted, rtol=0, atol=0.03)
    clicks, rates = world.all_rewards(rounds), world.expected_rewards(rounds)
    assert clicks.unique().tolist() == [0, 1]
    for rows in (rates < 0.4, rates > 0.7):
        assert (clicks - rates)[rows].mean().abs() < 0.015


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reward": "clicks"}, "reward must be"),
        ({"correlation": -0.25}, "correlation must be"),
        ({"reward": "binary", "link": lambda u: u}, "chances from 0 to 1"),
    ],
)
def test_a_world_that_cannot_be_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Simulation(**options)
