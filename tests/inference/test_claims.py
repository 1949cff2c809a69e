"""What the policy says of messy data is true, or it says that it does not know."""

import math

import pandas as pd
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from ksieb_torch import KSiege
from ksieb_torch.inference.confidence import TUNED_ROWS, Confidence
from tests.kit import KINDS, clicks, holds, log_uniformly, normal, play, problem, trained

both_families = pytest.mark.parametrize("binary", [False, True])


def starred(policy, **options):
    region = policy.index_interval(**options)
    return (region.lower > 0) | (region.upper < 0)


def paid(means, binary, seed=0):
    return clicks(means, seed) if binary else means + 0.1 * normal(len(means), 1, seed=seed + 50)


def test_noise_planted_in_a_separable_table_is_no_driver_and_its_own_columns_are(data_dir):
    table, stars = torch.tensor(pd.read_csv(data_dir / "banknote.txt", header=None).values), []
    for seed in range(5):
        rows, noise = table[normal(len(table), seed=seed).argsort()], normal(1372, 3, seed=seed + 9)
        x = torch.cat([rows[:, :4], noise[:, :1], noise[:, 1:2].exp(), noise[:, 2:] > 1.7], 1)
        play(policy := KSiege(7, 2, seed=seed), x, torch.eye(2)[rows[:, 4].long()], 100)
        stars.append(starred(policy).double())
    assert torch.cat(stars)[:, 4:].mean() <= 0.1
    assert torch.cat(stars)[:, :3].mean() > 0.6


def test_an_exact_rule_shows_a_direction_and_no_other_drivers():
    x, policy = (normal(1500, 6) > 0.4).double(), KSiege(6, 2, seed=0)
    play(policy, x, torch.stack([x[:, 0], 1 - x[:, 0]], 1), 50)
    assert policy.index_interval().identified.all()
    assert not starred(policy)[:, 1:].any()
    assert policy.index_interval().estimate[:, 0].sign().tolist() == [1, -1]


@both_families
def test_which_loadings_exclude_zero_does_not_depend_on_the_units(binary):
    x, policy = normal(3000, 5), KSiege(5, 2)
    log_uniformly(
        policy, x * torch.tensor([1e3, 1, 1, 1e-3, 1e-3]), paid(x[:, :2].sigmoid(), binary)
    )
    assert starred(policy).equal(starred(policy, standardized=True))
    assert starred(policy, level=0.999).equal(torch.eye(2, 5) > 0)


def test_two_idle_near_copies_neither_pass_for_drivers_nor_shrink_the_real_ones():
    inside, stars = [], []
    for seed in range(12):
        x = normal(600, 4, seed=seed)
        x[:, 3] = x[:, 2] + 0.005 * x[:, 3]
        log_uniformly(policy := KSiege(4, 2), x, x[:, :2] + 0.3 * normal(600, 1, seed=seed + 50))
        inside.append(holds(policy.index_interval(), torch.eye(2, 4)).double())
        stars.append(starred(policy).double())
    assert torch.cat(inside).mean(0).min() > 0.8
    assert torch.stack(stars)[:, [0, 1], [0, 1]].mean() == 1


@both_families
def test_a_prediction_lies_in_its_own_interval(binary):
    x, policy = normal(400, 3).exp(), KSiege(3, 2, seed=0)
    for rows in (slice(3), slice(3, 30), slice(30, 400)):
        play(policy, x[rows], paid((x[rows, :2] - 2).sigmoid(), binary), 30)
        for probe in (x, 50 * x, x[0]):
            assert holds(policy.reward_interval(probe, 0.5), policy(probe)).all()


@pytest.mark.parametrize("key", ["reward", "arm", "feature"])
def test_a_sorted_log_reads_as_a_shuffled_one(key):
    x, arm, policy = normal(20_000, 3), torch.arange(20_000) % 2, KSiege(3, 2, held_rows=1000)
    rates = (x[:, :2] - 2).sigmoid()
    click = clicks(rates)[torch.arange(20_000), arm]
    order = {"reward": click, "arm": arm, "feature": x[:, 0]}[key].argsort(stable=True)
    policy.update(x[order], arm[order], click[order], torch.full((20_000,), 0.5))
    assert holds(policy.reward_interval(x[:500]), rates[:500]).double().mean() > 0.85
    assert (policy(x) - rates).abs().mean() < 0.01
    assert not any(arm.warnings for arm in policy.diagnostics())


def says_rows_repeat(policy):
    return [any("repeat" in text for text in arm.warnings) for arm in policy.diagnostics()]


@pytest.mark.parametrize(
    ("features", "n_rows", "reshuffle"),
    [(torch.clone, 300, True), (torch.clone, 3000, True), (torch.sign, 300, False)],
)
def test_a_log_that_is_learned_again_is_noticed(features, n_rows, reshuffle):
    x, policy = features(normal(n_rows, 3)), KSiege(3, 2, held_rows=600)
    log = x, torch.arange(n_rows) % 2, clicks(x[:, 0].sigmoid()), torch.ones(n_rows)
    for epoch in range(2):
        assert not any(says_rows_repeat(policy))
        order = normal(n_rows, seed=epoch).argsort() if reshuffle else slice(None)
        policy.update(*(column[order] for column in log))
    assert all(says_rows_repeat(policy))


@pytest.mark.parametrize("reward", [lambda x: clicks((x - 3).sigmoid()), lambda x: 1.0 * (x > 0)])
def test_rows_that_recur_by_nature_are_not_called_repeats(reward):
    flags = (normal(3000, 8) > 0).double()
    catalogue = normal(60, 8)[normal(3000, seed=1).mul(1e4).long() % 60]
    for x in (flags, catalogue) if reward(normal(99)).mean() < 0.2 else (flags,):
        log_uniformly(policy := KSiege(8, 2), x, reward(x[:, :2]))
        assert not any(says_rows_repeat(policy))


@both_families
@pytest.mark.parametrize("group", ["a flag", "the level that has no column", "a range"])
def test_an_arm_that_a_group_never_got_is_not_said_to_win_there(binary, group):
    x, level = normal(4000, 3), torch.arange(4000) % 3
    inside = x[:, 1] > 0 if group == "a range" else level == 0
    if group == "a flag":
        x[:, 1] = inside.double()
    elif group != "a range":
        x[:, 1], x[:, 2] = (level == 1).double(), (level == 2).double()
    means = (x[:, :1] - 3 * inside[:, None] * (x[:, 1:2] if group == "a range" else 1)).sigmoid()
    arm, policy = ~inside & (normal(4000, seed=1) > 0), KSiege(3, 2)
    policy.update(x, arm, paid(means, binary)[:, 0], torch.where(inside, 1, 0.5))
    there, elsewhere = (policy.difference_interval(x[rows], 1, 0) for rows in (inside, ~inside))
    if group == "a range":
        assert (there.upper - there.lower)[x[inside, 1] > 1.5].min() > 0.15
    else:
        assert (there.lower <= 0).all()
    assert (elsewhere.upper - elsewhere.lower).median() < (0.35 if binary else 0.15)
    assert group != "a flag" or policy.index_interval().lower[1, 1] == -1


@both_families
def test_a_feature_that_starts_to_vary_late_is_learned(binary):
    x, policy = normal(36_000, 3), KSiege(3, 2, held_rows=2000)
    x[:, 2] = (x[:, 2] > 0.5) * (torch.arange(36_000) >= 30_000)
    means = (1.5 * x[:, :2] + x[:, 2:] * torch.tensor([2, -2])).sigmoid()
    rewards = paid(means, binary)
    log_uniformly(policy, x[:30_000], rewards[:30_000], 10_000)
    flagged = x[:, 2] > 0
    unknown = policy.reward_interval(x[flagged])
    assert (unknown.upper - unknown.lower).min() >= 1
    log_uniformly(policy, x[30_000:], rewards[30_000:], 250)
    assert (policy(x) - means)[flagged].abs().mean() < 0.03
    assert (policy(x) - means)[~flagged].abs().mean() < 0.015
    assert policy.index_interval().estimate[:, 2].tolist() == pytest.approx([0.8, -0.8], abs=0.06)


@both_families
@pytest.mark.parametrize("wild", [99999, -1e30])
def test_a_few_wild_values_cost_little_and_get_no_claim(binary, wild):
    x = normal(5000, 4)
    means, spoiled, errors = x[:, :2].sigmoid(), x.clone(), []
    spoiled[::300, :2] = wild  # The very first row too.
    for rows in (x, spoiled):
        log_uniformly(policy := KSiege(4, 2, held_rows=1000), rows, paid(means, binary), 500)
        errors.append((policy(x) - means).abs().mean())
    assert errors[1] < 1.3 * errors[0]
    band = policy.reward_interval(spoiled[0])
    assert (band.upper - band.lower).min() >= 1
    assert policy.index_interval(standardized=True).estimate.diagonal().min() > 0.98


def test_a_feature_that_moves_for_good_is_not_wild_for_long():
    x, policy = normal(9000, 2), KSiege(2, 2, held_rows=500)
    x[5000:, 1] = 300 * x[5000:, 1]
    means = x * torch.tensor([1, 0.01])
    log_uniformly(policy, x, paid(means, False), 250)
    assert (policy(x) - means)[-1000:].abs().mean() < 0.1


@pytest.mark.parametrize("rows", [50, 2000, 10**6])
def test_the_anytime_level_is_that_of_the_normal_mixture(rows):
    level = Confidence(0.95, anytime=True).of_one_look(rows)
    z = stats.norm.isf((1 - level) / 2)
    # The likelihood ratio, mixed over normal alternatives, stands at 1/α on the boundary.
    shrink = TUNED_ROWS / (TUNED_ROWS + rows)
    assert math.sqrt(shrink) * math.exp(z**2 * (1 - shrink) / 2) == pytest.approx(20, rel=1e-4)
    assert Confidence(0.95).of_one_look(rows) == 0.95
    assert Confidence(0.95, anytime=True).of_one_look(rows, memories=9) > level


@pytest.mark.parametrize("kind", KINDS)
def test_every_interval_method_has_a_wider_anytime_form(kind):
    policy, x = trained(kind, 600), problem(kind, 3, seed=1)[0]
    rows, u = x.flatten(0, -2)[:3], [-1.0, 0.5]
    most = 5 if kind == "preset" else 3  # Its heavy weights leave few effective rows.
    for method, arguments in (
        (policy.index_interval, ()),
        (policy.reward_interval, (x,)),
        (policy.link_interval, (u,)),
        (policy.reward_region, (rows,)),
        (policy.link_region, (u,)),
        (policy.difference_interval, (x, 0, 1)),
    ):
        plain, wide = method(*arguments), method(*arguments, anytime=True)
        assert_close(wide.estimate, plain.estimate)
        assert 1.25 < ((wide.upper - wide.lower) / (plain.upper - plain.lower)).median() < most
