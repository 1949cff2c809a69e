"""The score featurizer."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.arrays import Array
from ksieb_torch.functional.inputs import Values, as_float64, as_rows, check_context, check_count
from ksieb_torch.functional.moments import Moments, moments_from_sums, whitening
from ksieb_torch.nn.state import Stateful, add_products, zeros

Score = Callable[[Tensor], Tensor]


class ScoreFeaturizer(Stateful):
    """The running mean and covariance of the features, and the score ``-∇ log p(x)``.

    The score is the Gaussian one, ``Σ⁻¹(x - μ)``, unless ``score`` gives the true one as a
    function from ``[B, d]`` to ``[B, d]``. A constant column has score zero.

    >>> featurizer = ScoreFeaturizer(1)
    >>> featurizer.update([[8.0], [12.0]])
    >>> featurizer([[14.0]]).item(), featurizer.whiten([[14.0]]).item()
    (1.0, 2.0)
    """

    origin: Tensor
    sums: Tensor

    def __init__(self, n_features: int, score: Score | None = None) -> None:
        super().__init__()
        self.n_features = check_count("n_features", n_features, 1)
        if score is not None and not callable(score):
            raise ValueError(f"score must be a function of x; got {score!r}")
        # Held outside the module tree: a score that is itself a module is not our state.
        self.__dict__["score"] = score
        self.keep("origin", zeros(n_features))
        self.keep("sums", zeros(n_features + 1, n_features + 1))

    score: Score | None

    def update(self, x: Values) -> None:
        """Add the rows ``x [B, d]`` to the moments."""
        rows = self._checked(x)[0].detach()
        if len(rows):
            self._update(rows)

    def forward(self, x: Values) -> Tensor:
        """The score of each row."""
        rows, single = self._checked(x)
        if self.score is None:
            score = (rows - self.mean) @ self.precision
        else:
            score = as_float64("score(x)", self.score(rows), rows.device)
            if score.shape != rows.shape:
                raise ValueError(
                    f"score(x) must have x's shape {list(rows.shape)}; got {list(score.shape)}"
                )
            check_context(score, name="score(x)")
        return score[0] if single else score

    def whiten(self, x: Values) -> Tensor:
        """Rows with mean zero and identity covariance."""
        rows, single = self._checked(x)
        white = (rows - self.mean) @ whitening(self._moments()).matrix
        return white[0] if single else white

    @property
    def mean(self) -> Tensor:
        return self.origin + self._moments().mean

    @property
    def covariance(self) -> Tensor:
        """The covariance, with the number of rows as its divisor."""
        return self._moments().covariance

    @property
    def precision(self) -> Tensor:
        """The covariance's inverse, or a pseudo-inverse where it has none."""
        matrix = whitening(self._moments()).matrix
        return matrix @ matrix.mT

    def extra_repr(self) -> str:
        return f"n_features={self.n_features}, score={'user' if self.score else 'gaussian'}"

    def _moments(self) -> Moments:
        """The moments of ``x - origin``."""
        return moments_from_sums(self.sums)

    def _update(self, x: Tensor) -> None:
        # Sums are taken about the first row, against cancellation under large offsets.
        self.origin.copy_(torch.where(self.sums[0, 0] > 0, self.origin, x[0]))
        self._add(pad(x - self.origin, (1, 0), value=1.0))

    def _add(self, rows: Array) -> None:
        """Add rows ``[1, x - origin]``."""
        add_products(self.buffers_like(rows).sums[None], 0, rows.mT)

    def _checked(self, x: Values) -> tuple[Tensor, bool]:
        rows, single = as_rows("x", x, self.n_features, self.sums.device)
        check_context(rows)
        return rows, single
