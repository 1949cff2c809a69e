"""Draw what a policy learns of three simulated offers, beside the truth, for the README.

python scripts/picture_intervals.py [--out docs/images/intervals.png]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.special import expit

from ksieb_torch import KSiege
from ksieb_torch.plots.comparison import COLOURS
from ksieb_torch.plots.links import draw_link, link_plots

FEATURES = ["age", "income", "visits", "basket", "hour"]
OFFERS = {
    "discount": ([0, -3, 2, 0, 0], lambda u: expit(2 * u)),
    "bundle": ([3, 0, 0, 1, 0], lambda u: np.exp(-(u**2))),
    "premium": ([1, 3, 0, 2, 0], lambda u: 0.6 * np.maximum(u, 0)),
}
DIRECTIONS = np.array([each / np.linalg.norm(each) for each, _ in OFFERS.values()])
LINKS = [link for _, link in OFFERS.values()]
ROUNDS, BATCH, NOISE = 2000, 10, 0.2
BLUE, AMBER = COLOURS[:2]


def played():
    random = np.random.default_rng(0)
    names = {"feature_names": FEATURES, "arm_names": list(OFFERS)}
    policy = KSiege(len(FEATURES), len(OFFERS), seed=0, epsilon=0.1, **names)
    for x in random.normal(size=(ROUNDS // BATCH, BATCH, len(FEATURES))):
        means = np.array([link(u) for link, u in zip(LINKS, DIRECTIONS @ x.T, strict=True)])
        decision = policy.act(x)
        reward = means[decision.arm, range(BATCH)] + NOISE * random.normal(size=BATCH)
        policy.update(x, decision.arm, reward, decision.propensity)
    return policy


def drawn(policy):
    figure = Figure((10, 5.4), dpi=120, layout="constrained")
    curves, loadings = figure.subplots(2, len(OFFERS), height_ratios=[3, 2])
    region, places = policy.index_interval(), range(len(FEATURES))
    for arm, plot in enumerate(link_plots(policy)):
        estimate = region.estimate[arm].numpy()
        # A direction and its opposite are one model, so the truth takes the policy's sign.
        sign = np.sign(estimate @ DIRECTIONS[arm])
        # The plot's index is of standardised features, and the truth's is of raw ones.
        raw = policy.held_rows(arm)[0].numpy() @ DIRECTIONS[arm]
        true_index = np.polyval(np.polyfit(plot.index, raw, 1), plot.grid)
        draw_link(curves[arm], plot)
        curves[arm].plot(plot.grid, LINKS[arm](true_index), "--", color=AMBER)

        axes = loadings[arm]
        axes.axvline(0, color="grey", lw=0.6)
        axes.hlines(places, region.lower[arm], region.upper[arm], BLUE, lw=8, alpha=0.3)
        axes.plot(estimate, places, "o", color=BLUE, markersize=5)
        axes.plot(sign * DIRECTIONS[arm], places, "|", color=AMBER, markersize=13, mew=1.6)
        axes.set_yticks(places, FEATURES if arm == 0 else [""] * len(FEATURES))
        axes.set(xlim=(-1.05, 1.05), ylim=(len(FEATURES) - 0.5, -0.5))
        axes.set_xlabel("loading, with its 95% interval")
        axes.spines[["top", "right"]].set_visible(False)
    first = curves[0]
    labels = ["pulls", "learned", "truth", "95% band"]
    figure.legend([*first.lines, *first.collections], labels, loc="outside upper center", ncols=4)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", default=Path(__file__).parents[1] / "docs/images/intervals.png")
    drawn(played()).savefig(parser.parse_args().out)


if __name__ == "__main__":
    main()
