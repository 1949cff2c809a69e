"""Many seeds at once, and large batches, on a GPU beside the CPU. With no GPU, the CPU alone."""

import argparse
import time
from collections.abc import Callable
from functools import partial

import torch

from ksieb_torch import KSiege
from ksieb_torch.baselines import LinTS, LinUCB
from ksieb_torch.stream import Simulation, compare_policies

Work = Callable[[torch.device], torch.Tensor]
"""It returns each run's regret, or each row's expected rewards."""


def runs(policy: Callable, seeds: int, rounds: int, device: torch.device) -> torch.Tensor:
    result = compare_policies(
        {"a": policy}, Simulation, rounds, seeds, device=device, progress=False
    )
    return result.regret["a"][:, -1]


def batches(n_features: int, batch_size: int, count: int, device: torch.device) -> torch.Tensor:
    world = Simulation(n_features, n_arms=8)
    policy = KSiege(n_features, 8, seed=0).to(device)
    for start in range(0, count * batch_size, batch_size):
        rounds = slice(start, start + batch_size)
        x = world.contexts(rounds).to(device)
        arm, propensity, _ = policy.act(x)
        policy.update(x, arm, world.rewards(rounds, arm), propensity)
    return policy(x[:100]).cpu()


def works(shrink: int) -> dict[str, Work]:
    table: dict[str, Work] = {}
    for name, policy, seeds, rounds in (
        ("The preset", KSiege.paper, 256, 300),
        ("LinUCB", LinUCB, 4096, 1000),
        ("LinTS", LinTS, 1024, 1000),
    ):
        seeds, rounds = max(seeds // shrink**2, 2), max(rounds // shrink, 60)
        table[f"{name}, {seeds:,} seeds of {rounds:,} rounds"] = partial(
            runs, policy, seeds, rounds
        )
    for n_features, batch_size in ((16, 16_384), (128, 4096)):
        n_features, batch_size = max(n_features // shrink, 2), batch_size // shrink**2
        name = f"The default, {n_features} features, 8 batches of {batch_size:,}"
        table[name] = partial(batches, n_features, batch_size, 8)
    return table


def timed(work: Work, device: torch.device) -> tuple[float, torch.Tensor]:
    """The result is on the CPU, so the device has finished."""
    start = time.perf_counter()
    result = work(device)
    return time.perf_counter() - start, result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, whose times mean nothing")
    arguments = parser.parse_args()
    cpu, other = torch.device("cpu"), torch.device(arguments.device)
    name = torch.cuda.get_device_name(other) if other.type == "cuda" else str(other)
    print(f"torch {torch.__version__}; the CPU has {torch.get_num_threads()} threads.")
    if other == cpu:
        print("There is no GPU here, so both columns are the CPU's.")

    tiny = works(30)
    for device in () if arguments.quick else {cpu, other}:
        for work in tiny.values():  # Compiling, and starting a device's libraries, is not timed.
            work(device)
    print(
        f"\n| Work | CPU, s | {name}, s | Speed over the CPU | Largest difference |\n{'|---' * 5}|"
    )
    for label, work in (tiny if arguments.quick else works(1)).items():
        (here, expected), (there, found) = timed(work, cpu), timed(work, other)
        gap = (found - expected).abs().max()
        print(
            f"| {label} | {here:.2f} | {there:.2f} | {here / there:.2f} | {gap:.1g} |", flush=True
        )


if __name__ == "__main__":
    main()
