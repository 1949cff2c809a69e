"""Time the streaming loop, with and without TensorBoard, against plain act and update.

    python scripts/benchmark_stream.py [--rounds 200000] [--batch-size 1] [--repeats 3]

Times are CPU seconds of the whole process, so they include the thread that writes the events. The
loops take turns, and the plain one also asks the environment for its contexts and rewards. `play`
reads a Simulation a step ahead, so it is also timed on an environment that it must ask each round.
"""

import argparse
import statistics
import tempfile
import time

import torch
from tqdm import tqdm

from ksieb_torch import KSiege
from ksieb_torch.stream import Simulation, play


class Own(Simulation):
    """Stands for an environment of one's own, as `play` assumes nothing of a subclass."""


def bare(policy, environment, rounds, batch_size):
    for start in range(0, rounds, batch_size):
        batch = slice(start, min(start + batch_size, rounds))
        x = environment.contexts(batch)
        arm, propensity, _ = policy.act(x)
        policy.update(x, arm, environment.rewards(batch, arm), propensity)


def streamed(policy, environment, rounds, batch_size):
    play(policy, environment, rounds, batch_size, progress=False)


def logged(policy, environment, rounds, batch_size):
    with tempfile.TemporaryDirectory() as folder:
        play(policy, environment, rounds, batch_size, progress=False, log_dir=folder)


LOOPS = {
    "act and update": (bare, Simulation),
    "play": (streamed, Simulation),
    "  with TensorBoard": (logged, Simulation),
    "play, own environment": (streamed, Own),
    "  own, with TensorBoard": (logged, Own),
}


def cpu_seconds(loop, kind, arguments, rounds):
    policy = KSiege(arguments.features, arguments.arms, seed=0).to(arguments.device)
    environment = kind(arguments.features, n_arms=arguments.arms)
    start = time.process_time()
    loop(policy, environment, rounds, arguments.batch_size)
    return time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    defaults = {"rounds": 200_000, "batch-size": 1, "features": 16, "arms": 8, "repeats": 3}
    for name, default in (defaults | {"device": "cpu"}).items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    arguments = parser.parse_args()
    torch.set_num_threads(1)

    # This pays for the imports, the fonts and whatever a first call prepares.
    cpu_seconds(logged, Simulation, arguments, min(arguments.rounds, 2_000 * arguments.batch_size))
    times = {name: [] for name in LOOPS}
    for name in tqdm([*LOOPS] * arguments.repeats, unit=" runs"):
        times[name].append(cpu_seconds(*LOOPS[name], arguments, arguments.rounds))

    medians = {name: statistics.median(seconds) for name, seconds in times.items()}
    print(f"{'loop':<24}{'seconds':>9}{'range':>16}{'µs a round':>12}{'ratio':>8}")
    for name, seconds in medians.items():
        spread = f"{min(times[name]):.2f} to {max(times[name]):.2f}"
        each, ratio = 1e6 * seconds / arguments.rounds, seconds / medians["act and update"]
        print(f"{name:<24}{seconds:>9.2f}{spread:>16}{each:>12.2f}{ratio:>8.2f}")


if __name__ == "__main__":
    main()
