"""What a policy has learned, as plain data for ``summary.json``."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from torch import Tensor

from ksieb_torch.inference import IndexRegion
from ksieb_torch.inference.printed import direction_ellipsoid
from ksieb_torch.policy.ksiege import KSiege
from ksieb_torch.report.groups import Array, Group, groups_of
from ksieb_torch.report.joint import Direction, joint_sign
from ksieb_torch.report.trends import closest, trends, usual_rows

LEVEL = 0.95
WIDEST_TELLING = 1.5
"""Of the 2 that a loading can span. A wider interval rules out next to nothing."""

Summary = dict[str, Any]
Loadings = list[tuple[str, dict[str, float]]]

# What the fields of a log's answer would have been in a summary that lacks them.
_LATER_OF_ARM: Summary = dict.fromkeys(("relative_lift", "subgroup"))
_LATER_OF_ANSWER: Summary = {
    **dict.fromkeys(("reward", "time", "timeline")),
    **dict.fromkeys(("is_rate", "minimize", "anytime", "withheld"), False),
    **dict.fromkeys(("moved_by_arm", "guardrails", "guardrail_rates"), ()),
}


def describe(policy: KSiege, scale: Tensor | None = None, text: Sequence[Group] = ()) -> Summary:
    """The loadings and diagnostics.

    ``scale`` is what the preset's features were divided by, and ``text`` holds the text columns.
    """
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
        **_relations(policy, text, diagnostics),
    }


def without_features(learned: Summary) -> Summary:
    """What ``describe`` gave for a policy whose one feature is a constant, less that feature."""
    arms = learned["arms"]
    blank: Summary = {
        name: {arm: {} for arm in arms} for name in ("index", "standardized_index", "trends")
    }
    closest = {arm: {"features": [], "share": 0.0} for arm in arms}
    diagnostics = {arm: found | {"warnings": []} for arm, found in learned["diagnostics"].items()}
    return (
        learned | blank | {"features": [], "closest_features": closest, "diagnostics": diagnostics}
    )


def has_answer(summary: Summary) -> bool:
    """Whether it is of a log, and from a release that compares the arms."""
    return "arm_values" in summary


def brought_up_to_date(summary: Summary, policy: KSiege, text: Sequence[Group] = ()) -> Summary:
    """An older summary keeps its own numbers, and gets the fields that it lacks from the policy."""
    if has_answer(summary):
        values = {arm: _LATER_OF_ARM | value for arm, value in summary["arm_values"].items()}
        summary = _LATER_OF_ANSWER | summary | {"arm_values": values}
    if "feature_groups" in summary:
        return summary
    now = {arm.name: asdict(arm) for arm in policy.diagnostics()}
    diagnostics = {arm: now[arm] | fields for arm, fields in summary["diagnostics"].items()}
    return summary | finite({"diagnostics": diagnostics, **_relations(policy, text, diagnostics)})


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
    """The ``count`` standardised loadings most worth showing, and the rest, each by size.

    One whose interval spans most of what a loading can be says nothing, and is in neither.
    """
    loadings = summary["standardized_index"][arm].items()
    known = [item for item in loadings if item[1]["upper"] - item[1]["lower"] < WIDEST_TELLING]
    by_size = sorted(known, key=lambda item: -abs(item[1]["estimate"]))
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
    region = policy.index_interval(_strict_level(policy), standardized=True)
    clear = ((region.lower > 0) | (region.upper < 0)) & region.identified[:, None]
    order = region.estimate.abs().argsort(dim=1, descending=True, stable=True).tolist()
    names = policy.feature_names
    return {
        arm: [names[feature] for feature in features if is_clear[feature]]
        for arm, features, is_clear in zip(policy.arm_names, order, clear.tolist(), strict=True)
    }


def _strict_level(policy: KSiege) -> float:
    return 1 - (1 - LEVEL) / policy.n_features


def _relations(policy: KSiege, text: Sequence[Group], diagnostics: Summary) -> Summary:
    """Which features go together, and how each arm's reward goes with them."""
    arms, names = policy.arm_names, policy.feature_names
    x, predicted = usual_rows(policy)
    groups = groups_of(x, text)
    by_arm = zip(arms, trends(x, predicted, groups).tolist(), strict=True)
    return {
        "feature_groups": [
            group._asdict() | {"features": [names[each] for each in group.features]}
            for group in groups
        ],
        "clear_groups": _clear_groups(policy, groups, x, diagnostics),
        "trends": {arm: dict(zip(names, row, strict=True)) for arm, row in by_arm},
        "closest_features": {
            arm: {"features": [names[each] for each in features], "share": share}
            for arm, (features, share) in zip(arms, closest(x, predicted, groups), strict=True)
        },
    }


def _clear_groups(
    policy: KSiege, groups: list[Group], x: Array, diagnostics: Summary
) -> dict[str, list[dict[str, int]]]:
    found: dict[str, list[dict[str, int]]] = {arm: [] for arm in policy.arm_names}
    if not groups:
        return found
    level, centred = _strict_level(policy), x - x.mean(0)
    region, spread = policy.index_interval(level, standardized=True), centred.T @ centred / len(x)
    parts = region.estimate, region.covariance, region.lower, region.upper
    for number in np.flatnonzero(region.identified.numpy(force=True)):
        arm = policy.arm_names[number]
        estimate, covariance, lower, upper = (part[number].numpy(force=True) for part in parts)
        spare_rows = diagnostics[arm]["effective_sample_size"] - policy.n_features
        direction = Direction(estimate, covariance, lower, upper, spare_rows)
        for place, group in enumerate(groups):
            if (sign := joint_sign(group, direction, spread, level)) is not None:
                found[arm].append({"group": place, "sign": sign})
    return found


def _in_own_units(region: IndexRegion, scale: Tensor) -> IndexRegion:
    """The preset's intervals come from the delta method, which carries over a change of units."""
    known = ((region.lower != -1) | (region.upper != 1)).any(-1)
    covariance = region.covariance / scale / scale[:, None]
    return direction_ellipsoid(region.estimate / scale, covariance, known, lambda *_: LEVEL)
