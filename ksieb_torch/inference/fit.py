"""A snapshot of a fit, from which every interval and diagnostic is computed."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.moments import Moments
from ksieb_torch.functional.sphere import unit
from ksieb_torch.functional.tensors import reciprocal_or_zero
from ksieb_torch.inference.diagnostics import (
    ArmDiagnostics,
    FitReport,
    ridge_in_window,
    with_warnings,
)
from ksieb_torch.inference.estimates import Estimates
from ksieb_torch.inference.results import IndexRegion, Region
from ksieb_torch.nn.ledger import Account


class Totals(NamedTuple):
    """What every model keeps of the rows that it has learned."""

    rounds: int
    pulls: list[int]
    features: Moments
    features_by_arm: Moments
    accounts: list[Account]


@dataclass(frozen=True, eq=False)
class Fit(ABC):
    """It shares nothing with the model, and never changes, so any thread may read it."""

    totals: Totals

    @property
    def arms(self) -> range:
        return range(len(self.totals.pulls))

    @abstractmethod
    def index_region(self, level: float, standardized: bool) -> IndexRegion: ...

    @abstractmethod
    def direction(self, arm: int) -> Tensor:
        """The arm's row of the index region's estimate, in ``x``'s own units."""

    @abstractmethod
    def estimates(self, arm: int, x: Tensor) -> Estimates:
        """The arm's mean reward at each row of ``x``, with its error."""

    @abstractmethod
    def joint_region(self, arms: list[Estimates], level: float) -> Region: ...

    @abstractmethod
    def report(self, arm: int) -> FitReport: ...

    @abstractmethod
    def history(self, arm: int) -> tuple[Tensor, Tensor, Tensor]:
        """Copies of the ``x``, reward and weight of the rows that the arm holds."""

    def standardised(self, x: Tensor) -> Tensor:
        return (x - self.totals.features.mean) * reciprocal_or_zero(self.totals.features.scale)

    def along_index(self, arm: int, u: Tensor, standardized: bool) -> Estimates:
        """The arm's mean reward in the average context whose index is ``u [G]``."""
        features, direction = self.totals.features, self.direction(arm)
        if standardized:
            direction = unit(direction * features.scale) * reciprocal_or_zero(features.scale)
        offset = u if standardized else u - features.mean @ direction
        drift = features.covariance @ direction
        x = features.mean + torch.outer(offset, drift * reciprocal_or_zero(drift @ direction))
        return self.estimates(arm, x)

    def diagnostics(self, names: list[str], inverse_floors: float) -> list[ArmDiagnostics]:
        """``inverse_floors`` is ``Σ 1/p*`` over the rounds."""
        totals, squared_rounds = self.totals, max(self.totals.rounds, 1) ** 2
        identified = self.index_region(0.95, standardized=False).identified.tolist()
        eigenvalues = totals.features_by_arm.least_eigenvalue().tolist()
        arms = []
        for arm, (name, account) in enumerate(zip(names, totals.accounts, strict=True)):
            report, r_tilde = self.report(arm), account.inverse_squares / squared_rounds
            found = ArmDiagnostics(
                name=name,
                pulls=totals.pulls[arm],
                effective_sample_size=account.effective_rows,
                max_weight=account.largest,
                min_eigenvalue=eigenvalues[arm],
                r_t=inverse_floors / squared_rounds,
                r_tilde_t=r_tilde,
                ridge=report.ridge,
                ridge_in_window=ridge_in_window(report.ridge, r_tilde, totals.rounds),
                misfit=report.misfit,
                identified=identified[arm],
                warnings=report.warnings,
            )
            arms.append(with_warnings(found, len(totals.features.mean)))
        return arms
