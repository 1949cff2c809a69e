"""A model's state, or a snapshot, packed for kernels. Each gives ``None`` if it has no twin."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, from_numpy

from ksieb_torch.backend.kernels.effects import live_effects
from ksieb_torch.backend.tensors import Learner
from ksieb_torch.compiled import fast_path, views
from ksieb_torch.compiled.lanes import Floats
from ksieb_torch.compiled.packing import Packed
from ksieb_torch.exploration.base import Standing
from ksieb_torch.functional.families import RewardScale
from ksieb_torch.functional.families.binary import Binary
from ksieb_torch.functional.families.real import Real
from ksieb_torch.functional.kernels import Kernel, matern32, matern52, rbf
from ksieb_torch.history.fingerprints import Fingerprints
from ksieb_torch.models.allowance import Allowance
from ksieb_torch.models.default import DefaultModel
from ksieb_torch.models.snapshot import Snapshot
from ksieb_torch.nn.component import EVERY_ARM
from ksieb_torch.nn.journal import note_whole
from ksieb_torch.stack.search import N_LANDMARKS
from ksieb_torch.stack.stack import Stack

KERNELS: dict[Kernel, int] = {rbf: views.RBF, matern32: views.MATERN32, matern52: views.MATERN52}
IS_BINARY = {Real: False, Binary: True}


def live_model(learner: Learner) -> Packed | None:
    """On the state's own memory."""
    model = learner.model
    if not isinstance(model, DefaultModel):
        return None
    options = _options(model.stack.curves.kernel, model.history.rewards.scale(), model.optimism)
    if options is None:
        return None
    packed = learner.placement.views
    if packed is None or packed.value.options != options:
        history = model.history.views(views.History)
        stack = model.stack.views(views.Stack)
        positions = model.positions.views(views.Positions)
        level = model.level.views(views.Level)
        spells = model.screen.spells.views(views.Spells)
        standings = model.standings.views(views.Standings)
        whole = views.Model(options, history, stack, positions, level, spells, standings)
        packed = learner.placement.views = Packed(whole)
    return packed


def live_policy(learner: Learner) -> Packed | None:
    if not (packed := live_model(learner)):
        return None
    model = learner.model
    assert isinstance(model, DefaultModel)
    winsoriser = packed.value.history.features.winsoriser
    stack = packed.value.stack
    n_arms, width = stack.curves.anchor.shape[:2]
    # The blanks are filled from the state, and then kept up to date by the fast path.
    scoring = views.Scoring(
        options=packed.value.options,
        centre=winsoriser.centre,
        reach=winsoriser.reach,
        design=stack.base.design,
        solver=stack.base.solver.matrix,
        noise=np.zeros(()),
        between_arms=np.zeros(()),
        landmarks=stack.curves.landmarks,
        lines=np.zeros((n_arms, 4, width)),
        kernel_coefficients=np.zeros((n_arms, 2, N_LANDMARKS)),
        curve_weight=np.zeros(n_arms),
        totals=np.zeros((2, n_arms)),
        rewards=np.zeros(3),
        level=packed.value.level.now,
        standing=np.zeros((3, n_arms if n_arms > 1 else 0)),
        memory=model.history.forgetting.memory,
    )
    policy = fast_path.Policy(
        model=packed,
        scoring=Packed(scoring),
        effects=live_effects(model.effects, n_arms, model.optimism),
        scored_pulls=np.zeros(n_arms, np.int64),
        spare_pulls=np.zeros(n_arms, np.int64),
        fingerprints=learner.fingerprints.views(views.Fingerprints),
        inverse_floors=learner.inverse_floors,
        allowance=_allowance(model, learner.fingerprints),
        passed=model.screen.n_passed,
    )
    _score_afresh(model, whole := Packed(policy))
    return whole


def catch_up(learner: Learner, policy: Packed) -> None:
    """Bring a live policy up to date with refits of the stack, which have moved no state."""
    model = learner.model
    assert isinstance(model, DefaultModel)
    policy.set("allowance", _allowance(model, learner.fingerprints))
    _score_afresh(model, policy)


def _allowance(model: DefaultModel, fingerprints: Fingerprints) -> Allowance:
    allowance = model.allowance()
    most = fingerprints.last_round + 1 - model.screen.n_passed
    return allowance._replace(
        rounds=min(allowance.rounds, most), rounds_with_refit=min(allowance.rounds_with_refit, most)
    )


def _score_afresh(model: DefaultModel, policy: Packed) -> None:
    scoring = policy.value.scoring.value
    scoring.noise[()] = float(model.stack.base.noise())
    scoring.between_arms[()] = float(model.stack.base.between_arm_variance())
    scoring.standing[...] = _standing(model.standing())
    policy.value.scored_pulls.fill(-1)
    fast_path.refresh_scoring(policy)


def note_stack(stack: Stack, n_arms: int, arm: NDArray[np.int64]) -> None:
    """Tell the journal that a kernel is about to teach the stack rows of these arms."""
    arms = np.flatnonzero(np.bincount(arm))
    if len(arms) == n_arms:
        stack.note_rows_of(EVERY_ARM)
    else:
        stack.note_rows_of(arms.item() if len(arms) == 1 else from_numpy(arms))


def note_policy(model: DefaultModel, policy: fast_path.Policy, arm: NDArray[np.int64]) -> None:
    """The same for all that the fast path changes, in a model that has no effects."""
    note_stack(model.stack, len(policy.scored_pulls), arm)
    model.history.replay.note_next_rows(arm)
    whole = policy.model.value
    replay = whole.history.replay._replace(pool=None, ids=None, extra=None)
    rest = whole._replace(history=whole.history._replace(replay=replay), stack=whole.stack.schedule)
    note_whole(_arrays((rest, policy.fingerprints, policy.inverse_floors)))


def _arrays(parts: tuple[Any, ...]) -> list[NDArray[Any]]:
    inner = [array for part in parts if isinstance(part, tuple) for array in _arrays(part)]
    return inner + [part for part in parts if isinstance(part, np.ndarray)]


def frozen_scoring(snapshot: Snapshot) -> Packed | None:
    """With memory of its own."""
    stack, posterior = snapshot.stack, snapshot.posterior
    assert posterior
    options = _options(stack.kernel, stack.scale, posterior.optimism)
    if options is None or stack.curves.landmarks.shape[1] != N_LANDMARKS:
        return None
    scoring = views.Scoring(
        options=options,
        centre=_own(stack.bounds.centre),
        reach=_own(stack.bounds.reach),
        design=views.Design(*map(_own, stack.design)),
        solver=_own(posterior.solver),
        noise=_own(posterior.arms.noise),
        between_arms=_own(posterior.arms.between_arms),
        landmarks=_own(stack.curves.landmarks),
        lines=_own(stack.curves.lines),
        kernel_coefficients=_own(stack.curves.kernel_coefficients),
        curve_weight=_own(stack.curve_weight[:, 0]),
        totals=_own(posterior.arms.totals),
        rewards=np.array([*stack.limits, posterior.spread]),
        level=np.zeros(()),
        standing=_standing(posterior.standing),
        memory=float(posterior.memory),
    )
    return Packed(scoring)


def _options(kernel: Kernel, scale: RewardScale, optimism: float) -> views.Options | None:
    if kernel not in KERNELS or type(scale.family) not in IS_BINARY:
        return None
    numbers = map(float, (scale.origin, scale.span, optimism))
    return views.Options(KERNELS[kernel], IS_BINARY[type(scale.family)], *numbers)


def _standing(standing: Standing | None) -> Floats:
    return np.array([part.numpy(force=True) for part in standing or ()]).reshape(
        3, -1 if standing else 0
    )


def _own(tensor: Tensor) -> Floats:
    return tensor.numpy(force=True).copy()
