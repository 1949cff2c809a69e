"""From format version 1 to version 2.

This spells out both layouts, which must stay as they are whatever becomes of the components. In
version 1 every row was centred on the first one, and every reward was fitted by least squares.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

PAGE = 32
SURFACE_LANDMARKS = 128


def policy(settings: dict[str, Any], state: dict[str, Tensor]) -> None:
    settings["options"] = settings["options"] | {"explorer": "epsilon_greedy"}
    names = settings["feature_names"]
    settings["named"] = names != [f"x{i}" for i in range(len(names))]
    # The sums of the users' weights, and of their squares, which were all 1.
    ledger = state["_model.ledger.sums"]
    state["_model.ledger.sums"] = torch.cat([ledger, ledger[:, :1], ledger[:, :1]], 1)
    if settings["kind"] == "paper":
        x_and_y, weight, arm = state["_model.log.pool"].tensor_split([-2, -1], 1)
        rounds = torch.arange(len(arm), dtype=arm.dtype, device=arm.device)[:, None]
        rows = pad(x_and_y, (1, 0), value=1.0)
        state["_model.log.pool"] = _records(rows, weight, rounds, arm)
        return

    settings["options"]["reward"] = "auto"
    keys = [key for key in state if key.startswith("_model.")]
    model = _Required({key.removeprefix("_model."): state.pop(key) for key in keys})
    origin, sums = model.take("gram.origin"), model.take("gram.sums")
    _held_rows(model, origin)
    _rewards(model, sums, origin)
    _regressions(model, sums, origin)
    _curves(model, origin)
    _no_slates(model, origin)

    rounds, half_life = model.take("gram.rounds"), settings["options"]["half_life"]
    model["aging.ticks"] = rounds // math.ceil(half_life / 8) if half_life else 0 * rounds
    model["next_refit"] = model["next_trial"] = model.take("next_restandardise")
    model["last_look"] = model["held.total"] = rounds
    model["envelope.centre"] = origin[1:-1]
    model["envelope.reach"] = torch.full_like(origin[1:-1], math.inf)
    model["envelope.beyond"] = torch.zeros_like(origin[1:-1])
    model["guard.deviance"] = sums.new_zeros(len(sums))
    state.update({f"_model.{key}": tensor for key, tensor in model.items()})


def scorer(
    origin: Tensor,
    lines: Tensor,
    bends: Tensor,
    landmarks: Tensor,
    linear: Tensor,
    trust: Tensor,
    limits: Tensor,
) -> dict[str, Tensor]:
    centre = origin[1:-1]
    real = 0.0, float(origin[-1]), 1.0, -math.inf, math.inf
    return {
        "numbers": origin.new_tensor([*real, *limits.tolist()]),
        "coefficients": linear[:, :-1],
        "trust": trust,
        "bounds_centre": centre,
        "bounds_reach": torch.full_like(centre, math.inf),
        "design_centre": centre,
        "design_stretch": 0 * centre,
        "design_landmarks": centre.new_zeros(0, len(centre)),
        "design_nystrom": centre.new_zeros(0, 0),
        "curves_lines": _uncentred(lines, origin),
        "curves_bends": bends,
        "curves_landmarks": landmarks,
    }


class _Required(dict[str, Tensor]):
    def __missing__(self, key: str) -> Tensor:
        raise KeyError(f"_model.{key}")

    def take(self, key: str) -> Tensor:
        tensor = self[key]
        del self[key]
        return tensor


def _held_rows(model: _Required, origin: Tensor) -> None:
    rows, root_weight, rounds = model["held.pool"].tensor_split([-2, -1], 1)
    arms = torch.zeros_like(rounds)
    pages, counts = model["held.pages"].tolist(), model["held.seen"].tolist()
    for arm, (own, seen) in enumerate(zip(pages, counts, strict=True)):
        arms.view(-1, PAGE)[own[: -(-seen // PAGE)]] = arm
    rows = rows + origin * rows[:, :1]  # Slots that were never written stay zero.
    model["held.pool"] = _records(rows, root_weight.square(), rounds, arms)


def _records(rows: Tensor, weight: Tensor, rounds: Tensor, arm: Tensor) -> Tensor:
    """No row was given a weight, and each was shown first."""
    return torch.cat([rows, weight, rounds, arm, torch.ones_like(arm), 0 * arm], 1)


def _no_slates(model: _Required, origin: Tensor) -> None:
    new, d = origin.new_zeros, len(origin) - 2
    blanks = {"factor": new(0), "lift": new(0), "origin": new(d), "mass": new(())}
    blanks |= {"own": new(0, d + 3, d + 3), "cross": new(0, 2, d + 5), "wait": new(()) + 64}
    blanks |= {"used": new(0, 2), "counted": new(())}
    model.update({f"positions.{key}": blank for key, blank in blanks.items()})


def _rewards(model: _Required, sums: Tensor, origin: Tensor) -> None:
    """Two values are recognised, and the first update then changes the family."""
    (rows, total, squares), (low, high) = (
        model["rewards.sums"].tolist(),
        model["rewards.range"].tolist(),
    )
    # The sum of (r - low)·(high - r) is zero only if no reward lies between the two.
    between = (low + high) * total - squares - rows * low * high
    values = 0 if not rows else 1 if low == high else 2 if between <= 1e-10 * squares else 3
    model["rewards.sums"] = sums[:, [0, 0, -1], [0, -1, -1]]
    model["rewards.range"] = model["rewards.range"] + model["rewards.origin"]
    model["rewards.values"] = origin.new_tensor(float(values))
    model["rewards.family"] = origin.new_zeros(())


def _regressions(model: _Required, sums: Tensor, origin: Tensor) -> None:
    """The linear fit goes on under its old ridge until the next refit. The surface is asleep."""
    (n_arms, width), new = sums.shape[:2], origin.new_zeros
    for name, n_landmarks in (("linear", 0), ("surface", SURFACE_LANDMARKS)):
        size = width + n_landmarks
        blanks = {"centre": new(width - 2), "stretch": new(width - 2), "mu": new(size - 1)}
        blanks |= {
            "landmarks": new(n_landmarks, width - 2),
            "nystrom": new(n_landmarks, n_landmarks),
        }
        blanks |= {"shift": new(size), "scale": new(size), "own": new(3), "shared": new(3)}
        blanks |= {"noise": new(()), "awake": new(())}
        model.update({f"{name}.{key}": blank for key, blank in blanks.items()})
    model["surface.prior"], model["surface.coefficients"] = new(size, size), new(n_arms, size - 1)
    model["surface.gram"] = model["surface.solver.matrix"] = new(0, size, size)
    model["surface.solver.jitter"] = new(0, 1)

    mean, scale = _moments(model["featurizer.sums"])
    spread, slopes = model.take("linear.reward_scale"), 1 / (width - 2)
    model["linear.awake"] = model["linear.noise"] = origin.new_ones(())
    model["linear.centre"], model["linear.gram"] = origin[1:-1], sums
    model["linear.shift"] = pad(mean, (1, 1))
    model["linear.scale"] = torch.cat([pad(scale, (1, 0), value=1.0), spread[None]])
    model["linear.own"] = origin.new_tensor([1.0, slopes, 1.0])
    model["linear.shared"] = origin.new_tensor([4.0, 0.1 * slopes, 0.1])
    model["linear.coefficients"] = -model["linear.solver.matrix"][:, -1, :-1]


def _curves(model: _Required, origin: Tensor) -> None:
    anchor = model["head.anchor"]
    model["head.anchor"] = _uncentred(anchor, origin)
    model["head.anchored"] = (anchor[:, 0, 0] != 0).to(torch.int64)
    scale, seen = _moments(model["featurizer.sums"])[1], (anchor[:, 1:-1, 1:-1] != 0).any(1)
    model["head.feature_scale"] = scale * seen
    for derived in ("lines", "bends", "selector"):
        model.take(f"head.{derived}")
    for constant in ("stretch", "landmarks", "nystrom", "slope_map"):
        model.take(f"head.basis_{constant}")


def _uncentred(maps: Tensor, origin: Tensor) -> Tensor:
    """Linear maps of ``[1, x - origin, y]``, as maps of ``[1, x, y]``."""
    return torch.cat([maps[..., :1] - maps[..., 1:-1] @ origin[1:-1, None], maps[..., 1:]], -1)


def _moments(sums: Tensor) -> tuple[Tensor, Tensor]:
    averages = sums / sums[0, 0].clamp(min=1e-300)
    mean, second = averages[0, 1:], averages.diagonal()[1:]
    variance = second - mean.square()
    return mean, torch.where(variance > 1e-11 * second, variance, 0.0).sqrt()
