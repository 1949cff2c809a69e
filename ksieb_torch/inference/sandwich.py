"""The curve's sandwich covariance, which covers an arm's link and direction together."""

import copy

import torch
from torch import Tensor

from ksieb_torch.functional.cholesky import coefficients
from ksieb_torch.functional.families import Family
from ksieb_torch.functional.layout import REGRESSORS, Y
from ksieb_torch.functional.tensors import WORKSPACE
from ksieb_torch.inference.estimates import Estimates
from ksieb_torch.stack.anchor import ACROSS, CurveFit
from ksieb_torch.stack.sample import Sample
from ksieb_torch.stack.search import INDEX, INTERCEPT, LINK

LEAST_SPARE_ROWS = 5


class Sandwich:
    """``A⁻¹(Σ w²r²/(1-h)²·jjᵀ + σ²P)A⁻¹`` for one arm, with its degrees of freedom.

    The ``σ²P`` term is the ridge's bias, averaged over links as smooth as the ridge expects. Where
    the family fixes the noise, no direction gets less variance than that noise would give it:
    residuals vanish on rows that can be separated, and alone they would call anything certain.
    """

    def __init__(self, curve: CurveFit, sample: Sample, family: Family) -> None:
        solver, gram, self.known_noise = curve.solver, curve.gram, family.known_noise
        self.anchor = curve.anchor
        self.theta = coefficients(solver)
        self.rewards = sample.columns[Y]
        self.features = curve.anchor.features(sample.columns).mT
        self.fitted = self.features[:, REGRESSORS] @ self.theta
        self.sample = sample = sample.linearised(family, self.fitted)
        self.features[:, Y] = sample.columns[Y]
        root_weight = sample.full_weight.sqrt()[:, None]
        weighted = self.features * root_weight
        # The curve's ridge on the turn only damps steps from an anchor that the same rows chose.
        # As knowledge it would count those rows twice, so here it says just that no coordinate
        # of the turn is much over one.
        self.ridge = curve.ridge.clone()
        self.ridge[INDEX if self.known_noise else LINK :] /= len(self.ridge) - LINK + 1
        system = gram[REGRESSORS, REGRESSORS] + self.ridge.diag()
        self.bread = _inverse(system)
        self.used_dof = 1 - self.bread.diagonal() * self.ridge
        self.spare_rows = sample.mass - float(self.used_dof.sum())

        if self.known_noise:
            noise = gram.new_ones(())
            weight = sample.typical_weight
            self.excess = 1.0
        else:
            weight = gram[INTERCEPT, INTERCEPT] / sample.mass
            squares = solver[Y] @ gram @ solver[Y]
            noise = squares.clamp(min=0) / weight / max(self.spare_rows, 1.0)
            self.excess = _excess_kurtosis(self.features @ solver[Y], sample.weight)
        meat = sample.meat(weighted.mT, solver) / sample.share if sample.complete else curve.meat
        bias = noise * weight * torch.diag(self.ridge)
        middle = meat[REGRESSORS, REGRESSORS] + bias
        root = _root_of_larger(middle, weight * system) if self.known_noise else _root(middle)
        self.root = self.bread @ root

        # What each row adds to the error, were the noise as the family or the residuals have it.
        self._influence = (
            weighted[:, REGRESSORS] * (noise * sample.weight[:, None]).sqrt()
        ) @ self.bread
        self._steady = self.bread @ bias @ self.bread

    @property
    def usable(self) -> bool:
        return self.spare_rows >= LEAST_SPARE_ROWS

    @property
    def orientation(self) -> Tensor:
        """1 if the reward rises along the anchor's direction, else -1."""
        weight = self.sample.weight
        u = self.features[:, INDEX]
        link = self.features[:, :LINK] @ self.theta[:LINK]
        rise = (weight * (u - weight @ u / weight.sum())) @ link
        return torch.where(rise < 0, -1.0, 1.0)

    def centred_rows(self) -> Tensor:
        """``w·(j - j̄)``: how each held row's error pulls on all but the intercept."""
        weight = self.sample.full_weight[:, None]
        regressors = self.features[:, REGRESSORS]
        return weight * (regressors - (weight * regressors).sum(0) / weight.sum())

    def with_meat(self, meat: Tensor) -> "Sandwich":
        """With more, from the held rows. The evicted are taken to err in the same way."""
        wider = copy.copy(self)
        wider.root = torch.cat([self.root, self.bread @ _root(meat) / self.sample.share], 1)
        return wider

    def evenly_noisy(self) -> Tensor:
        """The held rows ``[j, y]``, scaled so that the model gives all the same noise."""
        return self.features * self.sample.precision.sqrt()[:, None]

    def at(self, columns: Tensor) -> Estimates:
        """The curve's values at columns ``[1, x, 0]``."""
        features = self.anchor.regressors(columns).mT
        value = features @ self.theta
        if not self.usable:
            return Estimates.unknown(value)
        # The error in the slope times the error in the turn: all that is left where f′ is zero.
        across = (self.anchor.matrix[ACROSS] @ columns).mT / self.anchor.reward_scale
        slope_variance = (
            (features[:, :LINK] @ self.anchor.slope_map @ self.root[:LINK]).square().sum(-1)
        )
        turn_variance = (across @ self.root[LINK:]).square().sum(-1)
        return Estimates(
            value,
            features @ self.root,
            slope_variance * turn_variance,
            self.dof_each(features),
        )

    def even_variance(self, contrasts: Tensor) -> Tensor:
        """The variance of each of ``contrasts [..., m]``, were the noise the same in every row."""
        from_noise = (contrasts @ self._influence.mT).square().sum(-1) / self.sample.share
        return from_noise + ((contrasts @ self._steady) * contrasts).sum(-1)

    def dof_each(self, contrasts: Tensor) -> Tensor:
        """Satterthwaite's degrees of freedom for the variance of each of ``contrasts [G, m]``."""
        dofs = []
        for part in contrasts.split(max(1, WORKSPACE // len(self._influence))):
            shares = (part @ self._influence.mT).square_()
            variance = shares.sum(-1) / self.sample.share + ((part @ self._steady) * part).sum(-1)
            dofs.append(variance**2 / shares.square_().sum(-1))
        dof = torch.cat(dofs).nan_to_num(torch.inf) * self.sample.share / self.excess
        return dof.clamp(max=self.spare_rows)

    def dof_joint(self, contrasts: Tensor) -> float:
        """The degrees of freedom of the Wishart law that varies as the contrasts' covariance does.

        Few rows with large weights, steep slopes or rare rewards leave far fewer than ``n``.
        """
        size = len(contrasts)
        shares = self._influence @ contrasts.mT
        covariance = (
            shares.mT @ shares / self.sample.share + contrasts @ self._steady @ contrasts.mT
        )
        lengths = ((shares @ torch.linalg.pinv(covariance, hermitian=True)) * shares).sum(-1)
        spread = 2 * self.excess * float(lengths.square().sum()) / self.sample.share
        return min(size * (size + 1) / max(spread, 1e-300), self.spare_rows)


def _excess_kurtosis(residuals: Tensor, weight: Tensor) -> float:
    """How many times noisier a squared residual is than a Gaussian one."""
    power = weight @ residuals**2 / weight.sum()
    kurtosis = weight @ residuals**4 / weight.sum() / power**2
    return float(((kurtosis - 1) / 2).nan_to_num(1.0).clamp(min=1.0))


def _root_of_larger(matrix: Tensor, floor: Tensor) -> Tensor:
    """A factor of ``matrix``, raised to the definite ``floor`` wherever it is less."""
    scale, values, vectors = _balanced_eigh(floor)
    roots = values.clamp(min=1e-15).sqrt()
    whiten = vectors / scale / roots
    ratios, axes = torch.linalg.eigh(whiten.mT @ matrix @ whiten)
    return (scale * vectors * roots) @ (axes * ratios.clamp(min=1.0).sqrt())


def _root(matrix: Tensor) -> Tensor:
    """A factor ``R`` with ``R Rᵀ = matrix``, which may be singular and badly scaled."""
    scale, values, vectors = _balanced_eigh(matrix)
    return scale * vectors * values.clamp(min=0).sqrt()


def _inverse(matrix: Tensor) -> Tensor:
    scale, values, vectors = _balanced_eigh(matrix)
    root = vectors / scale / values.clamp(min=1e-15).sqrt()
    return root @ root.mT


def _balanced_eigh(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    scale = matrix.diagonal().clamp(min=1e-300).sqrt()[:, None]
    values, vectors = torch.linalg.eigh(matrix / scale / scale.mT)
    return scale, values, vectors
