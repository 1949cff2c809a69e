"""Each use below must give on the device what it gives on the CPU. Add one with ``@use``."""

import copy
import pickle
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.testing import assert_close
from torch.utils._pytree import tree_map_only

from ksieb_torch import Actor, RewardJoiner, evaluate
from ksieb_torch.nn import IPWGram, KernelRidgeHead, ScoreFeaturizer
from ksieb_torch.stream import BanditModule, LabelledTable, Simulation, TensorBoardCallback
from ksieb_torch.stream import play as play_stream
from tests.cli.conftest import ksieb, parcel_columns, write_columns
from tests.effects import kit as with_ids
from tests.kit import KINDS, ask_everything, build, normal, play, problem, trained
from tests.second_device.device import CPU, DEVICE

USES = []


def use(*variants):
    """The function takes a device, and a variant if there are some, and returns its results."""

    def note(function):
        for variant in variants or [()]:
            arguments = variant if isinstance(variant, tuple) else (variant,)
            name = "-".join([function.__name__, *map(str, arguments)])
            USES.append(pytest.param(function, arguments, id=name))
        return function

    return note


def rows(kind, count, device):
    return (values.to(device) for values in problem(kind, count, seed=1))


def numbers_in(evaluation):
    return [vars(getattr(evaluation, name)) for name in ("ips", "snips", "doubly_robust", "gain")]


@use(*KINDS)
def questions(device, kind):
    policy = trained(kind, 120).to(device)
    x, _ = rows(kind, 3, device)
    answers = ask_everything(policy, x)
    assert {answer.device for answer in answers} == {device}
    return answers, policy.index_interval(anytime=True).lower, policy.held_rows(0), policy.pulls


@use()
def a_world_that_moves(device):
    """A wild first reward, a jump, a spell, and large orders that wait until the third."""
    policy = build("default").to(device)
    x, rewards = problem("default", 1200, seed=1)
    rewards[300:] += 3
    rewards[0], rewards[500:900], rewards[[950, 1050, 1150]] = 1e9, 0.0, 900.0
    decisions = play(policy, x[:1].to(device), rewards[:1].to(device))
    decisions += play(policy, x[1:].to(device), rewards[1:].to(device), 100)
    assert policy.health().level > 1
    assert policy.health().wild_rewards == 1
    return decisions, ask_everything(policy, x[:3].to(device))


@use("default", "ranker")
def slates_and_their_values(device, kind):
    policy = trained(kind, 120).to(device)
    x, rewards = rows(kind, 8, device)
    slate = policy.slate(x, 2, mask=torch.tensor([True, False, True]).to(device))
    log = x, slate.arm, rewards.gather(1, slate.arm), slate.propensity
    policy.update(*log)
    return slate, policy.position_factors, numbers_in(evaluate(policy, *log))


@use(
    ("default", {"reward": "binary", "explorer": "squarecb"}),
    ("ranker", {"half_life": 30, "kernel": "matern52"}),
)
def learning_with_options(device, kind, options):
    policy = build(kind, **options).to(device)
    x, rewards = rows(kind, 90, device)
    rewards = rewards > 0 if "reward" in options else rewards
    return play(policy, x, rewards, batch_size=45), policy(x)


@use("default", "ranker")
def plain_probabilities(device, kind):
    x, rewards = rows(kind, 12, device)
    arm = (torch.arange(12) % 3).to(device)
    probs = normal(12, 3).softmax(1).to(device)
    return numbers_in(evaluate(probs, x, arm, rewards[:, 0], 1 / 3))


@use("ranker", "arms with columns")
def named_columns(device, kind):
    policy = with_ids.trained(kind, 150, max_ids=20).to(device)
    x, _, rewards = with_ids.shop(12, seed=1, n_users=40)
    x = {name: torch.tensor(values).to(device) for name, values in x.items()}
    decisions = with_ids.play(policy, x, rewards, (0, 11))
    joiner = RewardJoiner(policy, timeout=1)
    joiner.add(x["user"] + 100 * torch.arange(12).to(device), x, policy.act(x), now=0)
    joiner.flush()
    policy.erase("user", x["user"][:2])
    bands = policy.effect_interval("item", x["item"][0]), policy.reward_interval(x)
    return decisions, *map(vars, bands), policy.actor().probs(x), policy.scorer()(x)


@use()
def arms_that_come_and_go(device):
    policy = trained("default", 120).to(device)
    x, _ = rows("default", 4, device)
    policy.add_arm()
    policy.retire_arm(1)
    policy.update(x, [3, 3, 0, 2], x[:, 0], weight=x[:, 1].abs())
    return policy.act(x)


@use()
def lists_of_a_policys_own_results(device):
    policy = trained("default", 120).to(device)
    x, rewards = rows("default", 4, device)
    decision = policy.act(list(x), mask=list(rewards < 9))
    policy.update(list(x), list(decision.arm), list(rewards[:, 0]), list(decision.propensity))
    return policy([list(row) for row in x]), policy(dict(enumerate(map(list, x.T))))


@use("default", "preset")
def copies_and_files(device, kind):
    policy = trained(kind, 120).to(device)
    x, _ = rows(kind, 3, device)
    policy.save("policy")
    policy.actor().save("actor")
    restored = build(kind).to(device)
    restored.load_state_dict(policy.state_dict())
    copies = [restored, copy.deepcopy(policy), pickle.loads(pickle.dumps(policy)).to(device)]
    copies.append(type(policy).load("policy", device=device))
    copies.append(Actor.load("actor", seed=0, device=device))
    assert {each.device for each in copies} == {device}
    return [each.act(x) for each in copies], policy.scorer()(x)


@use()
def components(device):
    x = normal(9, 2).to(device)
    arm = (torch.arange(9) % 2).to(device)
    featurizer = ScoreFeaturizer(2).to(device)
    featurizer.update(x)
    gram = IPWGram(2, 2).to(device)
    gram.update(x, arm, x[:, 0], x[:, 1].sigmoid())
    head = KernelRidgeHead(2).to(device)
    head.update(x[:, 0], arm, x[:, 1])
    return featurizer(x), gram.stein(), gram.least_eigenvalue(), head(x), head.cholesky


@use(1, 4)
def streams(device, batch_size):
    x = normal(8, 3).to(device)
    table = LabelledTable(x, x.argmax(1))
    simulation = Simulation(3, n_arms=3, directions=torch.eye(3).to(device))
    histories = [
        play_stream(build("default").to(device), world, 4, batch_size, progress=False)
        for world in (table, simulation)
    ]
    return [*map(vars, histories), simulation.means(x), simulation.links(x)]


class AnyDevice(CPUAccelerator):
    def setup_device(self, device):
        pass


@use()
def under_a_trainer(device):
    histories = []
    world = Simulation(3, n_arms=3)

    def note(history):
        assert module.policy.device == device
        histories.append(vars(history))

    module = BanditModule(build("default"), world, until=12, batch_size=4, on_rounds=note)
    strategy = SingleDeviceStrategy(device, AnyDevice())
    callback = TensorBoardCallback("runs", log_every=4)
    Trainer(strategy=strategy, max_epochs=1, callbacks=[callback]).fit(module)
    return histories


@pytest.mark.parametrize(("function", "arguments"), USES)
@pytest.mark.usefixtures("on_tensors")
def test_the_device_agrees_with_the_cpu(function, arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = tree_map_only(torch.Tensor, torch.Tensor.cpu, function(DEVICE, *arguments))
    assert_close(found, function(CPU, *arguments), equal_nan=True)


def test_the_commands_take_the_device(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = write_columns(Path("parcels.csv"), parcel_columns(24))
    for command in (
        ("run", table, "--label", "by", "--batch-size", 12, "--out", "run"),
        ("predict", "run", table, "--intervals"),
        ("evaluate", "run", "run/decisions.csv"),
        ("evaluate", "uniform", "run/decisions.csv"),
    ):
        result = ksieb(*command, "--device", DEVICE)
        assert result.code == 0, result.err
