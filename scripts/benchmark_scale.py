"""How time and memory grow, what the rank-one update saves, and whether long streams stay sound.

python scripts/benchmark_scale.py [sizes] [factor] [preset] [soak] [--device cuda]
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import torch
from benchmark_speed import clock, ours, run_parts
from designs import Design
from torch.nn.functional import pad
from tqdm import trange

from ksieb_torch import KSiege, KSiegeRanker
from ksieb_torch.functional.cholesky import factorize_, rank_one_update
from ksieb_torch.functional.layout import as_row
from ksieb_torch.functional.sphere import angle_degrees


def best_of(call: Callable[[], object], device: str, repeats: int = 30) -> float:
    """Microseconds."""
    times = []
    for _ in range(repeats):
        start = clock(torch.device(device))
        call()
        times.append(clock(torch.device(device)) - start)
    return 1e6 * min(times)


def one_size(n_features: int, n_arms: int, device: str) -> str:
    directions = (
        torch.randn(n_arms, n_features, dtype=torch.float64, device=device) / n_features**0.5
    )
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    policy = KSiege(n_features, n_arms, seed=0).to(device)

    def timed_round(n_rows: int) -> float:
        x = torch.randn(n_rows, n_features, dtype=torch.float64, device=device)
        start = clock(x.device)
        arm, propensity, _ = policy.act(x)
        reward = (x * directions[arm]).sum(1).tanh() + 0.1 * torch.randn_like(propensity)
        policy.update(x, arm, reward, propensity)
        return clock(x.device) - start

    batched = np.mean([timed_round(1024) for _ in range(100)]) / 1024
    single = np.median([timed_round(1) for _ in range(200)])
    peak = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    state = sum(tensor.nbytes for tensor in policy.state_dict().values()) / 2**20
    cells = f"{1e6 * batched:.0f} µs | {1e3 * single:.2f} ms | {state:.0f} MiB | {peak:.0f} MiB"
    return f"| {n_features} | {n_arms:,} | {cells} |"


def sizes(device: str) -> None:
    print("| Features | Arms | A row, in batches | A single round | State | Peak growth |")
    print("|---" * 6 + "|")
    for size in ((16, 8), (160, 8), (512, 8), (16, 80), (16, 1000)):
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as fresh_process:
            print(fresh_process.submit(one_size, *size, device).result(), flush=True)
    ranker, catalogue = KSiegeRanker(16).to(device), torch.randn(10_000, 16, device=device)
    ranker.update(catalogue[:, None], [0] * 10_000, catalogue[:, 0].tanh(), [1] * 10_000)
    milliseconds = best_of(lambda: ranker.act(catalogue), device) / 1e3
    print(f"\nThe ranker picks among 10,000 candidates of 16 features in {milliseconds:.1f} ms")


def factor(device: str) -> None:
    print("| m | Rank-one update | Refactorising | Ratio |\n" + "|---" * 4 + "|")
    for size in (34, 178, 530):
        rows = torch.randn(size + 1, 2 * size, dtype=torch.float64, device=device)
        column, system = rows[:, :1].clone(), rows @ rows.mT
        solver = factorize_(rows @ rows.mT)[0].contiguous()
        update = best_of(lambda s=solver, c=column: rank_one_update(s, c), device)
        again = best_of(lambda s=system, c=column: factorize_(s + c @ c.mT), device)
        print(f"| {size} | {update:.0f} µs | {again:.0f} µs | {again / update:.1f} |")


def dense_round(x: torch.Tensor, reward: torch.Tensor, weight: torch.Tensor, beta: torch.Tensor):
    """The paper's refit, on the pulled arm's n rows alone, with the index given."""
    u = x @ beta[:, None]
    kernel = torch.exp(-(((u - u.mT) / torch.pdist(u).median()) ** 2) / 2)
    return torch.linalg.solve(kernel + torch.diag(len(x) ** 0.95 / weight), reward)


def preset(device: str) -> None:
    print("| Round | The preset | Dense | Ratio |\n" + "|---" * 4 + "|")
    x, _, rewards, _ = Design().draw(8000, seed=0)
    policy = KSiege.paper(5, 2, seed=0).to(device)
    for t in (500, 2000, 8000):
        ours(policy)(x[policy.rounds : t - 20], rewards[policy.rounds : t - 20], 20)
        own = 1e3 * min(ours(policy)(x[[row]], rewards[[row]], 1) for row in range(t - 20, t))
        arguments = *policy.held_rows(0), policy.index_interval().estimate[0]
        dense = best_of(lambda a=arguments: dense_round(*a), device, repeats=2) / 1e3
        print(f"| {t:,} | {own:.1f} ms | {dense:.0f} ms | {dense / own:.0f} |")


def soak(device: str) -> None:
    """Ten million rows with offsets of 10⁶ and correlations of 1 - 10⁻⁸; the last go in singly."""
    generator, truth = np.random.default_rng(0), np.eye(8)[:2]
    policy = KSiege(8, 2, seed=0).to(device)
    for step in trange(1000, leave=False, disable=None):
        x = generator.standard_normal((10_000, 8))
        x[:, 5:] = x[:, 4:5] + 1e-4 * x[:, 5:]
        rewards = 1e3 + np.tanh(x[:, :2]) + 0.1 * generator.standard_normal((10_000, 1))
        ours(policy)(x + 1e6, rewards, 2000 if step < 999 else 1)
    curve, state = policy._fit().curves[0], policy.state_dict()
    fresh = factorize_(curve.gram + torch.diag(pad(curve.ridge, (0, 1))))[0]
    features = curve.anchor.features(as_row(torch.from_numpy(x + 1e6).to(device)).mT)
    kept, again = (curve.solver @ features)[None], (fresh @ features)[None]
    widths = kept[:, :-1].norm(dim=1) / again[:, :-1].norm(dim=1)
    finite = all(tensor.isfinite().all() for tensor in state.values())
    definite = bool((curve.solver.diagonal() > 0).all())
    error = np.abs(policy(x + 1e6).cpu().numpy() - 1e3 - np.tanh(x[:, :2])).mean()
    angle = angle_degrees(policy.index_interval().estimate[:, :4].cpu(), torch.tensor(truth[:, :4]))
    print(
        f"{policy.rounds:,} rows: finite {finite}, definite {definite}; against a fresh factor, "
        f"predictions differ by {(kept - again)[:, -1].abs().max():.0e} and widths by "
        f"{(widths - 1).abs().max():.0e}; mean error {error:.0e}, index error {angle.max():.3f}°"
    )


if __name__ == "__main__":
    run_parts(__doc__, sizes, factor, preset, soak)
