"""A policy stays whole, whatever ordinary Python and PyTorch code does with it."""

import copy
import functools
import itertools
import os
import pickle
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from unittest.mock import patch

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.func import functional_call
from torch.optim.swa_utils import AveragedModel
from torch.testing import assert_close
from torch.utils.data import DataLoader

from ksieb_torch import KSiege
from ksieb_torch.inference.default_fit import DefaultFit
from ksieb_torch.models.default import DefaultModel
from ksieb_torch.nn import IPWGram, KernelRidgeHead, ScoreFeaturizer
from tests.kit import (
    KINDS,
    D,
    assert_same_state,
    build,
    log_uniformly,
    normal,
    play,
    problem,
    trained,
)

every_kind = pytest.mark.parametrize("kind", KINDS)
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def go_on(policy, kind):
    play(policy, *problem(kind, 60, seed=1), 20)
    return policy


@functools.cache
def state_after_going_on(kind):
    return go_on(trained(kind), kind).state_dict()


def assert_goes_on_like_a_trained_one(policy, kind):
    assert_same_state(go_on(policy, kind).state_dict(), state_after_going_on(kind))


def through_a_pool(policy, kind):
    with ProcessPoolExecutor(1, torch.multiprocessing.get_context("fork")) as pool:
        assert pool.submit(go_on, policy, kind).result().rounds == policy.rounds + 60
        return pool.submit(copy.copy, policy).result()


def through_a_queue(policy, kind):
    queue = torch.multiprocessing.SimpleQueue()
    threading.Thread(target=queue.put, args=[policy]).start()
    return queue.get()


def after_a_worker_used_shared_memory(policy, kind):
    nn.Sequential(policy).share_memory()
    loader = DataLoader(
        [0],
        collate_fn=lambda _: go_on(policy, kind).rounds,
        num_workers=1,
        multiprocessing_context="fork",
    )
    assert list(loader) == [policy.rounds + 60]
    return copy.deepcopy(policy)


def in_inference_mode(policy, kind):
    with torch.inference_mode():
        policy.index_interval()
        return pickle.loads(pickle.dumps(copy.deepcopy(policy)))


@every_kind
@needs_fork
@pytest.mark.parametrize(
    "send", [through_a_pool, through_a_queue, after_a_worker_used_shared_memory, in_inference_mode]
)
def test_a_copy_goes_on_as_the_original_does_and_leaves_it_alone(kind, send):
    policy = trained(kind)
    assert_goes_on_like_a_trained_one(send(policy, kind), kind)
    assert_goes_on_like_a_trained_one(policy, kind)


class Tagged(KSiege):
    def __init__(self):
        super().__init__(3, 3, seed=0, epsilon=lambda t: 0.25, distributed=False)
        self.encoder, self.tag = nn.Linear(3, 3), ["mine"]
        self.register_buffer("offset", normal(3))


def test_a_copy_keeps_what_its_user_added():
    policy = go_on(Tagged().eval(), "default")
    policy.metadata["not json"] = {1, 2}
    twin = copy.deepcopy(policy)
    assert (twin.tag, twin.training, twin.distributed, twin.epsilon) == (["mine"], 0, 0, 0.25)
    assert twin.metadata.pop("not json") == policy.metadata.pop("not json")
    assert_same_state(twin.state_dict(), policy.state_dict())
    other = Tagged()
    other.load_state_dict(policy.state_dict())
    assert_same_state(other.state_dict(), policy.state_dict())


def forked(policy):
    reader, writer = os.pipe()
    if not (child := os.fork()):
        with open(writer, "wb") as pipe:
            pickle.dump(policy, pipe)
        os._exit(0)
    os.close(writer)
    with open(reader, "rb") as pipe:
        twin = pickle.load(pipe)
    os.waitpid(child, 0)
    return twin


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.deepcopy,
        lambda p: pickle.loads(pickle.dumps(p)),
        pytest.param(forked, marks=needs_fork),
    ],
)
def test_a_copy_waits_for_another_threads_update(duplicate):
    halfway, calls = threading.Event(), itertools.count()

    def slow_forget(factor):
        if not next(calls):
            halfway.set()
            threading.Event().wait(0.2)

    policy = build("default", half_life=160)
    policy._model.history.weights.forget = slow_forget
    with ThreadPoolExecutor(1) as pool:
        pool.submit(log_uniformly, policy, *problem("default", 60))
        assert halfway.wait(300)
        twin = duplicate(policy)
    assert policy.rounds == 60
    assert_same_state(twin.state_dict(), policy.state_dict())


def interrupted_at(line, call):
    """Raise Ctrl-C before the package's ``line``-th line. Returns how many lines it came to."""
    count = 0

    def trace(frame, event, _):
        nonlocal count
        if "ksieb_torch" not in frame.f_globals.get("__name__", ""):
            return None
        count += event == "line"
        if count == line:
            raise KeyboardInterrupt
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        assert count == line
    finally:
        sys.settrace(before)
    return count


@pytest.mark.parametrize(
    ("kind", "options", "known", "n_rows", "clicks"),
    [
        ("default", {}, 0, 70, False),
        ("default", {}, 120, 1, False),
        ("default", {"held_rows": 80, "half_life": 400}, 228, 130, False),
        ("default", {"held_rows": 80}, 228, 130, True),
        ("ranker", {}, 8184, 16, False),
        ("preset", {"refresh": 5}, 24, 9, False),
    ],
)
def test_an_update_is_all_or_nothing_wherever_it_is_cut(kind, options, known, n_rows, clicks):
    policy, (x, rewards) = build(kind, **options), problem(kind, known + n_rows)
    rewards = (rewards > 0).double() if clicks else rewards
    if known:
        log_uniformly(policy, x[:known], rewards[:known])
    before, whole = policy.state_dict(), copy.deepcopy(policy)

    def update(learner):
        return lambda: log_uniformly(learner, x[known:], rewards[known:])

    update(copy.deepcopy(policy))()  # So that no line of compiling is counted.
    n_lines, undone = interrupted_at(-1, update(whole)), 0
    for line in (lines := range(1, n_lines, max(n_lines // 40, 1))):
        interrupted_at(line, update(policy))
        # The last few lines come after the update is complete.
        undone += (is_undone := policy.rounds == known)
        assert_same_state(policy.state_dict(), before if is_undone else whole.state_dict())
        if not is_undone:
            policy.load_state_dict(before)
    assert undone > len(lines) / 8
    update(policy)()
    assert_same_state(policy.state_dict(), whole.state_dict())


@pytest.mark.parametrize("options", [{"held_rows": 80}, {"half_life": 400}])
@pytest.mark.parametrize(("n_rows", "k"), [(1, 1), (7, 1), (3, 2)])
def test_rows_that_a_kernel_has_learned_are_taken_back_if_their_refit_is_cut(options, n_rows, k):
    def cut_short(*arguments):
        DefaultModel.refit_after(policy._model, *arguments)
        raise KeyboardInterrupt

    policy, (x, rewards) = build("default", **options), problem("default", 420)
    rewards = rewards + x[:, :1] * x[:, 1:2]
    cuts = 0
    for rows in torch.arange(420).split(n_rows):
        arm, propensity = policy.slate(x[rows], k)
        given = arm, rewards[rows].gather(1, arm), propensity
        update = functools.partial(policy.update, x[rows], *(one.squeeze(1) for one in given))
        before = policy.state_dict()
        try:
            with patch.object(policy._model, "refit_after", cut_short):
                update()
        except KeyboardInterrupt:
            cuts += 1
            assert_same_state(policy.state_dict(), before)
            update()
    assert cuts > 5
    assert policy.rounds == 420 * k


@pytest.mark.parametrize(
    "change",
    [
        lambda policy, _: policy.add_arm(),
        lambda policy, state: policy.load_state_dict(state),
    ],
)
def test_other_changes_are_all_or_nothing_too(change):
    other, start = trained("default", 48, arm_names=["a", "b", "c"]).state_dict(), build("default")
    whole = copy.deepcopy(start)
    n_lines = interrupted_at(-1, lambda: change(whole, other))
    for line in range(1, n_lines, n_lines // 25):
        policy = copy.deepcopy(start)
        interrupted_at(line, lambda: change(policy, other))  # noqa: B023
        expected = start if policy.arm_names == start.arm_names else whole
        assert_same_state(policy.state_dict(), expected.state_dict())


def test_moving_one_policy_leaves_anothers_views_in_place():
    policy, other = trained("default", 24), trained("default", 24)
    acting = policy._moment()[0]
    other.add_arm()
    assert policy._moment()[0] is acting
    policy.add_arm()
    assert policy._moment()[0] is not acting


def test_an_interrupted_draw_leaves_the_stream_where_it_says():
    policy, x = trained("default", 24, epsilon=0.6), normal(30, 3)
    for line in range(1, interrupted_at(-1, lambda: policy.act(x)), 2):
        interrupted_at(line, lambda: policy.act(x))
        assert copy.copy(policy).act(x).arm.equal(policy.act(x).arm)


def test_a_failing_function_of_the_users_undoes_the_update():
    def refresh(pulls):
        return pulls + 1 if pulls < 20 else 1 / 0

    policy = trained("preset", 24, refresh=refresh)
    before = policy.state_dict()
    with pytest.raises(ZeroDivisionError):
        log_uniformly(policy, *problem("preset", 90))
    assert_same_state(policy.state_dict(), before)


@every_kind
@pytest.mark.parametrize("use_buffers", [False, True])
def test_weight_averaging_never_blends_the_state(kind, use_buffers):
    policy = trained(kind)
    model = nn.Sequential(nn.Linear(3, 3), policy)
    average = AveragedModel(model, use_buffers=use_buffers)
    for _ in range(2):
        go_on(policy, kind)
        average.update_parameters(model)
    assert_goes_on_like_a_trained_one(average.module[1], kind)


@every_kind
def test_a_policy_on_the_meta_device_takes_a_state_or_starts_afresh(kind):
    with torch.device("meta"):
        assigned, emptied, loaded = (nn.Sequential(build(kind)) for _ in range(3))
    with pytest.raises(ValueError, match="meta device"):
        emptied[0].act(problem(kind, 1)[0])
    with pytest.raises(ValueError, match="to_empty"):
        emptied.to("cpu")
    state = nn.Sequential(trained(kind)).state_dict()
    assigned.load_state_dict(state, assign=True)
    loaded.to_empty(device="cpu").load_state_dict(state)
    for model in (assigned, loaded):
        assert_goes_on_like_a_trained_one(model[0], kind)
    assert_same_state(state, nn.Sequential(trained(kind)).state_dict())
    for blank in (emptied[0], trained(kind).to("meta")):
        assert_same_state(blank.to_empty(device="cpu").state_dict(), build(kind).state_dict())


@every_kind
@pytest.mark.parametrize("state_of", [nn.Module.state_dict, lambda m: dict(m.named_buffers())])
@pytest.mark.parametrize("clicks", [False, True])
def test_functional_call_uses_the_state_that_it_is_given(kind, state_of, clicks):
    own, other, (x, rewards) = trained(kind), build(kind), problem(kind, 600, seed=3)
    log_uniformly(other, x, (rewards > 0).double() if clicks else 3 * rewards + 1)
    found = functional_call(nn.Sequential(own), state_of(nn.Sequential(other)), (x[:9],))
    assert_close(found, other(x[:9]))
    assert_goes_on_like_a_trained_one(own, kind)


@every_kind
def test_an_exported_scorer_has_the_policys_gradients(kind):
    policy, x = trained(kind), problem(kind, 5)[0].requires_grad_()
    with torch.inference_mode():
        scorer = policy.scorer().half()
    exported = torch.export.export(scorer, (x.detach(),)).module()
    assert_close(*(torch.autograd.grad(f(x).sum(), x)[0] for f in (exported, policy)))


@every_kind
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_loads_a_state_that_has_grown(kind, tmp_path):
    dcp.save({"policy": trained(kind).checkpointable()}, checkpoint_id=tmp_path)
    fresh = build(kind, seed=9)
    dcp.load({"policy": fresh.checkpointable()}, checkpoint_id=tmp_path)
    assert_goes_on_like_a_trained_one(fresh, kind)


@pytest.mark.parametrize(
    ("make", "rows"),
    [
        (lambda: ScoreFeaturizer(2), lambda x, arm: (x,)),
        (lambda: IPWGram(2, 2), lambda x, arm: (x, arm, x[:, 0], arm * 0 + 1)),
        (lambda: KernelRidgeHead(2), lambda x, arm: (x[:, 0], arm, x[:, 1])),
    ],
)
def test_a_component_alone_follows_the_same_conventions(make, rows):
    component, batch = make(), rows(normal(9, 2), torch.arange(9) % 2)
    with torch.inference_mode():
        twin = copy.deepcopy(component)
    for line in range(1, interrupted_at(-1, lambda: twin.update(*batch)) - 8, 3):
        interrupted_at(line, lambda: component.update(*batch))
    assert_same_state(component.state_dict(), make().state_dict())
    with torch.device("meta"):
        blank = make()
    blank.load_state_dict(twin.state_dict(), assign=True)
    assert_same_state(blank.state_dict(), twin.state_dict())
    with pytest.raises(RuntimeError, match=r"(?s)Missing.*Unexpected"):
        component.load_state_dict({"other": normal(1)})


def test_one_snapshot_serves_between_updates_and_holds_up_no_other_thread(monkeypatch):
    policy, (x, rewards) = trained("default"), problem("default", 30, seed=1)
    expected, real, fits = policy.reward_interval(x), DefaultFit._along_link, set()

    def estimates(fit, arm, rows):
        if not fits:
            with ThreadPoolExecutor(1) as pool:
                pool.submit(play, policy, x, rewards).result(60)
        fits.add(fit)
        return real(fit, arm, rows)

    monkeypatch.setattr(DefaultFit, "_along_link", estimates)
    assert_same_state(vars(policy.reward_interval(x)), vars(expected))
    later = policy.reward_interval(x)
    policy.act(x), policy.link_interval([0.0]), policy.held_rows(0)[2].zero_()
    assert len(fits) == 2
    assert not later.upper.equal(expected.upper)
    assert policy.held_rows(0)[2].all()


def test_saving_again_keeps_the_files_permissions_and_links(tmp_path):
    path, link, policy = tmp_path / "policy", tmp_path / "latest", build("default")
    policy.save(path)
    link.symlink_to(path)
    for mode in (0o600, 0o664):
        path.chmod(mode)
        go_on(policy, "default").save(link)
        assert (path.stat().st_mode & 0o777, KSiege.load(path).rounds) == (mode, policy.rounds)


def test_torch_compile_around_a_policy_changes_nothing():
    def step(policy, x):
        decision = policy.act(2 * x)
        policy.update(2 * x, decision.arm, (x[:, 0] * decision.arm).tanh(), decision.propensity)
        others = policy.slate(x, 2).arm, policy.probs(x), policy(x), policy.reward_interval(x).upper
        return decision.arm, *others

    inside, outside = build("default"), build("default")
    compiled = torch.compile(step, backend="aot_eager")
    for x in normal(8, 20, D):
        torch.testing.assert_close(compiled(inside, x), step(outside, x), rtol=0, atol=0)
