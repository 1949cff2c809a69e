"""What drives one arm, in a sentence that agrees with both its loadings and the plain trends."""

from typing import Any, NamedTuple

from ksieb_torch.report.answer import ranked
from ksieb_torch.report.remarks import against_trend, group_of, is_partial, on_arm
from ksieb_torch.report.summary import Summary, has_answer
from ksieb_torch.report.words import Finding, joined, named, plural

MOST_NAMED = 3
STRONG_TREND = 0.3
MOST_OF_IT = 0.5


class Driver(NamedTuple):
    """A feature, a set of near copies, or a text column."""

    signs: dict[str, int]
    """The way in which each feature moves the index up; 0 if that is not known."""
    group: dict[str, Any] | None = None
    from_trend: bool = False
    """Whether the signs are those of the plain trend, which holds nothing fixed."""

    @property
    def column(self) -> str | None:
        return self.group["column"] if self.group else None

    @property
    def names(self) -> list[str]:
        return list(self.signs) if self.column is None else [self.column]


def drivers(summary: Summary, arm: str) -> list[Driver]:
    """Those with clear evidence, alone or as a group. Clear loadings come first, by size."""
    if not summary["diagnostics"][arm]["identified"]:
        return []
    clear, loadings = summary["clear_features"][arm], summary["standardized_index"][arm]
    joint = {
        summary["feature_groups"][each["group"]]["features"][0]: each["sign"]
        for each in summary["clear_groups"][arm]
    }
    own = {name: 1 if loadings[name]["estimate"] > 0 else -1 for name in clear}
    found: dict[str, Driver] = {}
    for name in [*clear, *joint]:
        if (group := group_of(summary, name)) is None:
            found[name] = Driver({name: own[name]})
        elif group["column"] is None:
            first = group["features"][0]
            found[first] = _near_copies(summary, arm, group, joint.get(first, 0))
        else:
            levels = {level: own[level] for level in clear if level in group["features"]}
            found[group["features"][0]] = Driver(levels or {name: 0}, group)
    return list(found.values())


def findings_first(summary: Summary) -> list[str]:
    """Arms with a driver, then those with a direction, then the rest; the most pulled first.

    A log's arms keep the order of its answer.
    """
    if has_answer(summary):
        return ranked(summary)
    diagnostics = summary["diagnostics"]

    def rank(arm: str) -> tuple[bool, bool, int]:
        found = diagnostics[arm]
        return not drivers(summary, arm), not found["identified"], -found["pulls"]

    return sorted(summary["arms"], key=rank)


def of_clear(summary: Summary, arm: str, rising: bool) -> Finding:
    """``rising`` is whether the arm's reward is seen to rise along its index."""
    every, warned = drivers(summary, arm), bool(summary["diagnostics"][arm]["warnings"])
    top, hint = every[:MOST_NAMED], warned or is_partial(summary, arm)
    signed = [each for each in top if rising and all(each.signs.values())]
    contrary = [each for each in signed if _by_trend(summary, arm, each).signs]
    plain = [each for each in signed if each not in contrary]
    rest = [name for each in top if each not in plain for name in each.names]
    if plain:
        claim = f"{'seems to pay' if hint else 'pays'} more {_moves(plain)}"
        # The preset's index follows the features' correlations, so it holds nothing fixed.
        if not (summary["settings"]["paper"] or any(each.from_trend for each in plain)):
            claim += ", other features held fixed"
    else:
        claim = f"{'seems to depend' if hint else 'depends'} on {named(rest, most=6)}"

    details = [f"It also depends on {named(rest, most=6)}."] * bool(plain and rest)
    if contrary:
        plainly = _moves([_by_trend(summary, arm, each) for each in contrary])
        details.append(
            f"Over all rows it pays more {plainly}; the loading points the other way because "
            "the features move with one another."
        )
    details += [_together(each) for each in top if each.group and each.column is None]
    if warned:
        details.append("This arm carries a warning, so take it as a hint.")
    else:
        count = len(summary["clear_features"][arm])
        alone = f"{count:,} of {plural(len(summary['features']), 'feature')}"
        details.append(f"The evidence is clear for {alone if count else 'no feature by itself'}.")
        if len(every) > len(top):
            largest = [name for each in top for name in each.names]
            details.append(f"The largest loadings are those of {named(largest, most=6)}.")
    details.append(on_arm(summary, arm))
    return Finding(f"Arm {named([arm])} {claim}.", " ".join(filter(None, details)))


def of_closest(summary: Summary, arm: str) -> Finding | None:
    """For an arm with no clear loading: the column that its predictions mostly follow, if any."""
    closest = summary["closest_features"][arm]
    unclear = summary["diagnostics"][arm]["identified"] and not drivers(summary, arm)
    if not unclear or closest["share"] < MOST_OF_IT:
        return None
    first = closest["features"][0]
    group = group_of(summary, first)
    if group is None:
        driver = Driver({first: 1 if summary["trends"][arm][first] > 0 else -1})
    elif group["column"] is None:
        driver = _near_copies(summary, arm, group, 0)
    else:
        driver = Driver({first: 0}, group)
    claim = f"The predictions for arm {named([arm])} mostly follow {named(driver.names)}"
    if all(driver.signs.values()):
        claim = f"Arm {named([arm])} is predicted to pay more {_moves([driver])}"
    return Finding(
        f"{claim}.",
        f"That alone accounts for {closest['share']:.0%} of the variance of its predicted reward. "
        "No loading is clear yet, so other features may be behind it.",
    )


def _near_copies(summary: Summary, arm: str, group: dict[str, Any], joint: int) -> Driver:
    """Never by the sign of one member's loading, which another's may cancel."""
    members = dict(zip(group["features"], group["signs"], strict=True))
    trend = sum(sign * summary["trends"][arm][name] for name, sign in members.items())
    way = joint or (abs(trend) > STRONG_TREND * len(members)) * (1 if trend > 0 else -1)
    return Driver({name: way * sign for name, sign in members.items()}, group, not joint)


def _by_trend(summary: Summary, arm: str, driver: Driver) -> Driver:
    """The features whose plain trend is against their sign, with the sign of that trend."""
    signs = driver.signs.items()
    turned = {name: -sign for name, sign in signs if against_trend(summary, arm, name, sign)}
    return Driver(turned, driver.group, from_trend=True)


def _moves(told: list[Driver]) -> str:
    numbers = [item for each in told if each.column is None for item in each.signs.items()]
    phrases = [
        f"with {side} {named(names, most=6)}"
        for side, way in (("higher", 1), ("lower", -1))
        if (names := [name for name, sign in numbers if sign == way])
    ]
    phrases += [_levels(each.signs, each.group) for each in told if each.group and each.column]
    return ", and ".join(phrases)


def _levels(signs: dict[str, int], group: dict[str, Any]) -> str:
    column, baseline = group["column"], [group["baseline"]]
    higher, lower = (
        [name.removeprefix(f"{column}=") for name, sign in signs.items() if sign == way]
        for way in (1, -1)
    )
    pairs = [
        (more, less) for more, less in ((higher, baseline), (baseline, lower)) if more and less
    ]
    sides = [
        f"{named(more, word='or')} rather than {named(less, word='or')}" for more, less in pairs
    ]
    return f"where {named([column])} is {joined(sides)}"


def _together(driver: Driver) -> str:
    return f"{named(driver.names, most=2)} move together, so they are judged as one."
