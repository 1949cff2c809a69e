"""A snapshot as an actor and a scorer store it. The names are part of their formats."""

from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor

from ksieb_torch.effects.layout import Wiring
from ksieb_torch.effects.snapshot import EffectsSnapshot, FrozenTable
from ksieb_torch.functional.families import ArmEvidence, RewardScale
from ksieb_torch.functional.kernels import Kernel
from ksieb_torch.history.winsoriser import Bounds
from ksieb_torch.models.snapshot import Snapshot
from ksieb_torch.positions.bias import PositionBias
from ksieb_torch.stack.design import Design
from ksieb_torch.stack.snapshot import FoldedCurves, Posterior, StackSnapshot

DESIGN = "design_centre", "design_stretch", "design_landmarks", "design_nystrom"
CURVES = "curves_lines", "curves_bends", "curves_landmarks"
STACK = "coefficients", "trust", *DESIGN, *CURVES
POSTERIOR = "solver", "doubt_noise", "doubt_apart", "doubt_totals"
POSITION_BIAS = "exposure_factor", "exposure_lift"
EFFECTS = (
    "effects_centre",
    "effects_inverse_scale",
    "effects_prior",
    "effects_noise",
    "effects_attenuation",
)
TABLE = "effects_keys", "effects_evidence"

Tensors = Mapping[str, Tensor]


def stack_tensors(stack: StackSnapshot) -> dict[str, Tensor]:
    return _named(STACK, (stack.coefficients, stack.curve_weight, *stack.design, *stack.curves))


def stack_from(
    tensors: Tensors,
    kernel: Kernel,
    scale: RewardScale,
    limits: tuple[float, float],
    bounds: Bounds,
) -> StackSnapshot:
    design = Design(*(tensors[name] for name in DESIGN))
    curves = FoldedCurves(*(tensors[name] for name in CURVES))
    coefficients, weight = tensors["coefficients"], tensors["trust"]
    return StackSnapshot(kernel, scale, limits, bounds, design, coefficients, curves, weight)


def effects_tensors(effects: EffectsSnapshot | None) -> dict[str, Tensor]:
    if effects is None:
        return {}
    assert isinstance(effects.table, FrozenTable)
    return _named((*EFFECTS, *TABLE), (*effects[1:-1], *effects.table))


def effects_from(tensors: Tensors, wiring: Wiring) -> EffectsSnapshot:
    centre, inverse_scale, prior, noise, attenuation = (tensors[name] for name in EFFECTS)
    table = FrozenTable(*(tensors[name] for name in TABLE))
    return EffectsSnapshot(wiring, centre, inverse_scale, prior, noise, attenuation, table)


def actor_tensors(snapshot: Snapshot) -> dict[str, Tensor]:
    assert snapshot.posterior
    centre, reach = snapshot.stack.bounds
    return {
        # The bounds' centre is made of users' own values, so only their ends are kept.
        "low": centre - reach,
        "high": centre + reach,
        **stack_tensors(snapshot.stack),
        **_named(POSTERIOR, (snapshot.posterior.solver, *snapshot.posterior.arms)),
        **_named(POSITION_BIAS, snapshot.position_bias or (centre[:0], centre[:0])),
        **effects_tensors(snapshot.effects),
    }


def actor_snapshot(
    tensors: Tensors,
    kernel: Kernel,
    scale: RewardScale,
    limits: tuple[float, float],
    *exploring: Any,
) -> Snapshot:
    """``exploring`` are the last fields of its :class:`Posterior`."""
    low, high = tensors["low"], tensors["high"]
    bounds = Bounds(((low + high) / 2).nan_to_num(0.0), (high - low) / 2)
    solver, *evidence = (tensors[name] for name in POSTERIOR)
    bias = PositionBias(*(tensors[name].clone() for name in POSITION_BIAS))
    return Snapshot(
        stack_from(tensors, kernel, scale, limits, bounds),
        bias if len(bias.factor) else None,
        Posterior(solver, ArmEvidence(*evidence), *exploring),
    )


def _named(names: Iterable[str], tensors: Iterable[Tensor]) -> dict[str, Tensor]:
    return dict(zip(names, tensors, strict=True))
