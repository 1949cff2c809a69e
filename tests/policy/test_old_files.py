"""What was stored in each format version opens whole, and goes on learning."""

import gzip
import pickle
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer
from safetensors.torch import load_file
from torch.testing import assert_close

from ksieb_torch import Actor, KSiege, KSiegeRanker
from ksieb_torch.storage import versions
from ksieb_torch.stream import BanditModule, Simulation
from tests.kit import KINDS, build, log_uniformly, normal, play, problem

SAVED = Path(__file__).with_name("saved")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("version", range(1, versions.POLICY + 1))
def test_files_and_states_of_every_version_open_and_go_on(kind, version):
    path = SAVED / f"v{version}-{kind}.safetensors"
    expected, from_state = load_file(SAVED / f"v{version}-{kind}-next.safetensors"), build(kind)
    torch.nn.Sequential(from_state).load_state_dict(
        {f"0.{k}": v for k, v in load_file(path).items()}
    )
    for policy in ((KSiegeRanker if kind == "ranker" else KSiege).load(path), from_state):
        assert policy.rounds == policy.pulls.sum() == 96
        assert_close(policy(expected["x"]), expected["expected"])
        assert_close(policy.index_interval().estimate, expected["index"])
        same = play(policy, expected["x"], expected["rewards"])[0] == expected["arm"]
        assert same.double().mean() >= (1 if kind == "preset" else 0.8)
        play(policy, *problem(kind, 400, seed=2), 20)
        assert policy.index_interval().estimate[0, 0] > 0.95


@pytest.mark.parametrize("name", ["long", "long-clicks"])
def test_a_long_stream_of_version_1_keeps_what_its_sums_knew(name):
    """40,000 rows, of which each arm holds 256. Those alone would give errors near 0.06."""
    policy = KSiege.load(SAVED / f"v1-{name}.safetensors")
    saved, clicks = load_file(SAVED / f"v1-{name}-next.safetensors"), "clicks" in name
    assert (policy.arm_names, policy.feature_names[0]) == (["a", "b"], "u")
    assert policy.metadata == {"note": "kept"}
    assert policy.pulls.equal(saved["pulls"])
    assert_close(policy.held_rows(1), (saved["held_x"], saved["held_reward"], saved["held_weight"]))
    assert_close(policy(saved["x"]), saved["expected"].clamp(0, 1) if clicks else saved["expected"])

    x = normal(16_000, 3, seed=5)
    means = (1.5 * x[:, :2] - 1).sigmoid()
    paid = means.bernoulli(generator=torch.Generator().manual_seed(6))
    paid = paid if clicks else means + 0.4 * normal(16_000, 1, seed=6)
    for rows in (slice(10), slice(10, None)):
        log_uniformly(policy, x[rows], paid[rows], 2000)
        band = policy.reward_interval(x[:500])
        assert (band.estimate - means[:500]).square().mean().sqrt() < 0.015
        assert (band.upper - band.lower).mean() < 0.06
        assert ((band.lower <= means[:500]) & (means[:500] <= band.upper)).double().mean() > 0.8
    assert policy._model.history.rewards.family.known_noise == clicks


def test_a_lightning_checkpoint_of_version_1_resumes():
    module = BanditModule(KSiege(2, 2, seed=0), Simulation(2), batch_size=10)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    Trainer(accelerator="cpu", max_steps=12, **quiet).fit(
        module, ckpt_path=SAVED / "v1-lightning.ckpt"
    )
    assert module.policy.rounds == 120
    held = torch.cat([module.policy.held_rows(arm)[0] for arm in range(2)])
    assert_close(held.sort(0).values, Simulation(2).contexts(slice(120)).sort(0).values)


def test_a_scorers_state_of_version_1_loads_into_any_scorer():
    saved = load_file(SAVED / "v1-default-next.safetensors")
    scorer = build("default").scorer()
    scorer.load_state_dict(load_file(SAVED / "v1-scorer.safetensors"))
    assert_close(scorer(saved["x"]), saved["expected"])


def test_objects_that_were_pickled_beside_version_2_open():
    saved = load_file(SAVED / "v2-default-next.safetensors")
    x = saved["x"]
    with gzip.open(SAVED / "v2-objects.pickle.gz") as file:
        old = pickle.load(file)
    for name in ("policy", "actor", "scorer"):
        assert_close(old[name](x), saved["expected"])
    assert_close(old["policy"].act(x), old["decision"])
    assert old["slate"].arm.shape == (20, 2)
    parts = {"head": old["head"](x[:, :2]), "featurizer": old["featurizer"](x)}
    assert_close(parts | {"gram": old["gram"].stein()}, old["expected"])
    old["featurizer"].update(x)
    assert old["featurizer"].count == 40


def test_a_damaged_state_of_version_1_is_refused():
    state = load_file(SAVED / "v1-default.safetensors")
    del state["_model.gram.sums"]
    with pytest.raises(ValueError, match=r"incomplete: it lacks _model\.gram\.sums"):
        build("default").load_state_dict(state)


@pytest.mark.parametrize("version", range(1, versions.ACTOR + 1))
def test_actors_of_every_version_keep_their_law(version):
    actor = Actor.load(SAVED / f"actor-v{version}.safetensors")
    saved = load_file(SAVED / f"actor-v{version}-next.safetensors")
    assert_close((actor(saved["x"]), actor.probs(saved["x"])), (saved["expected"], saved["probs"]))
