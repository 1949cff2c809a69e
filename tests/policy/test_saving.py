import multiprocessing
import os
import pickle
import signal
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from ksieb_torch import EpsilonSchedule, KSiege
from tests.kit import KINDS, assert_same_state, build, play, problem, trained


def through_a_file(policy, kind, path, **options):
    policy.save(path)
    return type(policy).load(path)


def through_a_state_dict(policy, kind, path, **options):
    torch.save(torch.nn.Sequential(policy).state_dict(), path)
    other = trained(kind, 24, seed=7, **options)
    torch.nn.Sequential(other).load_state_dict(torch.load(path, weights_only=True))
    return other


def through_casts(policy, kind, path, **options):
    return torch.nn.Sequential(policy).half().float().bfloat16()[0]


@pytest.mark.parametrize("resume", [through_a_file, through_a_state_dict, through_casts])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in KINDS),
        ("default", {"half_life": 50, "kernel": "matern52"}),
        ("ranker", {"held_rows": 80}),
        ("preset", {"refresh": 7}),
    ],
)
def test_a_resumed_run_equals_the_uninterrupted_one(resume, kind, options, tmp_path):
    options = options | {"epsilon": EpsilonSchedule(scale=2)}
    straight, rows = trained(kind, **options), problem(kind, 100, seed=1)
    resumed = resume(trained(kind, **options), kind, tmp_path / "policy", **options)
    for batch_size in (1, 20):
        with torch.autocast("cpu"):
            decisions = play(resumed, *rows, batch_size)
        assert_same_state(decisions, play(straight, *rows, batch_size))
    assert_same_state(resumed.state_dict(), straight.state_dict())
    assert {buffer.dtype for buffer in resumed.buffers()} == {torch.float64}


def test_names_metadata_and_changed_arms_travel(tmp_path):
    policy = KSiege(2, 2, arm_names=["=1+1", "é"], feature_names=["a/b", "<b>"])
    policy.metadata["owner"] = ["ads"]
    policy.add_arm("new")
    policy.retire_arm("é")
    policy.save(tmp_path / "policy")
    fresh = KSiege(2, 2)
    fresh.load_state_dict(policy.state_dict())
    for loaded in (KSiege.load(tmp_path / "policy"), fresh):
        assert loaded.arm_names == ["=1+1", "é", "new"]
        assert loaded.feature_names == ["a/b", "<b>"]
        assert loaded.metadata == {"owner": ["ads"]}
        assert loaded.probs([0, 0]).tolist() == pytest.approx([0.5, 0, 0.5])


def test_a_users_function_must_be_passed_again(tmp_path):
    trained("default", epsilon=lambda t: 1 / t).save(tmp_path / "policy")
    with pytest.raises(ValueError, match=r"load\(path, epsilon=\.\.\.\)"):
        KSiege.load(tmp_path / "policy")
    assert KSiege.load(tmp_path / "policy", epsilon=lambda t: 1 / t).epsilon == 1 / 241


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: KSiege(4, 3).state_dict(), "n_features=4"),
        (lambda: KSiege(3, 4).state_dict(), "n_arms=4"),
        (lambda: build("preset").state_dict(), "kind='paper'"),
        (lambda: build("default", half_life=9).state_dict(), "half_life=9"),
        (lambda: torch.nn.Linear(1, 1).state_dict(), "not a ksieb_torch policy"),
        (lambda: dict(list(build("default").state_dict().items())[:-1]), "incomplete"),
        (
            lambda: (
                build("default").state_dict() | {"_model.stack.line.gram": torch.zeros(3, 5, 5)}
            ),
            "cast",
        ),
    ],
)
def test_a_state_that_does_not_fit_is_refused_whole(state, message):
    policy = trained("default", 24)
    before = policy.state_dict()
    with pytest.raises(ValueError, match=message):
        policy.load_state_dict(state())
    assert_same_state(policy.state_dict(), before)


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_bad_files_get_clear_errors_and_run_no_code(tmp_path):
    path = tmp_path / "policy"
    trained("default", 24).save(path)
    whole, tensors = path.read_bytes(), load_file(path)
    with safe_open(path, "pt") as file:
        header = file.metadata()
    tensors = {name: tensor.clone() for name, tensor in tensors.items()}
    for message, write in [
        ("truncated", lambda: path.write_bytes(b"")),
        ("truncated", lambda: path.write_bytes(whole[: len(whole) // 2])),
        ("checksum", lambda: path.write_bytes(whole[:-2000] + b"\x01" * 8 + whole[-1992:])),
        ("not a ksieb_torch", lambda: path.write_bytes(pickle.dumps(Payload(tmp_path / "ran")))),
        ("not a ksieb_torch", lambda: save_file({"weight": torch.ones(1)}, path)),
        ("newer release", lambda: save_file(tensors, path, header | {"format_version": "99"})),
        ("KSiegeRanker.load", lambda: build("ranker").save(path)),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            KSiege.load(path)
    assert not (tmp_path / "ran").exists()
    with pytest.raises(FileNotFoundError, match="no policy file"):
        KSiege.load(tmp_path / "absent")


def die_while_saving(policy, path):
    def half_written(descriptor):
        os.ftruncate(descriptor, 1000)
        os.kill(os.getpid(), signal.SIGKILL)

    os.fsync = half_written
    policy.save(path)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_process_killed_mid_save_leaves_the_old_file(tmp_path):
    path = tmp_path / "policy"
    trained("default", 24).save(path)
    process = multiprocessing.get_context("fork").Process(
        target=die_while_saving, args=(trained("default", 48), path)
    )
    process.start()
    process.join(60)
    assert process.exitcode == -signal.SIGKILL
    assert KSiege.load(path).rounds == 24


def test_a_failed_save_leaves_the_old_file_and_no_litter(tmp_path):
    policy = trained("default", 24)
    policy.save(tmp_path / "policy")
    policy.metadata["bad"] = object()
    with pytest.raises(ValueError, match="metadata"):
        policy.save(tmp_path / "policy")
    assert [path.name for path in tmp_path.iterdir()] == ["policy"]
    assert KSiege.load(tmp_path / "policy").metadata == {}
