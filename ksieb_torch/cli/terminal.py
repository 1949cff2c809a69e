"""What the command prints. It is plain text: no name is ever read as markup or as a code."""

import json
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from ksieb_torch.plots.labels import literal
from ksieb_torch.report.answer import answer_lines, as_lines, cautions
from ksieb_torch.report.drivers import findings_first, of_closest
from ksieb_torch.report.findings import beyond_the_index, outcome, turned_reward
from ksieb_torch.report.remarks import on_arm, on_loading, on_near_copies
from ksieb_torch.report.summary import Summary, finite, has_answer, split_loadings
from ksieb_torch.report.words import bounds, named, number, plural, shared_warnings, whom

ARMS_SHOWN = 6
LOADINGS_SHOWN = 30
LOADING = "  {estimate:+z7.3f}  {lower:+z.3f} to {upper:+z.3f}  {mark}  {name}"
ESTIMATORS = {"ips": "IPS", "snips": "Self-normalised IPS", "doubly_robust": "Doubly robust"}


def say(lines: Iterable[str], *, aside: bool = False) -> None:
    """Print on standard output, or ``aside`` on standard error when the output is data."""
    for line in lines:
        print(literal(line), file=sys.stderr if aside else sys.stdout, flush=True)


def print_json(fields: dict[str, Any]) -> None:
    print(json.dumps(finite(fields), indent=2, allow_nan=False))


def shows_progress() -> bool:
    return sys.stderr.isatty()


def summary_lines(summary: Summary) -> Iterator[str]:
    if has_answer(summary):
        yield from ("", *answer_lines(summary))
    if not summary["features"]:
        return
    yield from (
        "",
        *as_lines([*outcome(summary), *turned_reward(summary), *beyond_the_index(summary)]),
    )
    yield from (loadings := list(_loading_lines(summary)))
    if has_answer(summary) and not loadings:
        return
    if warnings := shared_warnings(summary["diagnostics"]):
        yield from ("", "Warnings about the loadings")
        for arms, text in warnings:
            yield f"  {whom(arms, len(summary['arms']))}: {text}"


def caution_lines(summary: Summary) -> list[str]:
    found = cautions(summary) if has_answer(summary) else []
    return [f"Warning: {each.lead} {each.detail}" for each in found if each.caution]


def evaluation_lines(result: dict[str, Any]) -> Iterator[str]:
    yield ""
    yield f"{'Estimator':<21}{'Mean reward':>11}   {result['level']:.0%} interval"
    for key, name in ESTIMATORS.items():
        yield f"{name:<21}{number(result[key]['estimate']):>11}   {bounds(result[key])}"
    yield f"{'The log itself':<21}{number(result['logged_mean_reward']):>11}"
    yield ""
    yield (
        f"Effective sample size: {result['effective_sample_size']:,.0f} of "
        f"{plural(result['rows'], 'row')}. Largest weight: {number(result['max_weight'])}."
    )


def _loading_lines(summary: Summary) -> Iterator[str]:
    diagnostics = summary["diagnostics"]
    arms = findings_first(summary)
    arms = [arm for arm in arms if split_loadings(summary, arm, 1)[0] or of_closest(summary, arm)]
    if len(diagnostics) > ARMS_SHOWN:
        arms = [arm for arm in arms if diagnostics[arm]["identified"]]
    shown = arms[:ARMS_SHOWN]
    if any(split_loadings(summary, arm, 1)[0] for arm in shown):
        yield ""
        yield "Standardised loadings: each feature's part in the sum that an arm's reward follows."
        yield "* is clear of zero, allowing for the number of features."
        yield from on_near_copies(summary)
    for arm in shown:
        loadings, _ = split_loadings(summary, arm, LOADINGS_SHOWN // max(len(shown), 2))
        remarks = [plural(diagnostics[arm]["pulls"], "pull")]
        remarks += ["no direction found"] * (not diagnostics[arm]["identified"])
        if 0 < len(loadings) < len(summary["features"]):
            remarks.append(f"{len(loadings)} of {len(summary['features']):,} features")
        yield ""
        yield f"Arm {named([arm])} ({'; '.join(remarks)})"
        if closest := of_closest(summary, arm):
            yield f"  No loading is clear yet. {closest.lead}"
        if partial := on_arm(summary, arm):
            yield f"  {partial}"
        if loadings:
            yield "  loading      95% interval     feature"
        for name, value in loadings:
            mark = "*" if name in summary["clear_features"][arm] else " "
            remark = on_loading(summary, arm, name)
            yield LOADING.format(**value, mark=mark, name=name) + f"  ({remark})" * bool(remark)
    if unshown := arms[ARMS_SHOWN:]:
        yield from ("", f"The report also has the loadings of {named(unshown)}.")
    if (blank := [arm for arm in diagnostics if arm not in arms]) and (
        shown or not has_answer(summary)
    ):
        reason = "each could be almost anything, or the arm shows no direction"
        yield from ("", f"No loadings are shown for {named(blank)}: {reason}.")
