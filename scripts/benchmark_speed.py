"""The time of acting and learning, beside Vowpal Wabbit and MABWiser, on one thread.

pip install ".[peers]"
python scripts/benchmark_speed.py [peers] [flat] [latency] [imports] [--device cuda]
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import copy
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec

import numpy as np
import torch
from designs import Design

from ksieb_torch import KSiege

FEATURES, ARMS = 16, 8
DESIGN = Design(FEATURES, link="common", n_arms=ARMS)
TURNS = 50
"""The contestants take turns this often, so that a busy spell of the machine slows them alike."""

Player = Callable[[np.ndarray, np.ndarray, int], float]
"""Plays contexts and rewards in batches of a given size, and returns the seconds that it took."""


def clock(device: torch.device | None = None) -> float:
    if device is not None and device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


def batches(x, rewards, batch_size: int) -> Iterator[tuple]:
    for start in range(0, len(x), batch_size):
        yield x[start : start + batch_size], rewards[start : start + batch_size]


def ours(policy: KSiege) -> Player:
    def play(x: np.ndarray, rewards: np.ndarray, batch_size: int) -> float:
        tensors = (torch.from_numpy(array).to(policy.device) for array in (x, rewards))
        stream, rows = list(batches(*tensors, batch_size)), torch.arange(batch_size)
        rows, start = rows.to(policy.device), clock(policy.device)
        for contexts, paid in stream:
            arm, propensity, _ = policy.act(contexts)
            policy.update(contexts, arm, paid[rows, arm], propensity)
        return clock(policy.device) - start

    return play


def mabwiser() -> Player:
    from mabwiser.mab import MAB, LearningPolicy

    bandit = MAB(list(range(ARMS)), LearningPolicy.LinUCB(alpha=0.25))
    bandit.fit(np.arange(ARMS), np.zeros(ARMS), np.zeros((ARMS, FEATURES)))

    def play(x: np.ndarray, rewards: np.ndarray, batch_size: int) -> float:
        stream, rows, start = list(batches(x, rewards, batch_size)), np.arange(batch_size), clock()
        for contexts, paid in stream:
            arm = np.atleast_1d(bandit.predict(contexts))
            bandit.partial_fit(arm, paid[rows, arm], contexts)
        return clock() - start

    return play


def vowpal_wabbit(given_text: bool) -> Player:
    from vowpalwabbit import Workspace

    bandit, generator = Workspace(f"--cb_explore {ARMS} --quiet"), np.random.default_rng(0)

    def play(x: np.ndarray, rewards: np.ndarray, batch_size: int) -> float:
        """It has no batches, and takes features as text."""
        begin = clock()
        texts = ["| " + " ".join(f"{i}:{v:.6g}" for i, v in enumerate(row)) for row in x.tolist()]
        stream, start = zip(texts, rewards.tolist(), generator.random(len(x)), strict=True), clock()
        for text, paid, uniform in stream:
            for arm, chance in enumerate(bandit.predict(text)):  # noqa: B007
                if (uniform := uniform - chance) < 0:
                    break
            bandit.learn(f"{arm + 1}:{-paid[arm]}:{chance} {text}")
        return clock() - (start if given_text else begin)

    return play


def race(players: dict[str, Player], x, rewards, batch_size: int) -> dict[str, float]:
    """Each player's microseconds for a row."""
    seconds = dict.fromkeys(players, 0.0)
    for turn in batches(x, rewards, len(x) // batch_size // TURNS * batch_size):
        for name, player in players.items():
            seconds[name] += player(*turn, batch_size)
    return {name: 1e6 * total / len(x) for name, total in seconds.items()}


def peers(device: str) -> None:
    if not (find_spec("mabwiser") and find_spec("vowpalwabbit")):
        sys.exit('the peers are not installed: pip install ".[peers]"')
    print("| Work | KSiege | MABWiser | VW | VW, given text |\n" + "|---" * 5 + "|")
    for batch_size, n_rows in ((1, 20_000), (1024, 1_024_000)):
        x, _, rewards, _ = DESIGN.draw(n_rows, seed=0)
        players = {
            "ours": ours(KSiege(FEATURES, ARMS, seed=0).to(device)),
            "mab": mabwiser(),
            "vw": vowpal_wabbit(given_text=False),
            "vw, given text": vowpal_wabbit(given_text=True),
        }
        own, *others = race(players, x, rewards, batch_size).values()
        cells = " | ".join(f"{other:.1f} µs ({own / other:.3g})" for other in others)
        print(f"| {n_rows:,} rows in batches of {batch_size:,} | {own:.1f} µs | {cells} |")


def flat(device: str) -> None:
    x, _, rewards, _ = DESIGN.draw(1_005_000, seed=0)
    early = KSiege(FEATURES, ARMS, seed=0).to(device)
    ours(early)(x[:100_000], rewards[:100_000], 1000)
    late = copy.deepcopy(early)
    ours(late)(x[100_000:1_000_000], rewards[100_000:1_000_000], 1000)
    sizes = [sum(t.nbytes for t in policy.state_dict().values()) for policy in (early, late)]
    times = race({"early": ours(early), "late": ours(late)}, x[-5000:], rewards[-5000:], 1)
    print(
        f"Round 1,000,000 against round 100,000 (fewest pulls {int(early.pulls.min()):,}): "
        f"{times['late'] / times['early']:.2f}× the time, {sizes[1] / sizes[0]:.2f}× the "
        f"{sizes[0] / 1e6:.1f} MB of state"
    )


def latency(device: str) -> None:
    print("| Call | Median | 99th percentile | Worst |\n" + "|---" * 4 + "|")
    for batch_size, n_rows in ((1, 10_000), (1024, 512_000)):
        x, _, rewards, _ = (torch.from_numpy(a).to(device) for a in DESIGN.draw(n_rows, seed=0))
        policy, times = KSiege(FEATURES, ARMS, seed=0).to(device), {"act": [], "update": []}
        for contexts, paid in batches(x, rewards, batch_size):
            start = clock(x.device)
            arm, propensity, _ = policy.act(contexts)
            times["act"].append(clock(x.device) - start)
            reward, start = paid.gather(1, arm[:, None])[:, 0], clock(x.device)
            policy.update(contexts, arm, reward, propensity)
            times["update"].append(clock(x.device) - start)
        for call, seconds in times.items():
            cells = " | ".join(f"{1e3 * s:.2f} ms" for s in np.percentile(seconds, [50, 99, 100]))
            print(f"| `{call}`, batches of {batch_size:,} | {cells} |")


def imports(_: str) -> None:
    commands = {
        "import torch": ["-c", "import torch"],
        "import ksieb_torch": ["-c", "import ksieb_torch"],
        "from ksieb_torch import KSiege": ["-c", "from ksieb_torch import KSiege"],
        "ksieb --help": ["-m", "ksieb_torch", "--help"],
    }
    seconds: dict[str, list[float]] = {name: [] for name in commands}
    for _turn in range(7):
        for name, arguments in commands.items():
            start = clock()
            subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
            seconds[name].append(clock() - start)
    for name, runs in seconds.items():
        print(f"`{name}`: {min(runs):.2f} s, {min(runs) / min(seconds['import torch']):.2f}×")


def run_parts(description: str, *functions: Callable[[str], None]) -> None:
    parts = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    for part in arguments.parts:
        parts[part](arguments.device)
        print(flush=True)


if __name__ == "__main__":
    run_parts(__doc__, peers, flat, latency, imports)
