"""How often the default's 95% sets hold the truth, on the paper's design and off it.

python scripts/benchmark_coverage.py [paper] [other] [noise] [long] [claims] [planted] [moving]
    [simulations]
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import claims
import moving
import numpy as np
import torch
from designs import Design, Problem, play
from parallel import run_all
from real_tables import FILES
from tasks import SIMULATIONS

from ksieb_torch import KSiege
from ksieb_torch.functional.sphere import angle_degrees

TIMES = (200, 1000)
FRESH = 100
"""Reward intervals are checked at this many new contexts, for every arm, pulled there or not."""
PAPER = {f"d = {d}, σ = {noise}": Design(d, noise) for d in (2, 5) for noise in (0.05, 0.2)}
in_tens = partial(Design, batch_size=10)
OTHER = {
    "correlated features": in_tens(features="correlated"),
    "shifted, rescaled features": in_tens(features="shifted"),
    "uniform features": in_tens(features="uniform"),
    "skewed features": in_tens(features="skewed"),
    "noise that varies": in_tens(errors="varying"),
    "heavy-tailed noise": in_tens(errors="heavy"),
    "0/1 rewards": in_tens(link="logistic", errors="binary"),
    "link exp(−u²)": in_tens(link="even"),
    "link u²/4": in_tens(link="square"),
    "link sin(2u)/2": in_tens(link="wave"),
    "link max(u, 0)/2": in_tens(link="kink"),
    "link tanh(4u)/2": in_tens(link="steep"),
    "4 arms": in_tens(link="common", n_arms=4),
    "16 features": in_tens(16),
    "batches of 50": in_tens(batch_size=50),
}
NOISE = {f"d = {d}": in_tens(d, link="flat") for d in (2, 5, 16)}
COLUMNS = (
    "index error (°)",
    "identified",
    "index set",
    "loadings",
    "rewards",
    "difference",
    "joint",
)


def measure(policy: KSiege, problem: Problem) -> list[float]:
    """One value for each of ``COLUMNS``, averaged over the arms."""
    region, truth = policy.index_interval(), torch.from_numpy(problem.directions)
    signed = truth * (truth * region.estimate).sum(-1, keepdim=True).sign()
    x, means = problem.x[-FRESH:], torch.from_numpy(problem.means[-FRESH:])
    band, gap = policy.reward_interval(x), policy.difference_interval(x, 0, 1)
    true_gap = means[:, 0] - means[:, 1]
    values = (
        angle_degrees(region.estimate, truth),
        region.identified,
        region.contains(truth),
        (region.lower <= signed) & (signed <= region.upper),
        (band.lower <= means) & (means <= band.upper),
        (gap.lower <= true_gap) & (true_gap <= gap.upper),
        policy.reward_region(x[:10]).contains(means[:10]),
    )
    return [float(value.double().mean()) for value in values]


def adaptive_run(design: Design, seed: int) -> list[list[float]]:
    problem = design.draw(TIMES[-1] + FRESH, seed)
    policy, results = KSiege(design.n_features, design.n_arms, seed=seed), []
    for time in TIMES:
        play(policy, problem, policy.rounds, time, design.batch_size)
        results.append(measure(policy, problem))
    return results


def logged_run(n_features: int, seed: int, rows_per_arm: int = 400_000) -> list[float]:
    """Learn a uniform log of rare clicks. First comes our squared error over a linear fit's."""
    design = Design(n_features, link="clicks 1%", errors="binary")
    n_rows, fresh = 2 * rows_per_arm, slice(-5000, None)
    problem, policy = design.draw(n_rows + 5000, seed), KSiege(n_features, 2, seed=seed)
    arm = np.random.default_rng([seed, 3]).integers(2, size=n_rows)
    x, reward = problem.x[:n_rows], problem.rewards[np.arange(n_rows), arm]
    for rows in np.split(np.arange(n_rows), n_rows // 2000):
        policy.update(x[rows], arm[rows], reward[rows], np.full(len(rows), 0.5))
    ones = np.insert(problem.x, 0, 1.0, axis=1)
    lines = [np.linalg.lstsq(ones[:n_rows][arm == a], reward[arm == a])[0] for a in range(2)]
    linear_error = np.square(ones[fresh] @ np.transpose(lines) - problem.means[fresh]).mean()
    error = np.square(policy(problem.x[fresh]).numpy() - problem.means[fresh]).mean()
    return [error / linear_error, *measure(policy, problem)]


def print_row(*cells: object) -> None:
    texts = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def print_header(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")


def report_planted(arguments: argparse.Namespace, seeds: range) -> None:
    print_header("Table", "arms", *claims.NOISE_KINDS, "all noise", "real columns")
    for name in (*FILES, *claims.LOGS):
        jobs = [(arguments.data, name, seed) for seed in seeds[: max(len(seeds) // 5, 1)]]
        arms = np.concatenate(run_all(claims.planted_noise, jobs, arguments.workers, name))
        *noise, real = arms.mean(0)
        print_row(name, len(arms), *noise, np.mean(noise), real)


def report_claims(arguments: argparse.Namespace, seeds: range) -> None:
    def mean(check, every: int, *setting) -> np.ndarray:
        """Over one seed in ``every``."""
        jobs = [(*setting, seed) for seed in seeds[: max(len(seeds) // every, 1)]]
        return np.mean(run_all(check, jobs, arguments.workers, check.__name__), axis=0)

    print_header("Click rate", "drivers found", "others starred", "rewards")
    for link in claims.CLICK_LINKS:
        print_row(link, *mean(claims.true_drivers, 4, link))
    print_header("Work", "rewards")
    print_row("the ranker", mean(claims.wide_ranker, 12))
    for key in ("reward", "arm", "a feature"):
        print_row(f"a log sorted by {key}", mean(claims.sorted_log, 12, key))
    kinds = "plain", "anytime", "width"
    print_header(
        "Rewards", *(f"{of}: {kind}" for of in ("loadings", "differences") for kind in kinds)
    )
    for name, clicks in (("real", False), ("0/1", True)):
        print_row(name, *mean(claims.watched, 2, clicks))
    print_header("Rewards", "late feature / LinUCB", "wild rows / clean")
    for name, clicks in (("real", False), ("0/1", True)):
        pairs = mean(claims.late_feature, 25, clicks), mean(claims.wild_rows, 12, clicks)
        print_row(name, *(ours / other for ours, other in pairs))


def report_moving(arguments: argparse.Namespace, seeds: range) -> None:
    def mean(check, *setting) -> np.ndarray:
        jobs = [(*setting, seed) for seed in seeds]
        return np.mean(run_all(check, jobs, arguments.workers, check.__name__), axis=0)

    print_header("World", "difference", "rewards now", "level in use")
    for world in moving.WORLDS:
        print_row(world, *mean(moving.equal_arms, world))
    print_header("Work", "idle feature named", "drivers found")
    print_row("it grows with time", *mean(moving.growing_feature))
    print_row("users return", *mean(moving.returning_users))


def after_playing(name: str, seed: int) -> float:
    """The coverage of the rewards, at contexts that were held back."""
    draw, batch_size, _ = SIMULATIONS[name]
    problem = draw(seed)
    policy = KSiege(problem.x.shape[1], problem.means.shape[1], seed=seed)
    play(policy, problem, 0, len(problem.x) - FRESH, batch_size)
    return claims.covered(policy.reward_interval(problem.x[-FRESH:]), problem.means[-FRESH:])


def report_simulations(arguments: argparse.Namespace, seeds: range) -> None:
    print_header("Simulation", "rewards")
    for name, (*_, most) in SIMULATIONS.items():
        jobs = [(name, seed) for seed in seeds[:most]]
        print_row(name, np.mean(run_all(after_playing, jobs, arguments.workers, name)))


def main() -> None:
    tables = {"paper": PAPER, "other": OTHER, "noise": NOISE}
    reports = {
        "claims": report_claims,
        "planted": report_planted,
        "moving": report_moving,
        "simulations": report_simulations,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=[*tables, "long", *reports])
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the real tables")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--least-batch", type=int, default=1, help="larger batches run sooner")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)

    for part in arguments.parts:
        if part in reports:
            reports[part](arguments, seeds)
            continue
        if part == "long":
            print_header("Features", "squared error / linear", *COLUMNS)
            for d in (5, 16):
                jobs = [(d, seed) for seed in seeds[: max(len(seeds) // 4, 1)]]
                print_row(d, *np.mean(run_all(logged_run, jobs, arguments.workers, part), axis=0))
            continue
        print_header(f"Design (t = {TIMES[0]} / {TIMES[1]})", *COLUMNS)
        for name, design in tables[part].items():
            batch_size = max(design.batch_size, arguments.least_batch)
            jobs = [(replace(design, batch_size=batch_size), seed) for seed in seeds]
            early, late = np.mean(run_all(adaptive_run, jobs, arguments.workers, name), axis=0)
            print_row(name, *(f"{a:.2f} / {b:.2f}" for a, b in zip(early, late, strict=True)))


if __name__ == "__main__":
    main()
