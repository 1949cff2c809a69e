"""What the rank-one update and the preset's basis save, and whether long streams stay sound.

python scripts/benchmark_scale.py [factor] [preset] [soak] [--device cuda]
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

from collections.abc import Callable

import numpy as np
import torch
from benchmark_latency import seconds
from benchmark_speed import run_parts
from contestants import Ours
from designs import Design
from torch.nn.functional import pad
from tqdm import trange

from ksieb_torch import KSiege
from ksieb_torch.functional.cholesky import factorize_, rank_one_update
from ksieb_torch.functional.layout import as_row
from ksieb_torch.functional.sphere import angle_degrees


def best_of(call: Callable[[], object], repeats: int = 30) -> float:
    """Microseconds."""
    return 1e6 * min(seconds(call) for _ in range(repeats))


def player_of(policy: KSiege) -> Ours:
    player = Ours(1, 2)
    player.policy = policy
    return player


def factor(device: str) -> None:
    print("| m | Rank-one update | Refactorising | Ratio |\n" + "|---" * 4 + "|")
    for size in (34, 178, 530):
        rows = torch.randn(size + 1, 2 * size, dtype=torch.float64, device=device)
        column, system = rows[:, :1].clone(), rows @ rows.mT
        solver = factorize_(rows @ rows.mT)[0].contiguous()
        update = best_of(lambda s=solver, c=column: rank_one_update(s, c))
        again = best_of(lambda s=system, c=column: factorize_(s + c @ c.mT))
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
        player_of(policy).play(x[policy.rounds : t - 20], rewards[policy.rounds : t - 20], 20)
        own = 1e3 * min(
            player_of(policy).play(x[[row]], rewards[[row]], 1) for row in range(t - 20, t)
        )
        arguments = *policy.held_rows(0), policy.index_interval().estimate[0]
        dense = best_of(lambda a=arguments: dense_round(*a), repeats=2) / 1e3
        print(f"| {t:,} | {own:.1f} ms | {dense:.0f} ms | {dense / own:.0f} |")


def soak(device: str) -> None:
    """Ten million rows with offsets of 10⁶ and correlations of 1 - 10⁻⁸; the last go in singly."""
    generator, truth = np.random.default_rng(0), np.eye(8)[:2]
    policy = KSiege(8, 2, seed=0).to(device)
    for step in trange(1000, leave=False, disable=None):
        x = generator.standard_normal((10_000, 8))
        x[:, 5:] = x[:, 4:5] + 1e-4 * x[:, 5:]
        rewards = 1e3 + np.tanh(x[:, :2]) + 0.1 * generator.standard_normal((10_000, 1))
        player_of(policy).play(x + 1e6, rewards, 2000 if step < 999 else 1)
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
    run_parts(__doc__, factor, preset, soak)
