"""LinUCB and linear Thompson sampling: a ridge regression for each arm."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.baselines.base import Baseline, BaselineModel
from ksieb_torch.baselines.thompson import NODES, Thompson
from ksieb_torch.data.inputs import check_number
from ksieb_torch.exploration.base import Scores
from ksieb_torch.exploration.epsilon_greedy import EpsilonGreedy
from ksieb_torch.exploration.schedule import Epsilon
from ksieb_torch.functional.layout import REGRESSORS, Y, as_row, row_width
from ksieb_torch.functional.tensors import products
from ksieb_torch.nn.blocks import Grouping
from ksieb_torch.nn.component import Arms, zeros
from ksieb_torch.nn.journal import add
from ksieb_torch.nn.solver import RidgeSolver


class LinearModel(BaselineModel):
    """``θ = A⁻¹ Σ y·z`` for ``z = [1, x]`` and ``A = ridge·I + Σ zzᵀ``, over each arm's rows."""

    _gram: Tensor

    def __init__(self, n_features: int, n_arms: int, alpha: float, ridge: float) -> None:
        super().__init__(n_features, n_arms)
        self.alpha = alpha
        self.ridge = check_number("ridge", ridge, 0, strict=True)
        ridges = zeros(n_features + 1) + self.ridge
        self._keep_per_arm("gram", torch.diag(pad(ridges, (0, 1))), n_arms)
        self.solver = RidgeSolver(n_arms, torch.diag(pad(ridges.rsqrt(), (0, 1), value=1.0)))

    def bytes_for(self, rounds: int, batch_size: int) -> int:
        matrices = 8 * (self.n_arms + 1) * row_width(self.n_features) ** 2
        return 8 * matrices + super().bytes_for(rounds, batch_size)

    def numbers_per_row(self) -> int:
        return self.n_arms * (2 * row_width(self.n_features) + 3 * NODES)

    def scores(self, x: Tensor) -> Scores:
        """The mean ``θ·z``, the variance ``α²·zᵀA⁻¹z``, and their upper bound."""
        solved = self.solver.apply_to(as_row(x))
        mean = -solved[..., Y]
        width = self.alpha * torch.linalg.vector_norm(solved[..., REGRESSORS], dim=-1)
        return Scores(mean, width * width, mean + width, self.alpha)

    def learn(self, x: Tensor, reward: Tensor, by_arm: Grouping) -> None:
        super().learn(x, reward, by_arm)
        for arms, columns in by_arm(as_row(x, reward)):
            add(self._gram, products(columns), arms)
            self.solver.learn(arms, columns, self._system)

    def extra_repr(self) -> str:
        return f"alpha={self.alpha!r}, ridge={self.ridge!r}"

    def _system(self, arms: Arms) -> Tensor:
        return self._gram[arms].clone()


class LinUCB(Baseline):
    """Pulls the arm with the largest ``θ·z + α·√(zᵀA⁻¹z)``, where ``z = [1, x]``.

    This is disjoint LinUCB (Li, Chu, Langford and Schapire 2010). It wants standardised features.
    Its propensities are exact: 1, unless arms tie or ``epsilon`` is above zero.

    Args:
        n_features: The width of ``x``.
        n_arms: At least 2.
        alpha: The size of the bonus, in the reward's units. It is worth tuning.
        ridge: Above 0: ``A = ridge·I + Σ zzᵀ``.
        epsilon: The chance of pulling another arm at random: a number or a schedule.
        seed: Fixes every draw. By default it is taken from torch's global generator.

    Raises:
        ValueError: If a number is out of range.

    >>> policy = LinUCB(n_features=1, n_arms=2, alpha=0.25)
    >>> policy.update([[-1.0], [1.0]] * 2, [0, 0, 1, 1], [1.0, 0.0, 0.0, 1.0])
    >>> policy.act([[-1.0], [1.0]]).arm.tolist()
    [0, 1]
    """

    def __init__(
        self,
        n_features: int,
        n_arms: int,
        alpha: float = 1.0,
        *,
        ridge: float = 1.0,
        epsilon: Epsilon = 0.0,
        seed: int | None = None,
    ) -> None:
        model = LinearModel(n_features, n_arms, check_number("alpha", alpha, 0), ridge)
        super().__init__(model, EpsilonGreedy(), epsilon, seed)


class LinTS(Baseline):
    """Pulls each arm with the chance that its ``θ·z`` is the largest, for ``θ ~ N(θ̂, α²A⁻¹)``.

    This is linear Thompson sampling (Agrawal and Goyal 2013), with a model for each arm and a new
    ``θ`` for each row. That chance is integrated numerically, and the arm is drawn from the result,
    so its propensities are exact. It wants standardised features.

    Args:
        n_features: The width of ``x``.
        n_arms: At least 2.
        alpha: Above 0: the posterior's scale, in the reward's units. It is worth tuning.
        ridge: Above 0: ``A = ridge·I + Σ zzᵀ``, where ``z = [1, x]``.
        seed: Fixes every draw. By default it is taken from torch's global generator.

    Raises:
        ValueError: If a number is out of range.

    >>> policy = LinTS(n_features=1, n_arms=2)
    >>> policy.update([[0.0], [0.0]], [0, 1], [0.0, 2.0])
    >>> policy.probs([0.0]).round(decimals=2).tolist()
    [0.16, 0.84]
    """

    def __init__(
        self,
        n_features: int,
        n_arms: int,
        alpha: float = 1.0,
        *,
        ridge: float = 1.0,
        seed: int | None = None,
    ) -> None:
        alpha = check_number("alpha", alpha, 0, strict=True)
        super().__init__(LinearModel(n_features, n_arms, alpha, ridge), Thompson(), 0.0, seed)
