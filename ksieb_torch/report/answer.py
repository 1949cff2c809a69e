"""An experiment's answer in sentences: which arm wins, by how much, for whom, and what to doubt."""

from collections.abc import Iterator, Mapping
from typing import Any

from ksieb_torch.plots.labels import shortened
from ksieb_torch.report.measure import Measure, relative
from ksieb_torch.report.summary import Summary
from ksieb_torch.report.words import Finding, joined, named, plural, shared_warnings, whom

LIFTS_TOLD = 3
COLUMNS_TOLD = 2
ARMS_LISTED = 10


def verdict(summary: Summary) -> list[Finding]:
    """The winner, or why there is none; each clear lift; and the guardrails."""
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
    return [*found, *(_guardrail(summary, column) for column in summary["guardrails"])]


def for_whom(summary: Summary) -> list[Finding]:
    values, columns = summary["arm_values"], summary["columns"]
    varying = [a for a in ranked(summary) if values[a]["lift_depends_on"] or values[a]["subgroup"]]
    found = [_varying(arm, values[arm], Measure.of(summary)) for arm in varying[:LIFTS_TOLD]]
    if rest := varying[LIFTS_TOLD:]:
        lead = f"The lift also varies for {plural(len(rest), 'other arm')}."
        found.append(Finding(lead, f"summary.json has the features for {named(rest)}."))
    level = [arm for arm in values if values[arm]["lift_is_clear"] and arm not in varying]
    # An arm with a warning may not have been tested.
    untested = summary["withheld"] or any(value["warnings"] for value in values.values())
    all_level = not (varying or summary["too_thin"] or untested)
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
        lead, _, detail = warning.partition(". ")
        found.append(Finding(f"{lead}.", detail, True))
    detail = "A feature must be known before the arm is chosen. If one was, pass it to --keep."
    for key, reason in (
        ("suspected_outcomes", "seemingly recorded after the reward"),
        ("moved_by_arm", "which the arm seems to move"),
    ):
        if summary[key]:
            found.append(
                Finding(f"Left out {named(summary[key], most=8)}, {reason}.", detail, True)
            )
    if (unit := summary["unit"]) is not None:
        alike = "in the same period of" if unit == summary["time"] else "with the same"
        size = f"{plural(summary['units'], 'unit')}, not {plural(summary['rounds'], 'row')}"
        lead = f"Rows {alike} {named([unit])} are taken together."
        found.append(Finding(lead, f"The intervals and findings rest on {size}."))
    if summary["anytime"]:
        lead = "The lifts' intervals and the winner hold however often the log is looked at."
        found.append(Finding(lead, "They are wider than those for a single look."))
    return found


def ranked(summary: Summary) -> list[str]:
    """The best arm first."""
    values, sign = summary["arm_values"], Measure.of(summary).sign
    return sorted(values, key=lambda arm: -sign * values[arm]["estimate"])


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


def conditions(subgroup: Mapping[str, Any]) -> str:
    where = subgroup["where"].items()
    return joined([f"{named([column])} is {shortened(label, 40)}" for column, label in where])


def _winner(summary: Summary) -> Finding:
    best, control, measure = summary["best_arm"], summary["control"], Measure.of(summary)
    name, runner_up = best["name"], best["runner_up"]
    margin = f"{named([runner_up])} by {measure.amount(best['margin'])}"
    wins = f"wins on {measure.name}{', where less is better' * summary['minimize']}"
    detail = _if_all_got(summary, name)
    if name == control:
        return Finding(f"The control, {named([name])}, {wins}: it beats {margin}.", detail)
    if runner_up != control:
        detail += f" It beats the runner-up {margin}."
    lift = measure.amount(summary["arm_values"][name]["lift"])
    return Finding(f"{named([name])} {wins}: it beats {named([control])} by {lift}.", detail)


def _if_all_got(summary: Summary, arm: str) -> str:
    values, control, measure = summary["arm_values"], summary["control"], Measure.of(summary)
    told = f"If every row got it, {measure.mean} would be {measure.value(values[arm]['estimate'])}"
    if arm != control:
        told += f", against {measure.value(values[control]['estimate'])}"
    if lift := relative(values[arm]["relative_lift"]):
        told += f": a relative change of {lift}"
    return f"{told}."


def _no_winner(summary: Summary) -> Finding:
    best, values, measure = summary["best_arm"], summary["arm_values"], Measure.of(summary)
    if summary["withheld"]:
        lead = f"No winner on {measure.name} is named until the warnings below are settled."
        return Finding(lead, "As the log stands, these figures may point the wrong way.", True)
    is_warned = any(values[arm]["warnings"] for arm in (best["name"], *best["rivals"]))
    if measure.way(best["margin"]) > 0 and (is_warned or best["runner_up"] in best["rivals"]):
        reason = "the warnings below leave that in doubt"
    else:
        reason = f"its difference from {named(best['rivals'], most=3)} is not clear"
    detail = f"It is ahead of {named([best['runner_up']])} by {measure.amount(best['margin'])}."
    if best["margin"]["lower"] is None:
        one = "row" if summary["unit"] is None else "unit"
        detail += f" An arm that only one {one} got has no interval."
    lead = f"No arm clearly wins on {measure.name}: {named([best['name']])} leads, but {reason}."
    return Finding(lead, detail)


def _too_thin(summary: Summary) -> Finding:
    best, needed, measure = summary["best_arm"], summary["rows_needed"], Measure.of(summary)
    if needed is None:
        detail = "The log needs rows that paid something else before arms can be compared."
        return Finding("The log is too thin to answer: every row paid the same.", detail, True)
    more = ", from more units" * (summary["unit"] is not None)
    lift = measure.gap(summary["modest_lift"]).lstrip("+") + " points" * measure.is_rate
    return Finding(
        f"The log is too thin to say which arm wins: about {needed:,} rows would do{more}, and it "
        f"has {summary['rounds']:,}.",
        f"That many would show a lift of {lift} in {measure.name} four times in five. "
        f"{named([best['name']])} leads, but its difference from {named(best['rivals'], most=3)} "
        "is not clear.",
        caution=True,
    )


def _clear_lift(summary: Summary, arm: str) -> Finding:
    lift, measure = summary["arm_values"][arm]["lift"], Measure.of(summary)
    way = 1 if measure.sign * lift["estimate"] > 0 else -1
    claim = f"{'beats' if way > 0 else 'loses to'} {named([summary['control']])}"
    return Finding(
        f"{named([arm])} {claim} by {measure.amount(lift, way)}.", _if_all_got(summary, arm)
    )


def _guardrail(summary: Summary, column: str) -> Finding:
    """Whether more of it is good or bad is for the reader to say."""
    lifts, measure = summary["guardrails"][column], Measure.of(summary, column)
    arms = [arm for arm in ranked(summary) if arm != summary["control"]]
    moved = [arm for arm in arms if measure.way(lifts[arm])]
    told = [
        f"{measure.lift(lifts[arm])} under {named([arm])}" for arm in (moved or arms)[:LIFTS_TOLD]
    ]
    detail = f"Against {named([summary['control']])}, it is {joined(told)}."
    sides = [
        f"{side} under {named(some)}"
        for side, way in (("higher", 1), ("lower", -1))
        if (some := [arm for arm in moved if measure.way(lifts[arm]) == way])
    ]
    return Finding(
        f"Guardrail {measure.name} is {joined(sides) or 'not seen to move'}.", detail, bool(moved)
    )


def _varying(arm: str, value: Mapping[str, Any], measure: Measure) -> Finding:
    lift_by, subgroup = value["lift_by"], value["subgroup"]
    together = list(subgroup["where"]) if subgroup else []
    details = []
    if subgroup:
        details.append(
            f"It is {measure.lift(subgroup)} where {conditions(subgroup)} "
            f"({plural(subgroup['rows'], 'row')}), and {measure.lift(subgroup['others'])} "
            "elsewhere. Those are measured on rows that took no part in picking the group."
        )
    # One column's figures would blur those of a group by two that are both known to matter.
    alone = [name for name in lift_by if name not in together or not set(together) <= set(lift_by)]
    for column in alone[:COLUMNS_TOLD]:
        # By their bounds, so that a group of a few rows is not held up as the extreme.
        known = [group for group in lift_by[column] if group["lower"] is not None]
        if len(known) > 1:
            high = max(known, key=lambda group: group["lower"])
            low = min((each for each in known if each is not high), key=lambda each: each["upper"])
            details.append(
                f"It is {measure.lift(high)} where {named([column])} is "
                f"{shortened(high['label'], 40)}, and {measure.lift(low)} where it is "
                f"{shortened(low['label'], 40)}."
            )
    if alone and details and len(lift_by) > 1:
        details.append("Each column was tested beside the others, but its figures take it alone.")
    columns = named(list(dict.fromkeys([*lift_by, *together])))
    return Finding(f"The lift of {named([arm])} depends on {columns}.", " ".join(details))


def _table(summary: Summary) -> Iterator[str]:
    measure, shown = Measure.of(summary), leading(summary, ARMS_LISTED)
    lift_heading = f"Lift{measure.in_points}"
    table = [["Arm", "Rows", "Value", measure.interval, lift_heading, measure.interval]]
    for arm in shown:
        value = summary["arm_values"][arm]
        lift = [measure.gap(value["lift"]["estimate"]), measure.gap_bounds(value["lift"])]
        own = [shortened(arm, 24), f"{value['rows']:,}", measure.value(value["estimate"])]
        own.append(measure.value_bounds(value))
        table.append(own + (["control", ""] if arm == summary["control"] else lift))
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for name, *cells in table:
        padded = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        yield "  " + "   ".join([name.ljust(widths[0]), *padded]).rstrip()
    if rest := len(summary["arm_values"]) - len(shown):
        yield f"  and {plural(rest, 'more arm')}"
