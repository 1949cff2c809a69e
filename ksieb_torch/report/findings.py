"""What a run shows, in sentences that claim no more than its intervals and warnings allow.

- A feature is a driver only if it is among the arm's ``clear_features``, or its group is clear or
  has a clear member.
- Near copies, which all correlate at 0.9 or more in size, are named together. Their direction is
  that of their joint loading or, if that is unclear, of their trend.
- A text column's levels are named together, each against its most common level.
- An arm "pays more" with a feature only if its link's band shows a rise, and neither band nor curve
  a real fall. Otherwise, or where a loading and its trend disagree, it "depends on" the feature.
- An arm with a direction and no driver is described by its ``closest_features``, if they explain
  half of its predictions. That is worded as a fact about the predictions.
- A claim is marked as a hint if the arm has a warning, or if its index explains less than four
  fifths of what the whole prediction does. A surface in use has a finding of its own.
- The features are never said to tell little in a run that was right in 90% of rounds, or clearly
  beat the best single arm.
- Personalising beats the best single arm only if that gain's interval excludes zero, and there is
  no warning.
"""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ksieb_torch.report.drivers import drivers, findings_first, of_clear, of_closest
from ksieb_torch.report.measure import Measure
from ksieb_torch.report.remarks import is_partial
from ksieb_torch.report.summary import Summary, has_answer
from ksieb_torch.report.words import Finding, bounds, named, number, plural

if TYPE_CHECKING:
    from ksieb_torch.plots.links import LinkPlot

ARMS_TOLD = 4
RIPPLE = 0.1
HUMP = 0.25
NEARLY_ALWAYS = 0.9


def findings(summary: Summary, rising: Collection[str]) -> list[Finding]:
    """``rising`` names the arms whose reward is seen to rise along their index."""
    return [
        *outcome(summary),
        *turned_reward(summary),
        *_drivers(summary, rising),
        *beyond_the_index(summary),
        *_cautions(summary),
    ]


def rises(link: "LinkPlot") -> bool:
    """Whether the band shows a rise and no fall, leaving out the tails of real rewards."""
    if not len(link.index):
        return False
    low, high = np.quantile(link.index, [0.05, 0.95])
    middle = (link.grid >= low) & (link.grid <= high)
    # A band for chances opens to both ends where rows thin out, and so can hide a hump.
    curve = link.estimate[middle]
    if (np.maximum.accumulate(curve) - curve).max(initial=0.0) > HUMP * np.ptp(link.estimate):
        return False
    # An arm that is nearly always right has all its misses in a tail, so chances are read whole.
    inside = middle | link.two_valued
    lower, upper = link.lower[inside], link.upper[inside]
    if len(lower) < 2:
        return False
    # A smooth curve ripples where the reward is level, so a fall must be more than a ripple.
    fall = (np.maximum.accumulate(lower) - upper).max()
    rise = (lower - np.minimum.accumulate(upper)).max()
    return bool(rise > 0 and fall <= RIPPLE * rise)


def outcome(summary: Summary) -> list[Finding]:
    """How much was earned, and against what."""
    told = {"run": _of_table, "simulate": _of_simulation, "fit": _of_log}[summary["command"]]
    return told(summary)


def turned_reward(summary: Summary) -> list[Finding]:
    if not summary.get("minimize"):
        return []
    name = Measure.of(summary).name
    detail = f"In its loadings and links, an arm that pays more has less of {name}."
    return [Finding(f"The policy's reward is minus {name}.", detail)]


def _of_table(summary: Summary) -> list[Finding]:
    best = summary["best_arm"]
    return [
        Finding(
            f"The bandit chose the right {named([summary['label']])} in "
            f"{summary['mean_reward']:.1%} of {plural(summary['rounds'], 'round')}, and in "
            f"{summary['recent_mean_reward']:.1%} of the last quarter.",
            f"That is a mean reward of {number(summary['mean_reward'])}. "
            f"Always choosing {named([best['name']])}, the best single arm in hindsight, would "
            f"have been right in {best['estimate']:.1%} of the rounds.",
        )
    ]


def _of_simulation(summary: Summary) -> list[Finding]:
    best, angles = summary["best_arm"], summary["index_error_degrees"]
    return [
        Finding(
            f"The bandit earned a mean reward of {number(summary['mean_reward'])} in "
            f"{plural(summary['rounds'], 'round')}.",
            f"Always pulling {named([best['name']])}, the best single arm in hindsight, would "
            f"have earned {number(best['estimate'])}. The total regret, against the best arm of "
            f"each round, was {number(summary['regret'])}.",
        ),
        Finding(
            f"The estimated directions are at most {max(angles.values()):.1f}° from the true ones.",
            "The truth is known here because the data are simulated.",
        ),
    ]


def _of_log(summary: Summary) -> list[Finding]:
    if has_answer(summary):
        return [_of_personalising(summary)]
    best, learner, logged = summary["best_arm"], summary["progressive_ips"], summary["mean_reward"]
    scored = (
        f"Scored on each row before it learned from it, it earns an estimated "
        f"{number(learner['estimate'])} (95% interval {bounds(learner)})."
    )
    earned = (
        f"The log's {plural(summary['rounds'], 'decision')} earned a mean reward of "
        f"{number(logged)}."
    )
    return [
        Finding(
            earned,
            "Other ways of choosing are estimated from it by inverse propensity scoring (IPS).",
        ),
        _against_log("the learning policy", learner, logged, scored),
        _against_log(
            f"always pulling {named([best['name']])}",
            best,
            logged,
            f"It has the highest estimate of any single arm, {number(best['estimate'])}. Picking "
            f"the highest of {len(summary['arms']):,} flatters it, and its 95% interval is widened "
            f"for that: {bounds(best)}.",
        ),
    ]


def _of_personalising(summary: Summary) -> Finding:
    """Beating the log is no feat where one arm is best for all, so the rival is the best arm."""
    best, learner, measure = summary["best_arm"], summary["progressive_ips"], Measure.of(summary)
    always, gap = f"always choosing {named([best['name']])}", learner.get("over_best_arm")
    detail = (
        f"For a policy that learns to choose by the features, scored on each row before it learned "
        f"from it, {measure.mean} is {measure.value(learner['estimate'])}. It is "
        f"{measure.value(best['estimate'])} for {always}, and was "
        f"{measure.value(summary['mean_reward'])} in the log."
    )
    is_warned = bool(learner["warnings"] or best["warnings"] or summary["withheld"])
    lead = f"Personalising is not seen to beat {always}."
    if gap is None:
        lead = f"Personalising was not tested against {always}; fit the log again for that."
    elif not is_warned and measure.way(gap) > 0:
        lead = f"Personalising beats {always} by {measure.amount(gap)}."
    else:
        detail += (
            f" The difference from that arm is {measure.lift(gap)}, the cost of learning included."
        )
    return Finding(lead, " ".join([detail, *learner["warnings"]]), is_warned)


def _against_log(subject: str, value: Mapping[str, Any], logged: float, detail: str) -> Finding:
    gain = value["gain"]
    lead = f"The log cannot tell whether {subject} would have done better or worse."
    if not value["warnings"] and None not in gain.values() and gain["lower"] * gain["upper"] > 0:
        verdict = "more" if value["estimate"] > logged else "less"
        lead = f"{subject[0].upper()}{subject[1:]} would have earned {verdict} than the log did."
    return Finding(lead, " ".join([detail, *value["warnings"]]), bool(value["warnings"]))


def _drivers(summary: Summary, rising: Collection[str]) -> list[Finding]:
    diagnostics = summary["diagnostics"]
    telling = [arm for arm in findings_first(summary) if drivers(summary, arm)]
    found = [of_clear(summary, arm, arm in rising) for arm in telling[:ARMS_TOLD]]
    if untold := telling[ARMS_TOLD:]:
        lead = f"Features also stand out for {plural(len(untold), 'other arm')}."
        found.append(Finding(lead, f"See the loadings of {named(untold)} below."))
    vague = []
    for arm in (arm for arm in diagnostics if diagnostics[arm]["identified"]):
        if arm in telling:
            continue
        if len(found) < ARMS_TOLD and (closest := of_closest(summary, arm)):
            found.append(closest)
        else:
            vague.append(arm)
    if vague:
        found.append(
            Finding(
                f"No single loading is clear of zero for {_some(vague, summary)}.",
                "The reward follows the features together, but the data cannot yet say which.",
            )
        )
    if blank := [arm for arm in diagnostics if not diagnostics[arm]["identified"]]:
        lead = f"The data do not show what drives {_some(blank, summary)}."
        found.append(Finding(lead, _why_blank(summary, blank)))
    return found


def _why_blank(summary: Summary, blank: list[str]) -> str:
    """The features are doubted only where nothing else on the page speaks for them."""
    diagnostics, is_table = summary["diagnostics"], summary["command"] == "run"
    if is_table and summary["mean_reward"] >= NEARLY_ALWAYS:
        return "Nearly every choice was right, which leaves few misses to show a direction."
    if is_table and _beats_best_arm(summary):
        return (
            "The features do help, since the bandit beat the best single arm. A direction may "
            "need more rows, or the reward may follow more than one."
        )
    if any(diagnostics[arm]["surface"] for arm in blank):
        return "More rows may show it, or the reward may follow more than one direction."
    if summary["command"] == "simulate":
        return "More rounds may show it."
    about = "the reward" if len(blank) == len(diagnostics) else "the reward there"
    return f"More rows may show it, or the features may tell little about {about}."


def _beats_best_arm(summary: Summary) -> bool:
    """By three standard errors, over the whole run or its last quarter."""
    best, rounds = summary["best_arm"]["estimate"], summary["rounds"]
    error = (max(best * (1 - best), 0) / rounds) ** 0.5
    gains = summary["mean_reward"] - best, (summary["recent_mean_reward"] - best) / 2
    return max(gains) > 3 * error


def beyond_the_index(summary: Summary) -> list[Finding]:
    """Where the loadings and links are not all that the policy goes by."""
    diagnostics = summary["diagnostics"]
    partial = [arm for arm in diagnostics if is_partial(summary, arm)]
    whom = _some(partial, summary, whole="every arm")
    less = f"The index explains clearly less than the whole prediction for {whom}." * bool(partial)
    scope = "The loadings and links describe the index alone."
    if any(found["surface"] for found in diagnostics.values()):
        lead = "The policy also uses a surface, beyond each arm's one direction."
        return [Finding(lead, f"{scope} {less}".strip())]
    return [Finding(less, scope)] if partial else []


def _cautions(summary: Summary) -> list[Finding]:
    found = []
    if warned := [arm for arm, fields in summary["diagnostics"].items() if fields["warnings"]]:
        lead = f"The diagnostics warn about {_some(warned, summary, whole='every arm')}."
        found.append(Finding(lead, "Read the warnings before you rely on the intervals.", True))
    if summary["interrupted"]:
        lead = "The run was stopped before its end."
        found.append(Finding(lead, "This page covers the rounds played until then.", caution=True))
    return found


def _some(arms: list[str], summary: Summary, whole: str = "any arm") -> str:
    total = len(summary["arms"])
    if len(arms) == total:
        return whole
    if len(arms) > ARMS_TOLD:
        return f"{len(arms):,} of the {total:,} arms"
    return f"{'arm' if len(arms) == 1 else 'arms'} {named(arms)}"
