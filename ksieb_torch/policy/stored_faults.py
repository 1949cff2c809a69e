"""Checking an actor's or a scorer's tensors. Kernels trust them, and they may come from a file."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor

from ksieb_torch.effects.layout import Layout
from ksieb_torch.effects.table import BLANK_KEY
from ksieb_torch.functional.families import FAMILIES
from ksieb_torch.functional.layout import row_width
from ksieb_torch.nn.faults import Invariants, broken, value_faults
from ksieb_torch.policy.stored import CURVES, EFFECTS, POSITION_BIAS, TABLE, Tensors

Shapes = dict[str, tuple[int, ...]]

UNBOUNDED = "low", "high", "bounds_reach", "numbers"
RANGES = {
    "trust": (0.0, 1.0),
    **dict.fromkeys(
        ("bounds_reach", "design_stretch", "doubt_noise", "doubt_apart", "exposure_factor"),
        (0.0, math.inf),
    ),
    **dict.fromkeys(EFFECTS[1:2] + EFFECTS[3:], (0.0, math.inf)),
}


@contextmanager
def as_damage() -> Iterator[None]:
    """Parts that are missing, or are not what they should be, raise a ``ValueError``."""
    try:
        yield
    except KeyError as missing:
        raise ValueError(f"it lacks {missing.args[0]}") from None
    except (AttributeError, IndexError, TypeError) as error:
        raise ValueError(str(error)) from None


def stack_shapes(tensors: Tensors, d: int, n_arms: int) -> Shapes:
    surface = len(tensors["design_landmarks"])
    curve = tensors["curves_landmarks"].shape[-2:][0]
    return {
        **dict.fromkeys(("design_centre", "design_stretch"), (d,)),
        "design_landmarks": (surface, d),
        "design_nystrom": (surface, surface),
        "curves_lines": (n_arms, 4, row_width(d)),
        "curves_bends": (n_arms, 2, curve),
        "curves_landmarks": (n_arms, curve, 1),
        "coefficients": (n_arms, row_width(d) + surface - 1),
        "trust": (n_arms, 1),
    }


def effects_shapes(tensors: Tensors, n_numbers: int, n_terms: int) -> Shapes:
    size = max(tensors["effects_keys"].numel(), 1)
    shapes = (n_numbers,), (n_numbers,), (n_terms, 2), (), (), (size,), (size, 2)
    return dict(zip((*EFFECTS, *TABLE), shapes, strict=True))


def actor_shapes(tensors: Tensors, d: int, n_arms: int, layout: Layout | None) -> Shapes:
    size = row_width(d) + len(tensors["design_landmarks"])
    return {
        **stack_shapes(tensors, d, n_arms),
        **dict.fromkeys(("low", "high"), (d,)),
        "solver": (n_arms, size, size),
        "doubt_noise": (),
        "doubt_apart": (),
        "doubt_totals": (2, n_arms),
        **dict.fromkeys(POSITION_BIAS, (tensors["exposure_factor"].numel(),)),
        **(effects_shapes(tensors, layout.n_numbers, len(layout.terms)) if layout else {}),
    }


def scorer_shapes(tensors: Tensors) -> Shapes:
    d = len(tensors["bounds_centre"])
    shapes = stack_shapes(tensors, d, len(tensors["trust"]))
    if "effects_keys" in tensors:
        n_terms = int(tensors["wiring_term"].max()) + 1
        shapes |= effects_shapes(tensors, len(tensors["effects_centre"]), n_terms)
    return shapes | {"bounds_centre": (d,), "bounds_reach": (d,), "numbers": (7,)}


def sound(tensors: Tensors, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Tensor]:
    """The tensors, mended if need be; or a ``ValueError`` that names the first fault."""
    for name, shape in shapes.items():
        dtype = torch.int64 if name == "effects_keys" else torch.float64
        if (tensors[name].shape, tensors[name].dtype) != (shape, dtype):
            raise ValueError(f"the shape or type of {name} does not fit its other tensors")
    if tensors["trust"].is_meta:
        return dict(tensors)
    mended = _mended(tensors)
    for fault in _faults({name: mended[name] for name in shapes}):
        raise ValueError(fault)
    return mended


def scale_invariants(
    origin: float, span: float, low: float, high: float, *limits: float
) -> Invariants:
    yield "the rewards' origin is finite", math.isfinite(origin)
    yield "the rewards' span is above 0", 0 < span < math.inf
    yield "the rewards' bounds are in order", low <= high and low < math.inf and high > -math.inf
    least, most = limits
    yield "the curves' limits are in order", -math.inf < least <= most < math.inf


def _faults(tensors: Tensors) -> Iterator[str]:
    for name, tensor in tensors.items():
        yield from value_faults(name, tensor, unbounded=name in UNBOUNDED)
    yield from broken(_invariants(tensors))


def _invariants(tensors: Tensors) -> Invariants:
    for name, (least, most) in RANGES.items():
        if name in tensors:
            tensor = tensors[name]
            yield f"{name} is from {least:g} to {most:g}", (least <= tensor) & (tensor <= most)
    if "low" in tensors:
        low, high = tensors["low"], tensors["high"]
        yield "low is at most high", (low <= high) & (low < math.inf) & (high > -math.inf)
        yield "doubt_totals counts rows", tensors["doubt_totals"][0] >= 0
    if "numbers" in tensors:
        family, *scale = tensors["numbers"].tolist()
        yield "the rewards' family is known", family in range(len(FAMILIES))
        yield from scale_invariants(*scale)
    if "effects_keys" in tensors:
        keys, evidence = (tensors[name] for name in TABLE)
        yield "effects_keys begin with the blank", (keys[0] == BLANK_KEY) & (evidence[0] == 0)
        yield "effects_keys are in order", keys[:-1] <= keys[1:]
        yield "the effects' precisions are at least 0", evidence[:, 0] >= 0
        yield "the effects' variances are above 0", tensors["effects_prior"][:, 1] > 0


def _mended(tensors: Tensors) -> dict[str, Tensor]:
    """Without the curves, not finite, that earlier releases could keep. Their bases serve alone."""
    lines, bends = (~tensors[name].isfinite().flatten(1).all(1) for name in CURVES[:2])
    mended = dict(tensors)
    if not (failed := lines & bends).any():
        return mended
    for name in ("trust", *CURVES[:2]):
        mended[name] = tensors[name].index_fill(0, failed.nonzero()[:, 0], 0.0)
    base = "coefficients", "trust", "solver", "doubt_noise", "doubt_apart"
    if not all(mended[name].isfinite().all() for name in base if name in mended):
        warnings.warn(
            "This was saved from a policy whose predictions were not finite, so it knows nothing. "
            "Load that policy, which mends it, and save this from it again.",
            stacklevel=2,
        )
        mended |= {name: torch.zeros_like(mended[name]) for name in base if name in mended}
    return mended
