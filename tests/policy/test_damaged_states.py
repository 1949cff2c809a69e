"""A damaged state is refused at every load, and leaves what was to take it as it was."""

import json
import pickle
from functools import cache

import pytest
import torch
from torch.testing import assert_close

from ksieb_torch import Actor, KSiege
from ksieb_torch.baselines import LinUCB
from ksieb_torch.nn.component import Component, zeros
from ksieb_torch.storage import versions
from ksieb_torch.storage.tensor_file import write_tensors
from tests import kit
from tests.effects import kit as shop

KINDS = ("slates", "preset", "ids")
MAY_BE_INFINITE = ("reach", "stacking.ridge", "meat", "inverse_floors", "low", "high", "numbers")


def blank(kind):
    if kind == "slates":
        return kit.build("default", held_rows=80, half_life=300)
    return shop.build() if kind == "ids" else kit.build(kind)


def play(policy, kind, n_rows):
    """Returns the contexts."""
    if kind == "ids":
        x, _, rewards = shop.shop(n_rows)
        shop.play(policy, x, rewards, (n_rows // 2,))
        return x
    x, rewards = kit.problem("default", n_rows)
    for rows, paid in zip(x.chunk(2), rewards.chunk(2), strict=True):
        arm, propensity = policy.slate(rows, 2 if kind == "slates" else 1)
        policy.update(rows, arm, paid.gather(1, arm), propensity)
    return x


@cache
def played(kind):
    policy = blank(kind)
    return policy, play(policy, kind, 160)


def with_last(tensor, value):
    changed = tensor.clone()
    changed.view(-1)[-1] = value
    return changed


def plainly_damaged(state):
    for key, tensor in state.items():
        if tensor.is_floating_point() and tensor.numel():
            yield state | {key: with_last(tensor, torch.nan)}
            if not key.endswith(MAY_BE_INFINITE):
                yield state | {key: with_last(tensor, torch.inf)}
            # The log's last rows are spare.
            if tensor.ndim and key != "_model.log.pool":
                yield state | {key: tensor[:-1]}


@pytest.mark.parametrize("kind", KINDS)
def test_a_policy_refuses_any_part_that_is_cut_short_or_not_finite(kind):
    policy = blank(kind)
    before = policy.state_dict()
    for state in plainly_damaged(played(kind)[0].state_dict()):
        with pytest.raises(ValueError, match="damaged"):
            policy.load_state_dict(state)
    kit.assert_same_state(policy.state_dict(), before)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("frozen", ["actor", "scorer"])
def test_so_does_an_actor_or_a_scorer(kind, frozen):
    policy, x = played(kind)
    x = {name: torch.as_tensor(one) for name, one in x.items()} if kind == "ids" else x
    taker = getattr(blank(kind), frozen)()
    before = taker(x)
    state = getattr(policy, frozen)().state_dict()
    for damaged in [*plainly_damaged(state), state | {"trust": state["trust"] + 2}]:
        with pytest.raises(ValueError, match=r"finite|shape|not true"):
            taker.load_state_dict(damaged)
    assert_close(taker(x), before)
    taker.load_state_dict(state)
    assert_close(taker(x), policy(x))


@pytest.mark.parametrize("kind", KINDS)
def test_a_wrong_count_is_refused_or_harmless(kind):
    """The kernels' bounds checks are on, so harmless means within every array."""
    state = played(kind)[0].state_dict()
    policy = blank(kind)
    taken = set()
    for key, tensor in state.items():
        if tensor.dtype != torch.int64 or not tensor.numel():
            continue
        for damaged in (tensor * 0, tensor + 100_000, -1 - tensor):
            if damaged.equal(tensor):
                continue
            try:
                policy.load_state_dict(state | {key: damaged})
            except ValueError:
                continue
            taken.add(key.rpartition(".")[2])
            if "active" not in key:
                assert policy(play(policy, kind, 4)).isfinite().all(), key
    assert not taken & {"pages", "pages_taken", "seen", "total", "size", "counts", "ticks"}


def test_files_and_pickles_are_checked_too(tmp_path):
    policy = played("slates")[0]
    key = "_model.stack.curves.slope"
    state = policy.state_dict()
    write_tensors(state | {key: state[key] * torch.nan}, tmp_path / "p", "policy", versions.POLICY)
    with pytest.raises(ValueError, match=f"damaged: {key} is not finite"):
        KSiege.load(tmp_path / "p")

    state = policy.actor().state_dict()
    traits = json.loads(bytes(state["traits"].tolist())) | {"epsilon": 7}
    state["traits"] = torch.tensor(list(json.dumps(traits).encode()), dtype=torch.uint8)
    write_tensors(state, tmp_path / "a", "actor", versions.ACTOR)
    with pytest.raises(ValueError, match="damaged: it is not true that epsilon is from 0 to 1"):
        Actor.load(tmp_path / "a")

    baseline = LinUCB(3, 3)
    kit.play(baseline, *kit.problem("default", 20), 20)
    for whole, key in [
        (policy, "_model.stack.line.coefficients"),
        (policy.actor(), "coefficients"),
        (policy.scorer(), "coefficients"),
        (baseline, "_model.gram"),
    ]:
        number = whole.state_dict()[key].numpy().tobytes()[:8]
        with pytest.raises(ValueError, match="is not finite"):
            pickle.loads(pickle.dumps(whole).replace(number, b"\xff" * 8))


def test_a_state_with_a_stray_key_changes_nothing():
    policy = played("slates")[0]
    for taker, giver in [(blank("slates"), policy), (blank("slates").actor(), policy.actor())]:
        with pytest.raises(RuntimeError, match="stray"):
            taker.load_state_dict(giver.state_dict() | {"stray": torch.zeros(1)})
        assert taker.rounds == 0


def test_a_new_component_takes_part():
    class Shares(Component):
        def __init__(self):
            super().__init__()
            self._keep("shares", zeros(2) + 0.5)

        def _invariants(self):
            yield "the shares add up", self._shares.sum() == 1

    outer = Component()
    outer.inner = Shares()
    with pytest.raises(ValueError, match="in inner, it is not true that the shares add up"):
        outer.load_state_dict({"inner.shares": zeros(2)})
    assert outer.state_dict()["inner.shares"].tolist() == [0.5, 0.5]
