"""The report: one HTML file that needs no network."""

from typing import Any, NamedTuple

import numpy as np
import torch
from jinja2 import Environment, PackageLoader, StrictUndefined

from ksieb_torch.plots.labels import literal
from ksieb_torch.plots.links import link_plots
from ksieb_torch.policy.ksiege import KSiege
from ksieb_torch.report import figures, remarks, words
from ksieb_torch.report.findings import findings, rises
from ksieb_torch.report.history import History
from ksieb_torch.report.summary import Loadings, Summary, most_pulled, split_loadings

ARMS_SHOWN = 50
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
    truth: dict[str, float]
    """The true standardised loadings, in a simulation."""
    link: str | None
    """The figure as a data URI, unless the rewards are all alike."""
    rewards: np.ndarray


def render(policy: KSiege, summary: Summary, history: History) -> str:
    shown, diagnostics = most_pulled(summary, ARMS_SHOWN), summary["diagnostics"]
    links, truth = {plot.name: plot for plot in link_plots(policy)}, _truth(policy, summary)
    folded = [arm for arm in shown if len(shown) > FEW_ARMS and not diagnostics[arm]["identified"]]
    n_open = policy.n_features if policy.n_features <= FEW_FEATURES else LOADINGS_OPEN

    def card(arm: str) -> ArmCard:
        first, rest = split_loadings(summary, arm, n_open)
        plot, more = links[arm], rest[: FEATURES_SHOWN - n_open]
        link = figures.link(plot) if len(np.unique(plot.reward)) > 1 else None
        return ArmCard(arm, diagnostics[arm], first, more, truth.get(arm, {}), link, plot.reward)

    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        each.__name__: each
        for each in (literal, words.named, words.number, words.plural, words.whom)
    }
    environment.globals["remarks"] = remarks
    return environment.get_template("report.html").render(
        summary=summary,
        findings=findings(summary, [arm for arm, plot in links.items() if rises(plot)]),
        reward_figure=figures.reward_over_time(summary, history),
        share_figure=figures.share_over_time(summary, history),
        shown=shown,
        cards=[card(arm) for arm in shown if arm not in folded],
        folded_cards=sorted(map(card, folded), key=lambda each: each.link is None),
        features_shown=FEATURES_SHOWN,
        warnings=words.shared_warnings(diagnostics),
    )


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
