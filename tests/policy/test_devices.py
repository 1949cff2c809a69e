"""What can be checked of the CUDA path without a GPU, and the comparison to run with one."""

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from ksieb_torch import KSiege, evaluate
from ksieb_torch.baselines import LinTS, LinUCB
from ksieb_torch.nn import IPWGram, KernelRidgeHead, ScoreFeaturizer
from ksieb_torch.policy.limits import check_device
from ksieb_torch.stream import Simulation
from ksieb_torch.stream.side_by_side import SideBySide
from tests.kit import KINDS, ask_everything, build, log_uniformly, normal, play, problem, trained

every_kind = pytest.mark.parametrize("kind", KINDS)
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")


class Waits(list):
    """The calls that would make the host wait for a GPU."""

    OPERATORS = ("_local_scalar_dense", "nonzero", "_linalg_check_errors", "bincount", "_unique2")

    def during(self, call):
        waits = self

        class Operators(TorchDispatchMode):
            def __torch_dispatch__(self, func, types, args=(), kwargs=None):
                if func.overloadpacket.__name__ in waits.OPERATORS:
                    waits.append(func)
                return func(*args, **(kwargs or {}))

        class Copies(TorchFunctionMode):
            def __torch_function__(self, func, types, args=(), kwargs=None):
                if func in (torch.Tensor.numpy, torch.Tensor.tolist):
                    waits.append(func)
                return func(*args, **(kwargs or {}))

        with Copies(), Operators():
            return call()


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in KINDS),
        ("default", {"held_rows": 80}),
        ("default", {"held_rows": 80, "reward": "binary", "explorer": "squarecb"}),
        ("ranker", {"half_life": 100}),
    ],
)
@pytest.mark.parametrize("compiled", [False, True])
def test_no_tensor_is_made_off_the_modules_device(kind, options, compiled, tmp_path, request):
    if not compiled:
        request.getfixturevalue("on_tensors")

    def exercise(policy):
        decisions = [*play(policy, x[:20], rewards[:20]), *play(policy, x, rewards, 50)]
        slate = policy.slate(x[:90], 2)
        policy.update(x[:90], slate.arm, rewards[:90].gather(1, slate.arm), slate.propensity, 2.0)
        decisions += *slate, *policy.actor(seed=0).act(x[:4]), policy.position_factors
        if kind != "ranker":
            policy.add_arm()
            policy.retire_arm(3)
        policy.save(tmp_path / "policy")
        policy = type(policy).load(tmp_path / "policy")
        probs = policy.probs(x, [True, False, True] + [True] * (kind != "ranker"))
        value = evaluate(policy, x[:20], decisions[0], rewards[:20, 0], decisions[1]).ips.estimate
        return [*decisions, probs, value, *ask_everything(policy, x[:4])]

    x, rewards = problem(kind, 600)
    if "reward" in options:
        rewards = (rewards * x[:, :1].roll(1, 0).abs() + x[:, 1:2] * x[:, 2:] > 0).double()
    expected, policy = exercise(build(kind, **options)), build(kind, **options)
    with torch.device("meta"):
        found = exercise(policy)
    assert_close(found, expected)


def test_no_component_makes_a_tensor_off_its_device():
    featurizer, gram, head = ScoreFeaturizer(2), IPWGram(2, 2), KernelRidgeHead(2)
    x, arm, ones = normal(9, 2), torch.arange(9) % 2, torch.ones(9)
    with torch.device("meta"):
        featurizer.update(x)
        gram.update(x, arm, x[:, 0], ones)
        head.update(x[:, 0], arm, x[:, 1])
        results = featurizer(x), featurizer.whiten(x), gram.stein(), head(x), head.cholesky
    assert all(result.is_cpu and result.isfinite().all() for result in results)


@pytest.mark.parametrize(
    ("kind", "options"), [("default", {}), ("ranker", {}), ("preset", {"refresh": 10**6})]
)
@pytest.mark.parametrize("n_rows", [1, 2, 64])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.usefixtures("on_tensors")
def test_one_wait_in_act_and_one_in_update(kind, options, n_rows, masked):
    policy = build(kind, **options)
    log_uniformly(policy, *problem(kind, 2000))
    (x, rewards), acting, updating = problem(kind, n_rows, seed=1), Waits(), Waits()
    mask = torch.ones(n_rows, 3, dtype=torch.bool) if masked else None
    arm, propensity, _ = acting.during(lambda: policy.act(x, mask))
    updating.during(lambda: policy.update(x, arm, rewards[:, 0], propensity))
    assert (len(acting), len(updating)) == (1, 1)


@pytest.mark.usefixtures("on_tensors")
def test_the_waits_do_not_grow_with_the_arms():
    policy, x, waits = KSiege(8, 300), normal(1500, 8), Waits()
    policy.update(x, torch.arange(1500) % 300, x[:, 0], torch.ones(1500))
    x, arm = x[:300], torch.arange(300)
    waits.during(lambda: policy.update(x, arm, x[:, 0], policy.act(x).propensity))
    assert len(waits) == 2


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_a_missing_device_is_refused_and_the_policy_stays_usable():
    policy = trained("default", 24)
    with pytest.raises(ValueError, match="device is not available"):
        policy.to("cuda")
    assert policy.act([0, 0, 0]).arm.is_cpu


def test_a_device_without_float64_is_refused():
    class NoDoubles(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func is torch.Tensor.to and args[0].dtype == torch.float64:
                raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
            return func(*args, **(kwargs or {}))

    with NoDoubles(), pytest.raises(ValueError, match="has no float64"):
        check_device(lambda tensor: tensor.to("meta"), torch.device("cpu"))


def test_inputs_leave_their_device_before_they_are_widened():
    class OwnDeviceHasNoDoubles(torch.Tensor):
        def to(self, *arguments):
            if torch.float64 in arguments:
                raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
            return self.as_subclass(torch.Tensor).to(*arguments)

    policy, x = trained("default", 24), normal(2, 3).float()
    for score in (policy, policy.scorer()):
        assert_close(score(x.as_subclass(OwnDeviceHasNoDoubles)), policy(x))


@pytest.mark.cuda
@needs_cuda
@every_kind
@pytest.mark.parametrize("batch_size", [1, 20])
def test_cuda_agrees_with_the_cpu_and_files_move_between_them(kind, batch_size, tmp_path):
    (x, rewards), on_cpu, on_gpu = problem(kind, 200), build(kind), build(kind).to("cuda")
    expected = play(on_cpu, x, rewards, batch_size)
    assert_close(play(on_gpu, x.cuda(), rewards, batch_size), expected, check_device=False)
    answers = ask_everything(on_gpu, x[:4].cuda())
    assert all(answer.is_cuda for answer in answers)
    assert_close(answers, ask_everything(on_cpu, x[:4]), check_device=False, rtol=1e-3, atol=1e-3)
    for policy, device in ((on_gpu, "cpu"), (on_cpu, "cuda")):
        policy.save(tmp_path / "policy")
        moved = type(policy).load(tmp_path / "policy", device=device)
        assert moved.device.type == device
        assert_close(moved.act(x), policy.act(x), check_device=False)


@pytest.mark.cuda
@needs_cuda
@pytest.mark.parametrize("policy", [KSiege.paper, LinUCB, LinTS])
def test_runs_on_cuda_decide_as_on_the_cpu_and_never_wait(policy):
    def make(seed):
        return policy(5, 2, seed=seed), Simulation(seed=seed)

    def forbid_waits_between_rounds(count):
        played.append(count)
        torch.cuda.set_sync_debug_mode("error" if len(played) < 120 else "default")

    played = []
    on_gpu = SideBySide(make, 120, 1, torch.device("cuda"), forbid_waits_between_rounds)
    try:
        found = dict(on_gpu.histories(range(4)))
    finally:
        torch.cuda.set_sync_debug_mode("default")
    for seed, history in SideBySide(make, 120).histories(range(4)):
        assert_close(vars(found[seed]), vars(history))


@pytest.mark.cuda
@needs_cuda
def test_a_policy_kept_on_the_cpu_answers_on_cuda():
    x, rewards = problem("default", 60)
    kept = build("default", keep_on_cpu=True).cuda()
    found = play(kept, x.cuda(), rewards, 20)
    assert (found[0].device.type, kept.device.type) == ("cuda", "cpu")
    assert_close(found, play(build("default"), x, rewards, 20), check_device=False)
