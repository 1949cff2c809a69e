"""A model's state, or a snapshot, packed for kernels. Each gives ``None`` if it has no twin."""

import numpy as np
from torch import Tensor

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
from ksieb_torch.models.default import DefaultModel
from ksieb_torch.models.snapshot import Snapshot
from ksieb_torch.stack.search import N_LANDMARKS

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
        noise=float(model.stack.base.noise()),
        between_arms=float(model.stack.base.between_arm_variance()),
        landmarks=stack.curves.landmarks,
        lines=np.zeros((n_arms, 4, width)),
        kernel_coefficients=np.zeros((n_arms, 2, N_LANDMARKS)),
        curve_weight=np.zeros(n_arms),
        totals=np.zeros((2, n_arms)),
        rewards=np.zeros(3),
        level=packed.value.level.now,
        standing=_standing(model.standing()),
        memory=model.history.forgetting.memory,
    )
    allowance = model.allowance()
    passed = model.rounds - model.history.rounds
    rounds = min(allowance.rounds, learner.fingerprints.last_round + 1 - passed)
    policy = fast_path.Policy(
        model=packed,
        scoring=Packed(scoring),
        effects=live_effects(model.effects, n_arms, model.optimism),
        scored_pulls=np.full(n_arms, -1, np.int64),
        fingerprints=learner.fingerprints.views(views.Fingerprints),
        inverse_floors=learner.inverse_floors,
        allowance=allowance._replace(rounds=rounds),
        passed=passed,
    )
    fast_path.refresh_scoring(whole := Packed(policy))
    return whole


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
        noise=float(posterior.arms.noise),
        between_arms=float(posterior.arms.between_arms),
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
