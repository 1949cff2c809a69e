"""A new effect is one function and its entry in ``EFFECTS``. All else must follow from those."""

from contextlib import nullcontext
from itertools import combinations
from unittest.mock import patch

import numpy as np
import pytest
from torch.testing import assert_close

from ksieb_torch import Actor, KSiegeRanker
from ksieb_torch.effects import terms
from ksieb_torch.effects.layout import layout_of

COLUMNS = {"context": {"user": "id", "day": "id"}, "candidates": {"brand": "id", "colour": "id"}}


def crosses_within_a_side(columns):
    for left, right in combinations(columns.declared, 2):
        if left.of_candidates == right.of_candidates:
            yield terms.Term(left, right, [(0, 0)])


@pytest.fixture
def new_effect(monkeypatch):
    monkeypatch.setattr(terms, "EFFECTS", (*terms.EFFECTS, crosses_within_a_side))
    layout_of.cache_clear()
    yield
    layout_of.cache_clear()


def trained():
    """With its error. The reward is in two parities, which no other term can express."""
    random = np.random.default_rng(0)
    x = dict(zip(("user", "day"), random.integers(4, size=(2, 1200)), strict=True))
    x |= dict(zip(("brand", "colour"), random.integers(4, size=(2, 1200, 1)), strict=True))
    mean = (x["user"] + x["day"]) % 2 + (x["brand"] + x["colour"])[:, 0] % 2
    reward = mean + 0.1 * random.normal(size=1200)
    ranker = KSiegeRanker(**COLUMNS, seed=0)
    for rows in np.split(np.arange(1200), 24):
        ranker.update({name: values[rows] for name, values in x.items()}, 0 * rows, reward[rows])
    return ranker, x, np.abs(ranker(x)[:, 0].numpy() - mean).mean()


def test_without_it_the_reward_cannot_be_learned():
    assert trained()[2] > 0.4


@pytest.mark.usefixtures("new_effect")
def test_it_is_learned_on_both_back_ends_saved_and_served(tmp_path):
    predictions = []
    for path in (patch("ksieb_torch.backend.kernel_backend", return_value=None), nullcontext()):
        with path:
            ranker, x, error = trained()
        assert error < 0.1
        predictions.append(ranker(x))
    ranker.save(tmp_path / "policy")
    ranker.actor().save(tmp_path / "actor")
    predictions += [KSiegeRanker.load(tmp_path / "policy")(x), Actor.load(tmp_path / "actor")(x)]
    for other in predictions[1:]:
        assert_close(other, predictions[0])


@pytest.mark.usefixtures("new_effect")
@pytest.mark.parametrize("column", ["user", "day", "brand", "colour"])
def test_intervals_allow_for_it_and_erasing_takes_it_too(column):
    ranker, x, _ = trained()
    band = ranker.effect_interval(column, range(4))
    partner = x[{"user": "day", "day": "user", "brand": "colour", "colour": "brand"}[column]]
    truth = np.array([((one + partner) % 2).mean() - 0.5 for one in range(4)])
    assert ((band.lower.numpy() < truth) & (truth < band.upper.numpy())).all()
    assert (band.upper - band.lower).max() < 0.1
    ranker.erase(column, [1])
    erased, unseen = (ranker(x | {column: 0 * x[column] + one}) for one in (1, 99))
    assert_close(erased, unseen)
