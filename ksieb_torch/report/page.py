"""The report: one HTML file that needs no network."""

from typing import Any, NamedTuple

import torch
from jinja2 import Environment, PackageLoader, StrictUndefined

from ksieb_torch.policy.ksiege import KSiege
from ksieb_torch.report import figures, words
from ksieb_torch.report.findings import findings, rises
from ksieb_torch.report.history import History
from ksieb_torch.report.summary import Summary, most_pulled, ranked_loadings
from ksieb_torch.stream.figures import link_plots

ARMS_SHOWN = 50
LOADINGS_SHOWN = 120
LOADINGS_OPEN = 10


class ArmCard(NamedTuple):
    name: str
    diagnostics: dict[str, Any]
    loadings: list[tuple[str, dict[str, float]]]
    truth: dict[str, float]
    """The true standardised loadings, in a simulation."""
    link: str | None
    """The figure as a data URI, unless the arm was never pulled."""


def render(policy: KSiege, summary: Summary, history: History) -> str:
    shown, diagnostics = most_pulled(summary, ARMS_SHOWN), summary["diagnostics"]
    links, truth = {plot.name: plot for plot in link_plots(policy)}, _truth(policy, summary)

    def card(arm: str) -> ArmCard:
        found, loadings = diagnostics[arm], ranked_loadings(summary, arm)[:LOADINGS_SHOWN]
        link = figures.link(links[arm], small=not found["identified"]) if found["pulls"] else None
        return ArmCard(arm, found, loadings, truth.get(arm, {}), link)

    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        name: getattr(words, name) for name in ("literal", "number", "plural", "whom")
    }
    return environment.get_template("report.html").render(
        summary=summary,
        findings=findings(summary, [arm for arm, plot in links.items() if rises(plot)]),
        reward_figure=figures.reward_over_time(summary, history),
        share_figure=figures.share_over_time(summary, history),
        shown=shown,
        cards=map(card, sorted(shown, key=lambda arm: not diagnostics[arm]["identified"])),
        loadings_open=LOADINGS_OPEN,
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
