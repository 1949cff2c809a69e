import json
import math
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.plugins.hparams import metadata
from torch.utils.tensorboard import SummaryWriter

from ksieb_torch import KSiege, KSiegeRanker
from ksieb_torch.stream import Monitor, Simulation, play
from ksieb_torch.stream.recent import RecentRows
from ksieb_torch.stream.schedule import Schedule
from ksieb_torch.stream.tags import PICTURE, counts_rounds

ARMS = ["0: arm0", "1: arm1"]


def links_in(events):
    return [tag for tag in events.tags["images"] if tag != PICTURE]


@pytest.fixture(scope="module")
def run(tmp_path_factory, read_events):
    folder, policy = tmp_path_factory.mktemp("run"), KSiege(3, 2, seed=0)
    options = {"log_dir": folder, "hparams": {"table": "none"}, "progress": False}
    history = play(policy, Simulation(3), 1250, 10, **options)
    return policy, history, read_events(folder)


def test_scalars_are_those_of_the_history(run):
    _, history, events = run
    steps = [*range(100, 1300, 100), 1250]
    assert events.steps("bandit/reward") == steps
    for start, step in zip([0, *steps], steps, strict=False):
        truth = {
            "bandit/reward": history.reward[start:step].mean(),
            "bandit/total_reward": history.reward[:step].sum(),
            "bandit/regret": history.regret[start:step].mean(),
            "bandit/total_regret": history.regret[:step].sum(),
            "1. Overview/1. reward": history.reward[start:step].mean(),
            "1. Overview/3. regret": history.regret[start:step].mean(),
            "2. Totals/1. reward": history.reward[:step].sum(),
            "2. Totals/2. regret": history.regret[:step].sum(),
            "share/1: arm1": history.arm[:step].double().mean(),
            "bandit/epsilon": 0.15 * (step + 1) ** -0.4,
        }
        for tag, value in truth.items():
            assert events.scalars[tag][step] == pytest.approx(float(value)), tag


def test_inference_is_that_of_the_policy(run):
    policy, _, events = run
    region, directions = policy.index_interval(), Simulation(3).directions
    anytime = policy.index_interval(anytime=True)
    for arm, (tag, found) in enumerate(zip(ARMS, policy.diagnostics(), strict=True)):
        truth = {
            f"index/{tag}/2: x2": region.estimate[arm, 2],
            f"index_angle/{tag}": math.degrees(
                math.acos(abs(region.estimate[arm] @ directions[arm]))
            ),
            f"index_width/{tag}": (region.upper - region.lower)[arm].mean(),
            f"anytime_index_width/{tag}": (anytime.upper - anytime.lower)[arm].mean(),
            f"anytime_lower/{tag}/2: x2": anytime.lower[arm, 2],
            f"anytime_upper/{tag}/2: x2": anytime.upper[arm, 2],
            f"explained/{tag}": found.explained,
            f"explained_by_index/{tag}": found.explained_by_index,
            f"min_eigenvalue/{tag}": found.min_eigenvalue,
            f"effective_sample_size/{tag}": found.effective_sample_size,
            f"misfit/{tag}": found.misfit,
            f"warnings/{tag}": len(found.warnings),
        }
        for name, value in truth.items():
            assert events.scalars[name][1250] == pytest.approx(float(value)), name
        histogram = events.reader.Histograms(f"weights/{tag}")[-1].histogram_value
        assert histogram.num == found.pulls
        assert histogram.sum == pytest.approx(policy.held_rows(arm)[2].sum().item())
        widths = events.scalars[f"reward_width/{tag}"]
        assert 0 < widths[1250] < widths[200]
        assert widths[1250] < events.scalars[f"anytime_reward_width/{tag}"][1250]


def test_every_tag_is_known_to_count_rounds(run):
    """A resume under a trainer's logger keeps only these."""
    tags = [tag for kind in ("scalars", "images", "histograms") for tag in run[2].tags[kind]]
    assert all(map(counts_rounds, tags))


def test_each_arm_has_its_own_figure(run):
    events = run[2]
    assert links_in(events) == [f"link/{tag}" for tag in ARMS]
    assert [event.step for event in events.reader.Images("link/0: arm0")] == [1000, 1250]
    first, second = (events.image(tag).astype(int) for tag in links_in(events))
    for image in (first, second):
        rows, columns = np.nonzero((image == [0x1F, 0x6F, 0xB4]).all(-1))
        assert np.corrcoef(columns, -rows)[0, 1] > 0.9  # One rising curve, and no other arm's.
    assert (first != second).any()


def test_hyperparameters_are_in_the_same_run(run):
    content = run[2].reader.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    values = metadata.parse_session_start_info_plugin_data(content).hparams
    assert [values[name].string_value for name in ("kind", "kernel", "table")] == [
        "default",
        "rbf",
        "none",
    ]
    numbers = [values[name].number_value for name in ("n_arms", "batch_size", "epsilon.power")]
    assert numbers == [2, 10, 0.4]


@pytest.mark.parametrize("wrong", [False, True])
def test_a_loop_of_ones_own_logs_running_coverage(wrong, tmp_path, read_events):
    policy, simulation = KSiege(3, 2, seed=0), Simulation(3)
    directions = simulation.directions.flip(0) if wrong else simulation.directions
    index_hits, reward_hits = [], []
    with SummaryWriter(tmp_path) as writer:
        monitor = Monitor(policy, writer, 50, detail_every=150, directions=directions)
        for start in range(0, 300, 50):
            x = simulation.contexts(rounds := slice(start, start + 50))
            arm, propensity, _ = policy.act(x)
            reward, means = simulation.rewards(rounds, arm), simulation.means(x) + wrong
            policy.update(x, arm, reward, propensity)
            monitor.record(reward.numpy(), x=x, expected=means)
            if policy.rounds % 150 == 0:
                band = policy.reward_interval(x)
                reward_hits.append((band.lower <= means) & (means <= band.upper))
                index_hits.append(policy.index_interval().contains(directions))
        monitor.finish()

    events = read_events(tmp_path)
    assert "bandit/total_regret" not in events.scalars
    for name, hits in (("index", index_hits), ("reward", reward_hits)):
        assert events.steps(f"coverage/{name}") == [150, 300]
        coverage = events.scalars[f"coverage/{name}"][300]
        assert coverage == pytest.approx(torch.cat(hits).double().mean().item())
        assert (coverage < 0.5) == wrong


def test_a_monitor_takes_single_rows_new_arms_and_a_saved_state(tmp_path, read_events):
    policy = KSiege(2, 2, seed=0)
    policy.update([[0.0, 1.0]] * 3, [0, 1, 0], [1.0] * 3, [0.5] * 3)
    with SummaryWriter(tmp_path) as writer:
        monitor = Monitor(policy, writer, 4, directions=torch.eye(2))
        state = json.loads((Path(__file__).parent / "monitor_state_v1.json").read_text())
        monitor.load_state_dict(state)
        assert json.loads(json.dumps(monitor.state_dict())) == state
        policy.add_arm("new")
        policy.update([1.0, 2.0], 2, 4.0, 0.5)
        with pytest.raises(ValueError, match="expected must have shape"):
            monitor.record(100.0, x=[1.0, 2.0], expected=[0.0])
        monitor.record(4.0, x=[1.0, 2.0])
    scalars = read_events(tmp_path).scalars
    assert [scalars[tag] for tag in ("bandit/reward", "bandit/total_reward", "share/2: new")] == [
        {4: 2.5},
        {4: 7.0},
        {4: 0.25},
    ]


def test_the_preset_and_the_ranker_are_logged(tmp_path, read_events, catalogue):
    options = {"batch_size": 20, "log_every": 400, "progress": False}
    play(KSiege.paper(3, 2, seed=0), Simulation(3), 200, log_dir=tmp_path / "preset", **options)
    play(KSiegeRanker(3, seed=0), catalogue, log_dir=tmp_path / "ranker", **options)
    preset, ranker = read_events(tmp_path / "preset"), read_events(tmp_path / "ranker")
    assert links_in(preset) == [f"link/{tag}" for tag in ARMS]
    assert preset.steps("coverage/reward") == [200]
    assert links_in(ranker) == ["link/0: shared"]
    assert ranker.scalars["index_angle/0: shared"][400] < 5
    assert ranker.scalars["coverage/reward"][400] > 0.5


def test_a_monitor_takes_columns_by_name(tmp_path, read_events):
    policy = KSiege(3, 2, seed=0, feature_names=["a", "b", "c"])
    play(policy, Simulation(3), 300, 50, progress=False)
    with SummaryWriter(tmp_path) as writer:
        monitor, x = Monitor(policy, writer, 1, detail_every=1), {"c": 0, "b": 0.5, "a": 2, "id": 7}
        policy.update(x, 0, 1.0, 0.5)
        monitor.record(1.0, x=x)
    band = policy.reward_interval([2, 0.5, 0])
    logged = read_events(tmp_path).scalars["reward_width/0: arm0"][301]
    assert logged == pytest.approx((band.upper - band.lower)[0].item())


def test_squarecb_has_no_epsilon_to_chart(tmp_path, read_events):
    policy = KSiege(3, 2, seed=0, explorer="squarecb")
    with SummaryWriter(tmp_path) as writer:
        monitor = Monitor(policy, writer, 1)
        policy.update([0.0, 1.0, 2.0], 0, 1.0, 0.5)
        monitor.record(1.0)
    assert {"bandit/reward", "bandit/epsilon"} & set(read_events(tmp_path).scalars) == {
        "bandit/reward"
    }


def test_names_stay_literal_and_never_collide(tmp_path, read_events):
    arms, features = ["a", "a/b", "<b>x</b>", "$a_$"], ["b/c", "c", "=1+1", "a_b", "a b"]
    policy = KSiege(5, 4, seed=0, arm_names=arms, feature_names=features)
    play(policy, Simulation(n_arms=4), 100, 50, log_dir=tmp_path, progress=False)
    events = read_events(tmp_path)
    assert [tag for tag in events.tags["scalars"] if tag.startswith("index/")] == [
        f"index/{i}: {arm}/{j}: {feature}"
        for i, arm in enumerate(arms)
        for j, feature in enumerate(features)
    ]
    assert links_in(events) == [f"link/{i}: {arm}" for i, arm in enumerate(arms)]


def test_a_wide_policy_charts_only_its_leading_features(tmp_path, read_events):
    names = [f"${number}_$" for number in range(100)]
    policy, directions = KSiege(100, 2, seed=0, feature_names=names), torch.eye(100)[[70, 90]]
    simulation = Simulation(100, link="common", directions=directions)
    play(policy, simulation, 1600, 800, log_dir=tmp_path, detail_every=1600, progress=False)
    events = read_events(tmp_path)
    charted = [tag for tag in events.tags["scalars"] if tag.startswith("index/")]
    assert {"index/0: arm0/70: $70_$", "index/1: arm1/90: $90_$"} <= set(charted)
    assert len(charted) == 4
    bounded = [tag for tag in events.tags["scalars"] if tag.startswith("anytime_lower/")]
    assert bounded == [tag.replace("index", "anytime_lower") for tag in charted]
    assert "index/standardised loadings" in events.tags["images"]


@pytest.mark.parametrize(
    ("seconds_a_round", "figures", "overviews"), [(0, 0, 0), (2**-13, 2, 4), (2**-3, 3, 67)]
)
def test_costly_logs_grow_rarer_and_pictures_wait_for_the_clock(
    seconds_a_round, figures, overviews
):
    rounds, counts = 0, Counter()
    schedule = Schedule(100, None, 0, clock=lambda: rounds * seconds_a_round)
    for rounds in range(100, 1_000_001, 100):
        for kind in schedule.due(rounds, n_arms=8):
            counts[kind] += 1
            schedule.note(kind, rounds)
    assert (counts["scalars"], counts["intervals"]) == (10_000, 9)
    assert (counts["figures"], counts["diagnostics"]) == (figures, 3 + figures)
    assert counts["overview"] == pytest.approx(overviews, rel=0.15)


def test_the_overview_is_in_the_groups_that_tensorboard_opens(run):
    events = run[2]
    tags = sorted(tag for kind in ("scalars", "images", "histograms") for tag in events.tags[kind])
    assert tags[:3] == ["1. Overview/1. reward", PICTURE, "1. Overview/3. regret"]
    assert events.reader.Images(PICTURE)[-1].step == 1250


def test_position_factors_are_logged_once_slates_are_learned(tmp_path, read_events):
    policy, simulation = KSiege(3, 4, seed=0, epsilon=0.5), Simulation(3, n_arms=4, link="common")
    seen, luck = torch.tensor([1, 0.6, 0.3]), torch.Generator().manual_seed(0)
    with SummaryWriter(tmp_path) as writer:
        monitor = Monitor(policy, writer, 1, detail_every=9001)
        policy.update([0.0] * 3, 0, 1.0, 0.5)
        monitor.record(1.0)
        for start in range(0, 3000, 500):
            x = simulation.contexts(slice(start, start + 500))
            arm, propensity = policy.slate(x, 3)
            clicks = torch.bernoulli(seen * simulation.means(x).gather(1, arm), generator=luck)
            policy.update(x, arm, clicks, propensity)
            monitor.record(clicks, x=x)
    events = read_events(tmp_path)
    assert events.steps("position_factor/0") == list(range(1501, 9002, 1500))
    logged = [events.scalars[f"position_factor/{at}"][9001] for at in range(3)]
    assert logged == pytest.approx(policy.position_factors.tolist())
    assert logged == pytest.approx(seen.tolist(), abs=0.06)
    assert events.scalars["bandit/reward"][9001] == pytest.approx(clicks.mean().item())
    assert all(map(counts_rounds, events.scalars))


@pytest.mark.filterwarnings("error:TensorBoard's")
@pytest.mark.parametrize("kind", ["dense ranker", "named ranker", "named arms"])
def test_masked_choices_may_hold_nan(kind, tmp_path, read_events):
    columns = {"context": {"age": "number"}, "candidates": {"price": "number"}}
    policy = {
        "dense ranker": lambda: KSiegeRanker(2, seed=0),
        "named ranker": lambda: KSiegeRanker(**columns, seed=0),
        "named arms": lambda: KSiege(n_arms=4, **columns, seed=0),
    }[kind]()
    torch.manual_seed(0)
    age, price = torch.randn(400), torch.randn(400, 4)
    mask = torch.arange(4) < torch.randint(2, 5, (400, 1))
    price = price.where(mask, torch.nan)
    x = {"age": age, "price": price}
    if kind == "dense ranker":
        x = torch.stack([age[:, None].expand(-1, 4), price], -1)
    expected = age[:, None] - price

    with SummaryWriter(tmp_path) as writer:
        monitor = Monitor(policy, writer)
        arm, propensity, _ = policy.act(x, mask)
        reward = expected[range(400), arm] + 0.3 * torch.randn(400)
        policy.update(x, arm, reward, propensity)
        monitor.record(reward, x=x, expected=expected)
        monitor.finish()
    scalars = read_events(tmp_path).scalars
    assert any(tag.startswith("reward_width/") for tag in scalars)
    assert scalars["coverage/reward"][400] > 0.7


def test_a_sample_with_nothing_but_gaps_is_no_sample():
    recent = RecentRows()
    recent.add(torch.full((2, 3, 1), torch.nan), torch.zeros(2, 3))
    assert recent.rows() == (None, None)


@pytest.mark.parametrize(("shape", "kept"), [((3,), 64), ((10_000, 16), 1)])
def test_the_sample_of_contexts_stays_small(shape, kept):
    recent = RecentRows()
    for number in range(80):
        recent.add(torch.full((1, *shape), float(number)), None)
    assert recent.rows()[0].flatten(1)[:, 0].tolist() == list(range(80 - kept, 80))
