"""The processor time of acting and learning, beside Vowpal Wabbit, MABWiser and a release.

pip install ".[peers]"
python scripts/benchmark_speed.py [peers] [release] [pauses] [sizes] [flat] [threads]

``peers`` also draws docs/images/speed.png.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from contestants import Contestant, MabWiser, Ours, VowpalWabbit, race

FEATURES, ARMS, BATCH = 16, 8, 1024
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "speed.png"
REWARDS = ("real", "0/1")


def stream(
    rewards: str, n_turns: int, size: int, n_features: int = FEATURES, n_arms: int | None = ARMS
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Turns of contexts and every choice's reward. With no ``n_arms``, 100 candidates a row."""
    generator = np.random.default_rng(0)
    first, second = generator.standard_normal((2, n_features, n_arms or 1)) / n_features**0.5
    for _ in range(n_turns):
        x = generator.standard_normal((size, n_features) if n_arms else (size, 100, n_features))
        index = (x @ first).reshape(size, -1)
        if rewards == "0/1":
            yield x, 1.0 * (generator.random((size, 1)) < 1 / (1 + np.exp(2.5 - 1.2 * index)))
            continue
        mean = np.tanh(index) * (np.tanh(x @ second) if rewards == "two directions" else 0.4)
        yield x, mean + 0.1 * generator.standard_normal((size, 1))


def table(*columns: str) -> None:
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def compared(own: float, other: float) -> tuple[str, str, str]:
    return *(f"{time:,.{2 if time < 10 else 0}f} µs" for time in (own, other)), f"{own / other:.2f}"


def peers(device: str) -> None:
    if not (find_spec("mabwiser") and find_spec("vowpalwabbit")):
        sys.exit('the peers are not installed: pip install ".[peers]"')
    table("Work", "Rewards", "KSiege", "Peer", "Ratio")
    bars = {}

    def against(peer: type, rewards: str, n_turns: int, size: int, batch_size: int) -> np.ndarray:
        pair = [Contestant(Ours, FEATURES, ARMS, device), Contestant(peer, FEATURES, ARMS)]
        return race(pair, stream(rewards, n_turns, size), batch_size)

    def note(work: str, rewards: str, times: np.ndarray, peer: str) -> None:
        row(f"{work}, beside {peer}", rewards, *compared(*times.mean(0)))
        bars[work, rewards, peer] = times.mean(0)

    for rewards in (*REWARDS, "two directions"):
        times = against(VowpalWabbit, rewards, 200, 1000, 1)
        note("200,000 single rows", rewards, times, "Vowpal Wabbit")
        if rewards in REWARDS:
            note("The first 20,000", rewards, times[:20], "Vowpal Wabbit")
    for rewards in REWARDS:
        times = against(MabWiser, rewards, 100, 10 * BATCH, BATCH)
        note("A million rows in batches", rewards, times, "MABWiser")
    draw(bars)


def draw(bars: dict[tuple[str, str, str], np.ndarray]) -> None:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(8, 3.6), layout="constrained").subplots()
    ratios = [own / other for own, other in bars.values()]
    colours = {"Vowpal Wabbit": "#3b6fb6", "MABWiser": "#d9822b"}
    for peer, colour in colours.items():
        places = [place for place, key in enumerate(bars) if key[2] == peer]
        drawn = axes.barh(places, [ratios[at] for at in places], color=colour, label=peer)
        axes.bar_label(drawn, fmt="%.2f×", padding=6, backgroundcolor="white")
    kinds = {"real": "real rewards", "0/1": "0/1 rewards"}
    axes.set_yticks(range(len(bars)), [f"{work}, {kinds.get(of, of)}" for work, of, _ in bars])
    axes.axvline(1, color="0.2", linewidth=1, zorder=0)
    axes.set(xlabel="KSiege's time over the peer's: less is faster", xlim=(0, 1.15 * max(ratios)))
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(title="Beside", frameon=False, loc="lower right")
    axes.figure.savefig(PICTURE, dpi=120)


def _both_releases(n_features: int, n_arms: int | None, device: str) -> list[Contestant]:
    return [Contestant(Ours, n_features, n_arms, device, released=old) for old in (False, True)]


def release(device: str) -> None:
    table("Work", "Rewards", "Today", "Release", "Ratio")
    works = {
        "100 batches, 1,000 arms": (100, BATCH, FEATURES, 1000),
        "100 batches, 384 features": (100, BATCH, 384, ARMS),
        "The ranker: 50,000 requests of 100 candidates, 32 features": (100, 500, 32, None),
    }
    for work, (n_turns, size, *shape) in works.items():
        for rewards in REWARDS if shape[1] else REWARDS[1:]:
            turns, batch_size = stream(rewards, n_turns, size, *shape), BATCH if shape[1] else 1
            times = race(_both_releases(*shape, device), turns, batch_size)
            row(work, rewards, *compared(*times.mean(0)))


def pauses(device: str) -> None:
    table("The longest of 100,000 single rounds", "Today", "Release", "Ratio")
    for rewards in (*REWARDS, "two directions"):
        pair = _both_releases(FEATURES, ARMS, device)
        turns = stream(rewards, 100, 1000)
        own, other = np.max([[one.longest_round(*turn) for one in pair] for turn in turns], 0)
        row(rewards, f"{own * 1e3:.0f} ms", f"{other * 1e3:.0f} ms", f"{own / other:.2f}")


def sizes(device: str) -> None:
    """Beside each figure is its ratio to the release's."""
    table("Features", "Arms", "A row, in batches", "A single round", "State", "Peak", "Its growth")
    for shape in ((16, 8), (160, 8), (512, 8), (16, 80), (16, 1000)):
        pair = _both_releases(*shape, device)
        batched = race(pair, stream("real", 100, BATCH, *shape), BATCH).mean(0)
        single = np.median(race(pair, stream("real", 20, 10, *shape), 1), 0)
        figures = [batched, single, *np.transpose([one.memory() for one in pair])]
        units = ["µs"] * 2 + ["MiB"] * 3
        cells = (
            f"{a:,.0f} {unit} ({a / b:.2f})" for (a, b), unit in zip(figures, units, strict=True)
        )
        row(shape[0], f"{shape[1]:,}", *cells)


def flat(device: str) -> None:
    pair = [Contestant(Ours, FEATURES, ARMS, device) for _ in range(2)]
    for one, n_turns in zip(pair, (10, 100), strict=True):
        race([one], stream("real", n_turns, 10_000), 1000)
    late, early = np.median(race(pair[::-1], stream("real", 100, 200), 1), 0)
    small, large = (one.memory()[0] for one in pair)
    print(
        f"Round 1,000,000 over round 100,000: {late / early:.2f}× the time, "
        f"{large / small:.2f}× the {small:.1f} MiB of state"
    )


def threads(device: str) -> None:
    table("Work", "Torch's default threads", "One thread", "Ratio")
    for work, size, batch_size in (("100,000 single rows", 2000, 1), ("500 batches", 10240, BATCH)):
        pair = [Contestant(Ours, FEATURES, ARMS, device, threads=count) for count in (None, 1)]
        row(work, *compared(*race(pair, stream("real", 50, size), batch_size).mean(0)))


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
    run_parts(__doc__, peers, release, pauses, sizes, flat, threads)
