"""What a policy has learned, as plain data for ``summary.json``."""

import math
from dataclasses import asdict
from typing import Any

from torch import Tensor

from ksieb_torch.inference import IndexRegion
from ksieb_torch.inference.printed import direction_ellipsoid
from ksieb_torch.policy.ksiege import KSiege

LEVEL = 0.95

Summary = dict[str, Any]
Loadings = list[tuple[str, dict[str, float]]]


def describe(policy: KSiege, scale: Tensor | None = None) -> Summary:
    """The loadings and diagnostics. ``scale`` is what the preset's features were divided by."""
    standardized = policy.index_interval(LEVEL, standardized=True)
    own = policy.index_interval(LEVEL)
    if scale is not None:
        own = _in_own_units(own, scale.to(policy.device))
    diagnostics = {arm.name: asdict(arm) for arm in policy.diagnostics()}
    for fields in diagnostics.values():
        del fields["name"]
    return {
        "arms": policy.arm_names,
        "features": policy.feature_names,
        "level": LEVEL,
        "index": _by_name(policy, own),
        "standardized_index": _by_name(policy, standardized),
        "clear_features": _clear_features(policy),
        "diagnostics": diagnostics,
    }


def finite(data: Any) -> Any:
    """``data`` with ``None`` for each infinity and NaN, which JSON cannot hold."""
    if isinstance(data, dict):
        return {key: finite(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [finite(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data


def most_pulled(summary: Summary, most: int) -> list[str]:
    """The arms to show when there is no room for all; in their own order if there is."""
    arms = summary["arms"]
    if len(arms) <= most:
        return arms
    return sorted(arms, key=lambda arm: -summary["diagnostics"][arm]["pulls"])[:most]


def split_loadings(summary: Summary, arm: str, count: int) -> tuple[Loadings, Loadings]:
    """The ``count`` standardised loadings most worth showing, and the rest, each by size."""
    by_size = sorted(
        summary["standardized_index"][arm].items(), key=lambda item: -abs(item[1]["estimate"])
    )
    clear = summary["clear_features"][arm]
    first = set(list(dict.fromkeys([*clear, *(name for name, _ in by_size)]))[:count])
    return (
        [item for item in by_size if item[0] in first],
        [item for item in by_size if item[0] not in first],
    )


def _by_name(policy: KSiege, region: IndexRegion) -> dict[str, dict[str, dict[str, float]]]:
    rows = zip(region.estimate.tolist(), region.lower.tolist(), region.upper.tolist(), strict=True)
    return {
        arm: {
            feature: {"estimate": estimate, "lower": lower, "upper": upper}
            for feature, estimate, lower, upper in zip(policy.feature_names, *row, strict=True)
        }
        for arm, row in zip(policy.arm_names, rows, strict=True)
    }


def _clear_features(policy: KSiege) -> dict[str, list[str]]:
    """Those whose interval excludes zero even when widened for the number of features.

    At the plain level, one in twenty idle features would be named as a finding.
    """
    region = policy.index_interval(1 - (1 - LEVEL) / policy.n_features, standardized=True)
    clear = ((region.lower > 0) | (region.upper < 0)) & region.identified[:, None]
    order = region.estimate.abs().argsort(dim=1, descending=True, stable=True).tolist()
    names = policy.feature_names
    return {
        arm: [names[feature] for feature in features if is_clear[feature]]
        for arm, features, is_clear in zip(policy.arm_names, order, clear.tolist(), strict=True)
    }


def _in_own_units(region: IndexRegion, scale: Tensor) -> IndexRegion:
    """The preset's intervals come from the delta method, which carries over a change of units."""
    known = ((region.lower != -1) | (region.upper != 1)).any(-1)
    covariance = region.covariance / scale / scale[:, None]
    return direction_ellipsoid(region.estimate / scale, covariance, known, lambda *_: LEVEL)
