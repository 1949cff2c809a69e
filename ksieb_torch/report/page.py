"""The report: one HTML file that needs no network."""

from typing import Any, NamedTuple

import numpy as np
import torch
from jinja2 import Environment, PackageLoader, StrictUndefined

from ksieb_torch.plots.labels import literal
from ksieb_torch.plots.links import link_plots
from ksieb_torch.policy.ksiege import KSiege
from ksieb_torch.report import answer, figures, remarks, words
from ksieb_torch.report.drivers import findings_first
from ksieb_torch.report.findings import findings, rises
from ksieb_torch.report.history import History
from ksieb_torch.report.measure import Measure, relative
from ksieb_torch.report.summary import Loadings, Summary, has_answer, split_loadings

ARMS_SHOWN = 50
GROUPS_SHOWN = 6
FEW_ARMS = 8
"""With more than this, the arms that show no direction are folded away."""
LOADINGS_OPEN = 10
FEW_FEATURES = 16
FEATURES_SHOWN = 120


class ArmCard(NamedTuple):
    name: str
    diagnostics: dict[str, Any]
    loadings: Loadings
    more_loadings: Loadings
    blank_loadings: int
    """How many are left out because they could be anything."""
    truth: dict[str, float]
    """The true standardised loadings, in a simulation."""
    link: str | None
    """The figure as a data URI, unless the rewards are all alike."""
    rewards: np.ndarray | None
    """``None`` where the link is withheld."""
    colour: str
    has_band: bool


class Answer(NamedTuple):
    verdict: list[words.Finding]
    for_whom: list[words.Finding]
    cautions: list[words.Finding]
    arms: list[str]
    folded: bool
    lifts: str
    groups: list[tuple[str, str, str]]
    """An arm, a caption, and the figure of its lift in some groups."""
    measure: Measure
    by_period: tuple[str, str] | None


def render(policy: KSiege, summary: Summary, history: History) -> str:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    filters = words.bounds, words.named, words.number, words.plural, words.signed, words.whom
    environment.filters |= {each.__name__: each for each in (literal, *filters)}
    environment.globals |= {"remarks": remarks, "relative": relative, "measure_of": Measure.of}
    return environment.get_template("report.html").render(
        summary=summary,
        answer=_answer(summary) if has_answer(summary) else None,
        features_shown=FEATURES_SHOWN,
        **(_of_policy(policy, summary, history) if summary["features"] else {}),
    )


def _answer(summary: Summary) -> Answer:
    arms, values = answer.leading(summary, ARMS_SHOWN), summary["arm_values"]
    varying = [(arm, *each) for arm in arms for each in _groups(values[arm], summary["rounds"])]
    return Answer(
        answer.verdict(summary),
        answer.for_whom(summary),
        answer.cautions(summary),
        arms,
        len(arms) > FEW_ARMS,
        figures.lifts(summary, arms),
        [
            (arm, caption, figures.lifts_by_group(summary, arm, groups))
            for arm, caption, groups in varying[:GROUPS_SHOWN]
        ],
        Measure.of(summary),
        figures.by_period(summary) if summary["timeline"] else None,
    )


def _groups(value: Summary, rows: int) -> list[tuple[str, list[Summary]]]:
    """A caption and the groups, for each way in which an arm's lift varies."""
    found = [(f"by {words.named([column])}", each) for column, each in value["lift_by"].items()]
    if not (subgroup := value["subgroup"]):
        return found
    others = subgroup["others"] | {"label": "all others", "rows": rows - subgroup["rows"]}
    pair = f"where {answer.conditions(subgroup)}", [subgroup | {"label": "both hold"}, others]
    both_found = set(subgroup["where"]) == set(value["lift_by"])
    return [pair] if both_found else [pair, *found]


def _of_policy(policy: KSiege, summary: Summary, history: History) -> dict[str, Any]:
    shown, diagnostics = findings_first(summary)[:ARMS_SHOWN], summary["diagnostics"]
    # A link's band takes each row for new evidence, which a unit's rows are not.
    links = {plot.name: plot for plot in link_plots(policy)} if summary.get("unit") is None else {}
    folded = [arm for arm in shown if len(shown) > FEW_ARMS and not diagnostics[arm]["identified"]]
    n_open = policy.n_features if policy.n_features <= FEW_FEATURES else LOADINGS_OPEN
    truth = _truth(policy, summary)

    def card(arm: str) -> ArmCard:
        first, rest = split_loadings(summary, arm, n_open)
        rewards = links[arm].reward if links else None
        varied = rewards is not None and len(np.unique(rewards)) > 1
        colour = figures.colour_of(summary, arm)
        link = figures.link(links[arm], colour) if varied else None
        more, blank = rest[: FEATURES_SHOWN - n_open], policy.n_features - len(first) - len(rest)
        return ArmCard(
            arm,
            diagnostics[arm],
            first,
            more,
            blank,
            truth.get(arm, {}),
            link,
            rewards,
            colour,
            varied and links[arm].has_band,
        )

    return {
        "findings": findings(summary, [arm for arm, plot in links.items() if rises(plot)]),
        "reward_figure": figures.reward_over_time(summary, history),
        "share_figure": figures.share_over_time(summary, history),
        "shown": shown,
        "has_links": bool(links),
        "cards": [card(arm) for arm in shown if arm not in folded],
        "folded_cards": sorted(map(card, folded), key=lambda each: each.link is None),
        "warnings": words.shared_warnings(diagnostics),
    }


def _truth(policy: KSiege, summary: Summary) -> dict[str, dict[str, float]]:
    """A simulation's true directions, standardised as the policy standardises its own."""
    if "true_index" not in summary:
        return {}
    arm = int(policy.pulls.argmax())
    raw, standard = (policy.held_rows(arm, standardized)[0].cpu() for standardized in (False, True))
    scale = (raw.std(0, correction=0) / standard.std(0, correction=0)).nan_to_num(1.0)
    truth = {}
    for name, loadings in summary["true_index"].items():
        scaled = torch.tensor(list(loadings.values())) * scale
        truth[name] = dict(zip(loadings, (scaled / scaled.norm()).tolist(), strict=True))
    return truth
