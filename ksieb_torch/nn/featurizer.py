"""The score featurizer."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.data.inputs import (
    Score,
    Values,
    as_rows,
    check_context,
    check_count,
    checked_score,
)
from ksieb_torch.functional.layout import ONE
from ksieb_torch.functional.moments import Moments, moments_from_sums, whitening
from ksieb_torch.functional.tensors import products
from ksieb_torch.nn.component import Component, zeros
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import add, all_or_nothing, write


class ScoreFeaturizer(Component):
    """The running mean and covariance of the features, and the score ``-∇ log p(x)``.

    The score is the Gaussian one, ``Σ⁻¹(x - μ)``, unless ``score`` gives the true one as a
    function from ``[B, d]`` to ``[B, d]``. A constant column has score zero.

    Args:
        n_features: The width of ``x``.
        score: The true score, if you know it.

    Raises:
        ValueError: If ``n_features`` is below 1, or ``score`` is no function.

    >>> featurizer = ScoreFeaturizer(1)
    >>> featurizer.update([[8.0], [12.0]])
    >>> featurizer([[14.0]]).item(), featurizer.whiten([[14.0]]).item()
    (1.0, 2.0)
    """

    score: Score | None
    _origin: Tensor
    _sums: Tensor

    def __init__(self, n_features: int, score: Score | None = None) -> None:
        super().__init__()
        self.n_features = check_count("n_features", n_features, 1)
        if score is not None and not callable(score):
            raise ValueError(f"score must be a function of x; got {score!r}")
        # Held outside the module tree: a score that is itself a module is not our state.
        vars(self)["score"] = score
        self._keep("origin", zeros(n_features))
        self._keep("sums", zeros(n_features + 1, n_features + 1), decay=1)

    def update(self, x: Values) -> None:
        """Add rows to the moments.

        Args:
            x: ``[B, d]``, or one row ``[d]``.

        Raises:
            ValueError: If ``x`` has another shape, or is not finite.

        >>> featurizer = ScoreFeaturizer(1)
        >>> featurizer.update([[8.0], [12.0]])
        >>> featurizer.mean.item()
        10.0
        """
        rows = self._checked(x)[0].detach()
        if len(rows):
            all_or_nothing(lambda: self.learn(rows))

    def learn(self, x: Tensor, weight: Tensor | None = None) -> None:
        """:meth:`update`, for rows that have been checked, and which may have weights."""
        # Sums are taken about the first row, against cancellation under large offsets.
        has_rows = self._sums[..., ONE, ONE, None] > 0
        write(self._origin, torch.where(has_rows, self._origin, x[..., 0, :]))
        columns = pad(x - self._origin[..., None, :], (1, 0), value=1.0).mT
        add(self._sums, products(columns if weight is None else columns * weight.sqrt()))

    def restart(self, x: Tensor, weight: Tensor) -> None:
        """Replace all that it has learned by these rows."""
        write(self._sums, 0.0)
        self.learn(x, weight)

    def forward(self, x: Values) -> Tensor:
        """The score of each row, in the shape of ``x``.

        Args:
            x: ``[B, d]``, or one row ``[d]``.

        Raises:
            ValueError: If ``x`` has another shape, or is not finite.

        >>> featurizer = ScoreFeaturizer(1)
        >>> featurizer.update([[8.0], [12.0]])
        >>> featurizer([6.0]).item()
        -1.0
        """
        rows, single = self._checked(x)
        if self.score is None:
            score = (rows - self.mean) @ self.precision
        else:
            score = checked_score(self.score, rows)
        return score[0] if single else score

    def whiten(self, x: Values) -> Tensor:
        """The rows, mapped to mean zero and identity covariance.

        Args:
            x: ``[B, d]``, or one row ``[d]``.

        Raises:
            ValueError: If ``x`` has another shape, or is not finite.

        >>> featurizer = ScoreFeaturizer(1)
        >>> featurizer.update([[8.0], [12.0]])
        >>> featurizer.whiten([6.0]).item()
        -2.0
        """
        rows, single = self._checked(x)
        white = (rows - self.mean) @ whitening(self.moments()).matrix
        return white[0] if single else white

    def moments(self) -> Moments:
        centred = moments_from_sums(self._sums)
        return centred._replace(mean=centred.mean + self._origin)

    @property
    def device(self) -> torch.device:
        return self._sums.device

    @property
    def count(self) -> Tensor:
        """The number of rows, less what has been forgotten."""
        return self._sums[ONE, ONE].clone()

    @property
    def mean(self) -> Tensor:
        """``[d]``."""
        return self.moments().mean

    @property
    def covariance(self) -> Tensor:
        """The covariance, with the number of rows as its divisor."""
        return self.moments().covariance

    @property
    def precision(self) -> Tensor:
        """The covariance's inverse, or a pseudo-inverse where it has none."""
        return products(whitening(self.moments()).matrix)

    def _invariants(self) -> Invariants:
        yield "sums of squares are at least 0", self._sums.diagonal() >= 0

    def extra_repr(self) -> str:
        return f"n_features={self.n_features}, score={'user' if self.score else 'gaussian'}"

    def _checked(self, x: Values) -> tuple[Tensor, bool]:
        rows, single = as_rows("x", x, self.n_features, self._sums.device)
        check_context(rows)
        return rows, single
