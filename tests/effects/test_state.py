"""Bounded memory, erasing, and all that is done with a policy's state."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close

from ksieb_torch import Actor, KSiege, KSiegeRanker, evaluate
from tests.effects.kit import CANDIDATES, CONTEXT, build, part, play, shop, trained
from tests.kit import assert_same_state
from tests.policy.test_whole_state import interrupted_at

KINDS = ("ranker", "arms", "arms with columns")
SAVED = Path(__file__).parents[1] / "policy" / "saved"


def size_of(module):
    return sum(tensor.nbytes for tensor in module.state_dict().values())


@pytest.mark.parametrize("batch", [5, 400])
def test_endless_ids_take_bounded_memory_and_the_best_known_stay(batch):
    ranker = KSiegeRanker(
        context={"user": "id"}, candidates={"item": "id"}, max_ids=100, held_rows=68
    )
    random, sizes = np.random.default_rng(0), []
    for start in range(0, 4000, batch):
        is_regular = random.random(batch) < 0.2
        user = np.where(is_regular, -1, start + np.arange(batch))
        ranker.update({"user": user, "item": [1]}, 0 * user, random.normal(3.0 * is_regular))
        sizes.append(size_of(ranker))
        assert ranker.column_summaries()[0].ids <= 100
    assert sizes[-1] <= 1.1 * sizes[len(sizes) // 2]
    assert ranker({"user": [-1, -2], "item": [1]})[:, 0].tolist() == pytest.approx([3, 0], abs=0.4)


def test_a_weight_takes_at_most_40_bytes_and_a_small_catalogue_little():
    ranker = KSiegeRanker(candidates={"item": "id"}, held_rows=68)
    blank = size_of(ranker)
    item = np.arange(30_000)
    ranker.update({"item": item[:20, None]}, 0 * item[:20], item[:20] % 2)
    assert size_of(ranker) - blank < 20_000
    ranker.update({"item": item[:, None]}, 0 * item, item % 2)
    assert size_of(ranker) - blank < 41 * 30_000


@pytest.mark.parametrize("kind", KINDS)
def test_an_erased_user_is_as_a_new_one_and_nothing_of_theirs_is_left(kind):
    policy, (x, _, rewards) = build(kind), shop(400)
    user, age = 123_456_789_012, 77.125
    theirs = x["user"] == 3
    x |= {"user": np.where(theirs, user, x["user"]), "age": np.where(theirs, age, x["age"])}
    play(policy, x, rewards, (0, 100))

    def traces():
        return sum(
            int((one == user).sum() + (one == age).sum()) for one in policy.state_dict().values()
        )

    others = policy(part(x, ~theirs))
    assert traces() > 2 * theirs.sum()
    policy.erase("user", [user, "never seen"])
    assert traces() == 0
    assert policy(part(x, ~theirs)).equal(others)
    assert policy(x | {"user": user}).equal(policy(x | {"user": "new"}))
    assert sum(len(policy.held_rows(arm)[1]) for arm in range(len(policy.pulls))) == (~theirs).sum()


def test_an_erased_item_takes_its_crosses_with_it():
    ranker, x = trained(), shop(50, seed=1)[0]
    ranker.erase("item", 5)
    assert ranker(x | {"item": [5] * 4}).equal(ranker(x | {"item": [99] * 4}))
    with pytest.raises(ValueError, match="one of 'user', 'item'; got 'price'"):
        ranker.erase("price", 5)


@pytest.mark.parametrize("options", [{}, {"held_rows": 100}, {"half_life": 200}])
@pytest.mark.parametrize("binary", [False, True])
def test_a_policy_goes_on_when_everyone_has_been_erased(binary, options):
    ranker = trained(binary=binary, **options)
    ranker.erase("user", range(20))
    x, means, rewards = shop(600, seed=1, binary=binary)
    for rows in (slice(1), slice(1, None)):
        assert not ranker.reward_interval(x).lower.isnan().any()
        assert ranker.diagnostics()
        assert not ranker.effect_interval("user", 1).upper.isnan()
        play(ranker, part(x, rows), rewards[rows], (100,))
    play(new := build(**options), x, rewards, (100,))
    errors = [(one(x).numpy() - means).std() for one in (ranker, new)]
    assert errors[0] < 1.25 * errors[1]


@pytest.mark.parametrize("kind", KINDS)
def test_copies_go_on_alike_and_frozen_ones_predict_alike(kind, tmp_path):
    policy, (x, _, rewards) = trained(kind, half_life=500), shop(60, seed=1)
    policy.save(tmp_path / "policy")
    policy.actor().save(tmp_path / "actor")
    actor, blank = Actor.load(tmp_path / "actor"), build(kind, seed=5, half_life=500)
    other_actor, scorer = blank.actor(), blank.scorer()
    other_actor.load_state_dict(actor.state_dict())
    scorer.load_state_dict(policy.scorer().state_dict())
    blank.load_state_dict(policy.state_dict())
    tensors = {name: torch.tensor(values) for name, values in x.items()}
    for frozen in (actor, other_actor, scorer):
        assert_close(frozen(tensors), policy(x))
    assert_close(actor.probs(x), policy.probs(x))
    copies = [type(policy).load(tmp_path / "policy"), copy.deepcopy(policy), blank]
    for one in (policy, *copies):
        play(one, x, rewards, (0, 20))
        assert_same_state(one.state_dict(), policy.state_dict())


def test_a_scorer_is_exported_for_any_batch():
    ranker = trained()
    x = {name: torch.tensor(values) for name, values in shop(9, seed=1)[0].items()}
    shapes = dict.fromkeys(x, {0: torch.export.Dim("batch", max=10**6)})  # noqa: RUF024
    program = torch.export.export(ranker.scorer(), (part(x, slice(3)),), dynamic_shapes=(shapes,))
    assert_close(program.module()(x), ranker(x))


def test_an_actors_file_holds_no_id():
    ranker, item = KSiegeRanker(candidates={"item": "id"}), 10**12 + np.arange(200) % 20
    ranker.update({"item": item[:, None]}, 0 * item, item % 2)
    for tensor in ranker.actor().state_dict().values():
        assert not np.isin(tensor, item).any()


def test_a_state_with_other_columns_or_in_another_order_is_refused():
    state = trained().state_dict()
    reordered = KSiegeRanker(context=dict(reversed(CONTEXT.items())), candidates=CANDIDATES)
    for other in (reordered, KSiegeRanker(5)):
        with pytest.raises(ValueError, match="context="):
            other.load_state_dict(state)


@pytest.mark.parametrize("erases", [False, True])
def test_a_change_that_is_cut_short_leaves_the_table_and_its_index_as_they_were(erases):
    policy, (x, _, rewards) = trained(max_ids=30), shop(90, seed=1, n_users=400)
    before, expected = policy.state_dict(), policy(x)

    def change(one):
        arm = np.arange(90) % 4
        return lambda: one.erase("user", [1, 2]) if erases else one.update(x, arm, rewards[:, 0])

    change(whole := copy.deepcopy(policy))()
    n_lines = interrupted_at(-1, change(copy.deepcopy(policy)))
    for line in range(1, int(0.9 * n_lines), n_lines // 20):
        policy = copy.deepcopy(policy)  # A copy has no spare room, and so takes more lines.
        interrupted_at(line, change(policy))
        assert_same_state(policy.state_dict(), before)
        assert policy(x).equal(expected)
    change(policy)()
    assert_same_state(policy.state_dict(), whole.state_dict())


def test_a_new_arm_is_crossed_too():
    policy = KSiege(context={"user": "id"}, n_arms=2, seed=0)
    user = np.arange(900) % 2
    policy.update({"user": user}, np.arange(900) // 2 % 2, np.arange(900) % 3 == 0)
    policy.update({"user": user}, 0 * user + policy.add_arm(), user)
    assert policy({"user": [0, 1]})[:, 2].tolist() == pytest.approx([0, 1], abs=0.1)


def test_evaluate_takes_ids_and_knows_rows_that_were_learned():
    ranker, (x, means, rewards) = trained(count=900, epsilon=0.2), shop(3000, seed=1)
    arm = np.arange(3000) % 4
    log = arm, rewards[range(3000), arm], 0.25
    truth = (ranker.probs(x).numpy() * means).sum(1).mean()
    for result in (evaluate(ranker, x, *log), evaluate(ranker.probs(x), None, *log)):
        assert result.doubly_robust.lower < truth < result.doubly_robust.upper
        assert (result.verdict, result.warnings) == ("better", ())
    ranker.update(x, *log)
    assert "learned from about" in evaluate(ranker, x, *log).warnings[0]


def test_saved_files_with_ids_open():
    saved = load_file(SAVED / "v3-ids-next.safetensors")
    ranker = KSiegeRanker.load(SAVED / "v3-ids.safetensors")
    for one in (ranker, Actor.load(SAVED / "actor-v2-ids.safetensors")):
        assert_close(one(saved), saved["expected"])
