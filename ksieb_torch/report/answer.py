"""An experiment's answer in sentences: which arm wins, by how much, for whom, and what to doubt."""

from collections.abc import Iterator, Mapping
from typing import Any

from ksieb_torch.plots.labels import shortened
from ksieb_torch.report.summary import Summary
from ksieb_torch.report.words import (
    Finding,
    bounds,
    named,
    number,
    plural,
    shared_warnings,
    signed,
    whom,
)

LIFTS_TOLD = 3
COLUMNS_TOLD = 2
ARMS_LISTED = 10


def verdict(summary: Summary) -> list[Finding]:
    """The winner, or why there is none; and each clear lift."""
    best = summary["best_arm"]
    lifted = [arm for arm in ranked(summary) if summary["arm_values"][arm]["lift_is_clear"]]
    if best["is_clear"]:
        first, lifted = _winner(summary), [arm for arm in lifted if arm != best["name"]]
    else:
        first = _too_thin(summary) if summary["too_thin"] else _no_winner(summary)
    found = [first, *(_clear_lift(summary, arm) for arm in lifted[:LIFTS_TOLD])]
    if rest := lifted[LIFTS_TOLD:]:
        lead = f"The lift is also clear for {plural(len(rest), 'other arm')}."
        found.append(Finding(lead, f"See {named(rest)} in the table."))
    return found


def for_whom(summary: Summary) -> list[Finding]:
    values, columns = summary["arm_values"], summary["columns"]
    varying = [arm for arm in ranked(summary) if values[arm]["lift_depends_on"]]
    found = [_varying(arm, values[arm]["lift_by"]) for arm in varying[:LIFTS_TOLD]]
    if rest := varying[LIFTS_TOLD:]:
        lead = f"The lift also varies for {plural(len(rest), 'other arm')}."
        found.append(Finding(lead, f"summary.json has the features for {named(rest)}."))
    level = [arm for arm in values if values[arm]["lift_is_clear"] and arm not in varying]
    # An arm with a warning may not have been tested.
    all_level = not (varying or summary["too_thin"] or any(v["warnings"] for v in values.values()))
    if columns and (level or all_level):
        subject = "No lift is" if all_level else f"The lift of {named(level)} is not"
        detail = f"That allows for trying {plural(len(columns), 'column')}; more rows may show one."
        found.append(Finding(f"{subject} seen to vary with a feature.", detail))
    return found


def cautions(summary: Summary) -> list[Finding]:
    values = summary["arm_values"]
    found = [
        Finding(f"{whom(arms, len(values))}:", text, True) for arms, text in shared_warnings(values)
    ]
    for warning in summary["warnings"]:
        lead, _, detail = warning.rpartition(". ")
        found.append(Finding(f"{lead}.", detail, True))
    if suspects := summary["suspected_outcomes"]:
        lead = f"Left out {named(suspects, most=8)}, seemingly recorded after the reward."
        detail = "A feature must be known before the arm is chosen. If one was, pass it to --keep."
        found.append(Finding(lead, detail, True))
    if summary["unit"] is not None:
        lead = f"Rows with the same {named([summary['unit']])} are taken together."
        size = f"{plural(summary['units'], 'unit')}, not {plural(summary['rounds'], 'row')}"
        found.append(Finding(lead, f"The intervals and findings rest on {size}."))
    return found


def ranked(summary: Summary) -> list[str]:
    values = summary["arm_values"]
    return sorted(values, key=lambda arm: -values[arm]["estimate"])


def leading(summary: Summary, most: int) -> list[str]:
    """The arms to show, best first. The control and clear lifts have the first claim to room."""
    arms, values = ranked(summary), summary["arm_values"]
    first = [arms[0], summary["control"], *(arm for arm in arms if values[arm]["lift_is_clear"])]
    shown = set(list(dict.fromkeys([*first, *arms]))[:most])
    return [arm for arm in arms if arm in shown]


def answer_lines(summary: Summary) -> Iterator[str]:
    """All of the answer as plain text."""
    yield from as_lines(verdict(summary))
    yield from ("", *_table(summary))
    if rest := [*for_whom(summary), *cautions(summary)]:
        yield from ("", *as_lines(rest))


def as_lines(findings: list[Finding]) -> Iterator[str]:
    for finding in findings:
        yield from (finding.lead, f"  {finding.detail}")


def _winner(summary: Summary) -> Finding:
    best, values, control = summary["best_arm"], summary["arm_values"], summary["control"]
    name, runner_up = best["name"], best["runner_up"]
    margin = f"{named([runner_up])} by {_amount(best['margin'], summary)}"
    pays = f"If every row got it, the mean reward would be {number(best['estimate'])}"
    if name == control:
        return Finding(f"The control, {named([name])}, wins: it beats {margin}.", f"{pays}.")
    lead = f"{named([name])} wins: it beats {named([control])} by "
    detail = f"{pays}, against {number(values[control]['estimate'])}."
    if runner_up != control:
        detail += f" It beats the runner-up {margin}."
    return Finding(f"{lead}{_amount(values[name]['lift'], summary)}.", detail)


def _no_winner(summary: Summary) -> Finding:
    best, values = summary["best_arm"], summary["arm_values"]
    if (best["margin"]["lower"] or 0) > 0 and any(
        values[arm]["warnings"] for arm in (best["name"], *best["rivals"])
    ):
        reason = "the warnings below leave that in doubt"
    else:
        reason = f"its difference from {named(best['rivals'], most=3)} is not clear"
    detail = f"It is ahead of {named([best['runner_up']])} by {_amount(best['margin'], summary)}."
    if best["margin"]["lower"] is None:
        one = "row" if summary["unit"] is None else named([summary["unit"]])
        detail += f" An arm that only one {one} got has no interval."
    return Finding(f"No arm clearly wins: {named([best['name']])} leads, but {reason}.", detail)


def _too_thin(summary: Summary) -> Finding:
    best, needed = summary["best_arm"], summary["rows_needed"]
    if needed is None:
        detail = "The log needs rows that paid something else before arms can be compared."
        return Finding("The log is too thin to answer: every row paid the same.", detail, True)
    more = ", from more units" * (summary["unit"] is not None)
    return Finding(
        f"The log is too thin to say which arm wins: about {needed:,} rows would do{more}, and it "
        f"has {summary['rounds']:,}.",
        f"That many would show a lift of {number(summary['modest_lift'])} four times in five. "
        f"{named([best['name']])} leads, but its difference from {named(best['rivals'], most=3)} "
        "is not clear.",
        caution=True,
    )


def _clear_lift(summary: Summary, arm: str) -> Finding:
    value, control = summary["arm_values"][arm], named([summary["control"]])
    lift = value["lift"]
    if lift["estimate"] > 0:
        claim = f"beats {control} by {_amount(lift, summary)}"
    else:
        loss = {"estimate": -lift["estimate"], "lower": -lift["upper"], "upper": -lift["lower"]}
        claim = f"loses to {control} by {_amount(loss, summary)}"
    detail = f"If every row got it, the mean reward would be {number(value['estimate'])}."
    return Finding(f"{named([arm])} {claim}.", detail)


def _varying(arm: str, lift_by: Mapping[str, list[dict[str, Any]]]) -> Finding:
    details = []
    for column, groups in list(lift_by.items())[:COLUMNS_TOLD]:
        # By their bounds, so that a group of a few rows is not held up as the extreme.
        known = [group for group in groups if group["lower"] is not None]
        if len(known) > 1:
            high = max(known, key=lambda group: group["lower"])
            low = min((each for each in known if each is not high), key=lambda each: each["upper"])
            first, second = (f"{signed(each['estimate'])} ({bounds(each)})" for each in (high, low))
            details.append(
                f"It is {first} where {named([column])} is {shortened(high['label'], 40)}, and "
                f"{second} where it is {shortened(low['label'], 40)}."
            )
    if details and len(lift_by) > 1:
        details.append("Each column was tested beside the others, but these figures take it alone.")
    return Finding(f"The lift of {named([arm])} depends on {named([*lift_by])}.", " ".join(details))


def _amount(value: Mapping[str, Any], summary: Summary) -> str:
    return f"{number(value['estimate'])} ({100 * summary['level']:g}% interval {bounds(value)})"


def _table(summary: Summary) -> Iterator[str]:
    interval, shown = f"{100 * summary['level']:g}% interval", leading(summary, ARMS_LISTED)
    table = [["Arm", "Rows", "Value", interval, "Lift", interval]]
    for arm in shown:
        value = summary["arm_values"][arm]
        lift = [signed(value["lift"]["estimate"]), bounds(value["lift"])]
        own = [shortened(arm, 24), f"{value['rows']:,}", number(value["estimate"]), bounds(value)]
        table.append(own + (["control", ""] if arm == summary["control"] else lift))
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for name, *cells in table:
        padded = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        yield "  " + "   ".join([name.ljust(widths[0]), *padded]).rstrip()
    if rest := len(summary["arm_values"]) - len(shown):
        yield f"  and {plural(rest, 'more arm')}"
