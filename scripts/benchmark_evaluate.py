"""Measure ``evaluate`` on logs whose true values are known.

    python scripts/benchmark_evaluate.py --logs 1000 --data ../shared/data

For each design it prints how often the 95% intervals hold the truth, and their mean width over that
of a plain t interval, whose coverage is in brackets. Then come the shares of logs on which the
policy passes ``is_no_worse`` at a margin just under its true loss, and is called better or worse.

A design is a table of contexts with each choice's mean reward, and two policies' probabilities on
it. Logs are drawn from that table, so the truth is exact.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from real_tables import labelled
from scipy.special import expit, softmax

from ksieb_torch import KSiege, KSiegeRanker
from ksieb_torch.exploration.slates import Tabulated
from ksieb_torch.inference.means import Mean
from ksieb_torch.inference.off_policy import off_policy_values
from ksieb_torch.inference.overlap import heaviest_weights

CONTEXTS = 6000
ESTIMATORS = ("ips", "snips", "doubly_robust")
Pays = Callable[[np.random.Generator, np.ndarray], np.ndarray]


def clicks(random: np.random.Generator, means: np.ndarray) -> np.ndarray:
    return 1.0 * (random.random(means.shape) < means)


def noisy(random: np.random.Generator, means: np.ndarray, noise: float) -> np.ndarray:
    return means + noise * random.normal(size=means.shape)


def spend(random: np.random.Generator, means: np.ndarray) -> np.ndarray:
    return clicks(random, means) * random.lognormal(-0.5, 1, means.shape)


class Policy(NamedTuple):
    """Shows its ``best [N, k]`` choices or, with the chance ``shuffles``, any in any order."""

    best: np.ndarray
    shuffles: float
    predicted: np.ndarray
    """``[N, L]``, when shown first."""

    @classmethod
    def greedy(cls, predicted: np.ndarray, epsilon: float, k: int = 1) -> "Policy":
        choices = predicted.shape[1]
        shuffles = min(epsilon * choices / (choices - 1), 1)
        return cls(np.argsort(-predicted, 1)[:, :k], shuffles, predicted)

    def probs(self) -> np.ndarray:
        choices = self.predicted.shape[1]
        is_best = self.best[..., None] == np.arange(choices)
        return (1 - self.shuffles) * is_best + self.shuffles / choices

    def draw(self, random: np.random.Generator, rows: np.ndarray) -> np.ndarray:
        arm = self.best[rows]
        explores = random.random(len(rows)) < self.shuffles
        shuffled = random.random((explores.sum(), self.predicted.shape[1])).argsort(1)
        arm[explores] = shuffled[:, : arm.shape[1]]
        return arm


class Soft(NamedTuple):
    """Draws one choice with any probabilities ``law [N, L]``."""

    law: np.ndarray
    predicted: np.ndarray

    def probs(self) -> np.ndarray:
        return self.law[:, None]

    def draw(self, random: np.random.Generator, rows: np.ndarray) -> np.ndarray:
        passed = self.law[rows].cumsum(1)[:, :-1] < random.random((len(rows), 1))
        return passed.sum(1, keepdims=True)


class Design(NamedTuple):
    name: str
    rows: int
    means: np.ndarray
    logger: Policy | Soft
    target: Policy | Soft
    pays: Pays = clicks
    seen: tuple[float, ...] = (1.0,)


def pages(random: np.random.Generator) -> Iterator[Design]:
    """Slates of 3, by rankers that have learned many clicks, few, or many inverted ones."""
    x = random.normal(size=(CONTEXTS, 50, 4))
    rates = expit(x[..., 0] - 3)
    clicked = clicks(random, rates[:, 0])
    predictions = []
    for rewards, count in ((clicked, CONTEXTS), (1 - clicked, CONTEXTS), (clicked, 600)):
        ranker = KSiegeRanker(4, seed=0)
        ranker.update(x[:count, :1], [0] * count, rewards[:count])
        predictions.append(ranker(x).numpy())
    good, inverted, early = predictions
    slates = partial(Policy.greedy, k=3)
    design = partial(Design, means=rates, seen=(1, 0.6, 0.3))
    for epsilon, rows in ((0.02, 400), (0.1, 400), (0.1, 4000)):
        logger, target = slates(good, epsilon), slates(inverted, epsilon)
        yield design(f"poor: inverted ranker, ε = {epsilon}", rows, logger=logger, target=target)
    for rows in (400, 4000):
        logger, target = slates(good, 0.1), slates(early, 0.1)
        yield design("poor: an earlier ranker", rows, logger=logger, target=target)
    yield design("poor: uniform log of 50", 400, logger=slates(good, 1), target=slates(good, 0.1))
    logger, target = slates(good, 0.1), slates(good, 0.2)
    yield design("good: the logger, exploring more", 4000, logger=logger, target=target)
    logger, target = slates(good[:, :10], 1), slates(good[:, :10], 0.1)
    yield design("good: uniform log of 10", 8000, means=rates[:, :10], logger=logger, target=target)


def arms(random: np.random.Generator) -> Iterator[Design]:
    index, error, other = random.normal(size=(3, CONTEXTS, 3))
    real, rates = np.tanh(index), expit(index - 1)
    guess, guessed_rates = np.tanh(index + 0.3 * error), expit(index + 0.3 * error - 1)
    skewed = Soft(0.1 + 0.7 * softmax(other, 1), guess)
    quiet, loud = (partial(noisy, noise=noise) for noise in (0.1, 1))
    target = Policy.greedy(guess, 0.05)
    yield Design("good: real rewards, little noise", 1000, real, skewed, target, quiet)
    yield Design("good: real rewards", 1000, real, skewed, target, loud)
    target = Policy.greedy(guessed_rates, 0.05)
    yield Design("good: clicks", 1000, rates, skewed, target)
    yield Design("good: spend", 10_000, rates, skewed, target, spend)
    target = Policy.greedy(guessed_rates / 30, 0.05)
    yield Design("good: rare clicks", 10_000, rates / 30, skewed, target)
    yield Design("poor: a few clicks", 300, rates / 30, skewed, target)
    yield Design(
        "good: no better than the log", 1000, rates, skewed, Policy.greedy(expit(error), 0)
    )
    logger, target = (Soft(softmax(sharp * index, 1), guessed_rates) for sharp in (2, 2.5))
    yield Design("good: two softmaxes", 4000, rates, logger, target)
    yield Design("poor: opposed softmaxes", 1000, rates, target, Soft(softmax(-index, 1), rates))
    logger, target = Policy.greedy(guess, 0.01), Policy.greedy(-guess, 0.01)
    yield Design("poor: real rewards, an inverted model", 400, real, logger, target, quiet)
    fooled = np.where((other[:, :1] > 1.3) & (real == real.min(1, keepdims=True)), 1, real)
    for epsilon in (0.02, 0.1):
        logger, target = Policy.greedy(real, epsilon), Policy.greedy(fooled, epsilon)
        name = f"poor: a model wrong in a tenth of rows, ε = {epsilon}"
        yield Design(name, 400, real, logger, target, quiet)
    logger = Soft(softmax(other + np.array([0, 0, -np.inf]), 1), guessed_rates)
    for share in (0.03, 0.3):
        target = Soft(np.tile([0.7 - share, 0.3, share], (CONTEXTS, 1)), guessed_rates)
        yield Design(f"poor: {share:.0%} on an arm never tried", 1000, rates, logger, target)


def tables(random: np.random.Generator, folder: Path) -> Iterator[Design]:
    """A label pays 1. The policies have learned rows that the logs do not hold."""
    for name in ("pendigits", "clinc"):
        x, labels = labelled(folder, name)
        kept = random.permutation(np.flatnonzero(labels < 20))
        x, pays = x[kept], np.eye(min(labels.max() + 1, 20))[labels[kept]]
        predictions = []
        for count in (1500, 400):
            policy = KSiege(x.shape[1], pays.shape[1], seed=0)
            arm = random.integers(pays.shape[1], size=count)
            policy.update(x[:count], arm, pays[np.arange(count), arm])
            predictions.append(policy(x[1500:]).numpy())
        late, early = (Policy.greedy(predicted, 0.05) for predicted in predictions)
        uniform = Policy.greedy(predictions[0], 1)
        yield Design(f"good: {name}, uniform log", 5000, pays[1500:], uniform, late)
        yield Design(f"poor: {name}, an earlier policy", 1000, pays[1500:], late, early)


def plain_intervals(weight, reward, predicted, modelled) -> list:
    with np.errstate(invalid="ignore"):
        ratio = (weight * reward).sum(0) / weight.sum(0)
        normalised = np.nan_to_num(ratio + weight * (reward - ratio) / weight.mean(0))
    terms = weight * reward, normalised, modelled + weight * (reward - predicted)
    return [Mean.of(each.sum(1)).interval(0.95) for each in terms]


def measured(design: Design, logs: int) -> str:
    random = np.random.default_rng(1)
    seen = np.array(design.seen)
    old, new = design.logger.probs(), design.target.probs()
    logged_value, value = ((p * design.means[:, None]).sum(2).mean(0) @ seen for p in (old, new))
    gain = value - logged_value
    modelled = (new * design.target.predicted[:, None]).sum(2) * seen
    results, plain = [], []
    for _ in range(logs):
        rows = random.integers(len(design.means), size=design.rows)
        arm = design.logger.draw(random, rows)
        shown = rows[:, None], np.arange(len(seen)), arm
        reward = design.pays(random, design.means[rows[:, None], arm] * seen)
        predicted = design.target.predicted[rows[:, None], arm] * seen
        columns = new[shown] / old[shown], reward, predicted, modelled[rows]
        probs, *log = map(torch.from_numpy, (new[rows], arm, old[shown]))
        heaviest = heaviest_weights(Tabulated(probs), *log)
        results.append(off_policy_values(*map(torch.from_numpy, columns), 0.95, heaviest))
        plain.append(plain_intervals(*columns))

    def coverage(values, truth):
        return np.mean([each.lower <= truth <= each.upper for each in values])

    def width(values):
        return np.mean([each.upper - each.lower for each in values])

    cells = [design.name, f"{design.rows:,}"]
    for name, before in zip(ESTIMATORS, zip(*plain, strict=True), strict=True):
        now = [getattr(result, name) for result in results]
        ratio = f" ×{width(now) / width(before):.2f}" * design.name.startswith("good")
        cells.append(f"{coverage(now, value):.3f} ({coverage(before, value):.2f}){ratio}")
    cells += [f"{gain:+.3f}", f"{coverage([result.gain for result in results], gain):.3f}"]
    passes = np.mean([result.is_no_worse(max(-0.99 * gain, 0)) for result in results])
    cells.append(f"{passes:.3f}" * int(gain < 0))
    for verdict in ("better", "worse"):
        cells.append(f"{np.mean([result.verdict == verdict for result in results]):.3f}")
    needed = [result.rows_to_decide for result in results if result.rows_to_decide]
    cells.append(f"{np.median(needed):,.0f}" if needed else "")
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--logs", type=int, default=1000)
    parser.add_argument("--data", type=Path, help="the folder of the real tables")
    parser.add_argument("--scale", type=int, default=1, help="multiplies every log's rows")
    options = parser.parse_args()
    random = np.random.default_rng(0)
    designs = [*pages(random), *arms(random)]
    designs += tables(random, options.data) if options.data else []
    print(
        "| Overlap: design | Rows | IPS | SNIPS | Doubly robust | True gain | Its coverage "
        "| Passes | Better | Worse | Rows to decide |"
    )
    for design in sorted(designs, key=lambda design: design.name[:4]):
        print(measured(design._replace(rows=design.rows * options.scale), options.logs), flush=True)


if __name__ == "__main__":
    main()
