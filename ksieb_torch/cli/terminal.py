"""What the command prints. It is plain text: no name is ever read as markup or as a code."""

import json
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from ksieb_torch.report.findings import outcome
from ksieb_torch.report.summary import Summary, finite, ranked_loadings
from ksieb_torch.report.words import bounds, literal, named, number, plural, shared_warnings, whom

ARMS_SHOWN = 6
LOADINGS_SHOWN = 24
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
    yield ""
    yield f"Mean reward: {number(summary['mean_reward'])}"
    for finding in outcome(summary):
        yield from (finding.lead, f"  {finding.detail}")
    yield from _loading_lines(summary)
    if warnings := shared_warnings(summary["diagnostics"]):
        yield from ("", "Warnings")
        for arms, text in warnings:
            yield f"  {whom(arms, len(summary['arms']))}: {text}"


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
    identified = [arm for arm in summary["arms"] if diagnostics[arm]["identified"]]
    if not identified:
        return
    shown = sorted(identified, key=lambda arm: -diagnostics[arm]["pulls"])[:ARMS_SHOWN]
    each = LOADINGS_SHOWN // max(len(shown), 2)
    yield ""
    yield "Standardised loadings; * is clear of zero, allowing for the number of features."
    for arm in shown:
        loadings, clear = ranked_loadings(summary, arm), summary["clear_features"][arm]
        yield ""
        more = f"; {each} of {len(loadings):,} features" if len(loadings) > each else ""
        yield f"Arm {named([arm])} ({plural(diagnostics[arm]['pulls'], 'pull')}{more})"
        yield "  loading      95% interval     feature"
        for name, value in loadings[:each]:
            interval = f"{value['lower']:+z.3f} to {value['upper']:+z.3f}"
            yield f"  {value['estimate']:+z7.3f}  {interval}  {'*' if name in clear else ' '}  {name}"
    if rest := [arm for arm in identified if arm not in shown]:
        yield from ("", f"The report has the loadings of {named(rest)}.")
