"""A snapshot as an actor and a scorer store it. The names are part of their formats."""

import warnings
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from ksieb_torch.effects.layout import Layout, Wiring
from ksieb_torch.effects.snapshot import EffectsSnapshot, FrozenTable
from ksieb_torch.functional.families import ArmEvidence, RewardScale
from ksieb_torch.functional.kernels import Kernel
from ksieb_torch.functional.layout import row_width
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


def check_effects_shapes(tensors: Tensors, layout: Layout) -> None:
    size = max(tensors["effects_keys"].numel(), 1)
    numbers = (layout.n_numbers,)
    shapes = numbers, numbers, (len(layout.terms), 2), (), (), (size,), (size, 2)
    _check_shapes(tensors, dict(zip((*EFFECTS, *TABLE), shapes, strict=True)))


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
    optimism: float,
    spread: float,
) -> Snapshot:
    low, high = tensors["low"], tensors["high"]
    bounds = Bounds(((low + high) / 2).nan_to_num(0.0), (high - low) / 2)
    solver, *evidence = (tensors[name] for name in POSTERIOR)
    bias = PositionBias(*(tensors[name].clone() for name in POSITION_BIAS))
    return Snapshot(
        stack_from(tensors, kernel, scale, limits, bounds),
        bias if len(bias.factor) else None,
        Posterior(solver, ArmEvidence(*evidence), optimism, spread),
    )


def mended(tensors: Tensors) -> dict[str, Tensor]:
    """Without the curves, not finite, that earlier releases could keep. Their bases serve alone."""
    lines, bends = (~tensors[name].isfinite().flatten(1).all(1) for name in CURVES[:2])
    sound = dict(tensors)
    if not (broken := lines & bends).any():
        return sound
    for name in ("trust", *CURVES[:2]):
        sound[name] = tensors[name].index_fill(0, broken.nonzero()[:, 0], 0.0)
    base = "coefficients", "trust", "solver", "doubt_noise", "doubt_apart"
    if not all(sound[name].isfinite().all() for name in base if name in sound):
        warnings.warn(
            "This was saved from a policy whose predictions were not finite, so it knows nothing. "
            "Load that policy, which mends it, and save this from it again.",
            stacklevel=2,
        )
        sound |= {name: torch.zeros_like(sound[name]) for name in base if name in sound}
    return sound


def check_actor_shapes(tensors: Tensors, d: int, n_arms: int) -> None:
    """Kernels trust the shapes, and these may come from a file."""
    surface = len(tensors["design_landmarks"])
    curve = tensors["curves_landmarks"].shape[-2:][0]
    size = row_width(d) + surface
    shapes = {
        **dict.fromkeys(("low", "high", "design_centre", "design_stretch"), (d,)),
        "design_landmarks": (surface, d),
        "design_nystrom": (surface, surface),
        "curves_lines": (n_arms, 4, row_width(d)),
        "curves_bends": (n_arms, 2, curve),
        "curves_landmarks": (n_arms, curve, 1),
        "coefficients": (n_arms, size - 1),
        "trust": (n_arms, 1),
        "solver": (n_arms, size, size),
        "doubt_noise": (),
        "doubt_apart": (),
        "doubt_totals": (2, n_arms),
        **dict.fromkeys(POSITION_BIAS, (tensors["exposure_factor"].numel(),)),
    }
    _check_shapes(tensors, shapes)


def _check_shapes(tensors: Tensors, shapes: Mapping[str, tuple[int, ...]]) -> None:
    for name, shape in shapes.items():
        dtype = torch.int64 if name == "effects_keys" else torch.float64
        if (tensors[name].shape, tensors[name].dtype) != (shape, dtype):
            raise ValueError(f"the shape or type of {name} does not fit its other tensors")


def _named(names: Iterable[str], tensors: Iterable[Tensor]) -> dict[str, Tensor]:
    return dict(zip(names, tensors, strict=True))
