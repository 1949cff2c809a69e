"""What a reader must know beside a loading or an arm, on the page and in the terminal."""

from typing import Any

from ksieb_torch.report.summary import Summary
from ksieb_torch.report.words import named, plural

PLAIN_TREND = 0.05
CLEARLY_LESS = 0.8
"""An index is only part of the story below this share of what the whole prediction explains."""
LEAST_GAP = 0.02


def group_of(summary: Summary, feature: str) -> dict[str, Any] | None:
    return next((each for each in summary["feature_groups"] if feature in each["features"]), None)


def against_trend(summary: Summary, arm: str, feature: str, sign: float) -> bool:
    """Whether the arm pays more at the other end of the feature than ``sign`` suggests."""
    trend = summary["trends"][arm][feature]
    return sign * trend < 0 and abs(trend) > PLAIN_TREND


def on_loading(summary: Summary, arm: str, feature: str) -> str:
    """Why an interval that excludes zero has no star, or a loading is not to be read alone."""
    value, group = summary["standardized_index"][arm][feature], group_of(summary, feature)
    excludes_zero = value["lower"] > 0 or value["upper"] < 0
    if not summary["diagnostics"][arm]["identified"]:
        return "not clear: the arm shows no direction" * excludes_zero
    remarks = []
    if excludes_zero and feature not in summary["clear_features"][arm]:
        remarks.append(f"may be chance, among {plural(len(summary['features']), 'feature')}")
    if group and group["column"] is None:
        others = [name for name in group["features"] if name != feature]
        remarks.append(f"read together with {named(others, most=1)}")
    elif excludes_zero and against_trend(summary, arm, feature, value["estimate"]):
        remarks.append("taken alone, it goes the other way")
    return "; ".join(remarks)


def on_near_copies(summary: Summary, most: int = 3) -> list[str]:
    alike = [each["features"] for each in summary["feature_groups"] if each["column"] is None]
    lines = [
        f"{named(features)} move together, so one's loading can offset another's."
        for features in alike[:most]
    ]
    return lines + [f"So do {plural(len(alike) - most, 'more set')}."] * (len(alike) > most)


def is_partial(summary: Summary, arm: str) -> bool:
    """Whether the arm's index explains clearly less than the policy's whole prediction."""
    found = summary["diagnostics"][arm]
    whole, index = found["explained"], found["explained_by_index"]
    return found["identified"] and index < min(CLEARLY_LESS * whole, whole - LEAST_GAP)


def on_arm(summary: Summary, arm: str) -> str:
    if not is_partial(summary, arm):
        return ""
    found = summary["diagnostics"][arm]
    return (
        f"Its index explains {found['explained_by_index']:.0%} of the variance of its reward and "
        f"the whole prediction {found['explained']:.0%}, so the loadings and link tell only a part."
    )
