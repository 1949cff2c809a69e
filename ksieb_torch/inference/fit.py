"""A snapshot of a fit, from which every interval and diagnostic is computed."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.moments import Moments
from ksieb_torch.functional.sphere import unit
from ksieb_torch.functional.tensors import reciprocal_or_zero, to_host
from ksieb_torch.history.fingerprints import FingerprintSample
from ksieb_torch.history.replay import Records
from ksieb_torch.history.weights import ArmWeights
from ksieb_torch.inference.confidence import Confidence
from ksieb_torch.inference.diagnostics import (
    ArmDiagnostics,
    FitReport,
    ridge_in_window,
    with_warnings,
)
from ksieb_torch.inference.estimates import Estimates
from ksieb_torch.inference.repeats import REPEATED, rows_repeat
from ksieb_torch.inference.results import IndexRegion, Region
from ksieb_torch.stack.stack import Normal


class Totals(NamedTuple):
    """What every model keeps of the rows that it has learned."""

    rounds: int
    pulls: list[int]
    features: Moments
    arm_weights: list[ArmWeights]


@dataclass(frozen=True, eq=False)
class Fit(ABC):
    """It shares nothing with the model, and never changes, so any thread may read it."""

    totals: Totals

    @property
    def arms(self) -> range:
        return range(len(self.totals.pulls))

    @abstractmethod
    def index_region(self, confidence: Confidence, standardized: bool) -> IndexRegion: ...

    @abstractmethod
    def direction(self, arm: int) -> Tensor:
        """The arm's row of the index region's estimate, in ``x``'s own units."""

    @abstractmethod
    def link_estimates(self, arm: int, x: Tensor) -> Estimates:
        """The single-index model's mean reward at each row of ``x``, with its error."""

    def estimates(
        self, x: Tensor, arms: list[int] | range, offsets: Normal | None = None
    ) -> list[Estimates]:
        """The same for the policy's own predictions, with any effects' ``offsets [n, L]``."""
        return [self.link_estimates(arm, x) for arm in arms]

    @abstractmethod
    def joint_region(self, arms: list[Estimates], confidence: Confidence) -> Region: ...

    @abstractmethod
    def report(self, arm: int) -> FitReport: ...

    @abstractmethod
    def least_eigenvalues(self) -> Tensor:
        """``[L]``: of each arm's correlation matrix of the features."""

    @abstractmethod
    def records(self, arm: int) -> tuple[Records, Tensor]:
        """Copies of the records that the arm holds, oldest first, and of their weights now."""

    def history(self, arm: int) -> tuple[Tensor, Tensor, Tensor]:
        """Those records' ``x``, rewards and weights."""
        records, weight = self.records(arm)
        return records.x, records.reward, weight

    def level(self, confidence: Confidence, arm: int, size: int = 1) -> float:
        """The level at which to draw one of this arm's sets, for ``size`` numbers."""
        rows = self.totals.arm_weights[arm].effective_rows
        return confidence.of_one_look(rows, self._memories(arm), size)

    def levels(self, confidence: Confidence) -> list[float]:
        return [self.level(confidence, arm) for arm in self.arms]

    def standardised(self, x: Tensor) -> Tensor:
        return (x - self.totals.features.mean) * reciprocal_or_zero(self.totals.features.scale)

    def along_index(self, arm: int, u: Tensor, standardized: bool) -> Estimates:
        """The arm's mean reward in the average context whose index is ``u [G]``."""
        features = self.totals.features
        direction = self.direction(arm)
        if standardized:
            direction = unit(direction * features.scale) * reciprocal_or_zero(features.scale)
        offset = u if standardized else u - features.mean @ direction
        drift = features.covariance @ direction
        x = features.mean + torch.outer(offset, drift * reciprocal_or_zero(drift @ direction))
        return self.link_estimates(arm, x)

    def diagnostics(
        self, names: list[str], inverse_floors: float, fingerprints: FingerprintSample
    ) -> list[ArmDiagnostics]:
        """``inverse_floors`` is ``Σ 1/p*`` over the rounds."""
        totals = self.totals
        squared_rounds = max(self.totals.rounds, 1) ** 2
        identified = self.index_region(Confidence(0.95), standardized=False).identified.tolist()
        eigenvalues = self.least_eigenvalues().tolist()
        arms = []
        for arm, (name, weights) in enumerate(zip(names, totals.arm_weights, strict=True)):
            report = self.report(arm)
            r_tilde = weights.inverse_squares / squared_rounds
            found = ArmDiagnostics(
                name=name,
                pulls=totals.pulls[arm],
                effective_sample_size=weights.effective_rows,
                max_weight=weights.largest,
                min_eigenvalue=eigenvalues[arm],
                r_t=inverse_floors / squared_rounds,
                r_tilde_t=r_tilde,
                ridge=report.ridge,
                ridge_in_window=ridge_in_window(report.ridge, r_tilde, totals.rounds),
                misfit=report.misfit,
                identified=identified[arm],
                warnings=(REPEATED,) * self._repeats(arm, fingerprints) + report.warnings,
                explained=report.explained,
                explained_by_index=report.explained_by_index,
                surface=report.surface,
                level=report.level,
            )
            arms.append(with_warnings(found, len(totals.features.mean)))
        return arms

    def _memories(self, arm: int) -> float:
        """How many times over the arm has learned as many rows as it remembers."""
        return 1.0

    def _repeats(self, arm: int, fingerprints: FingerprintSample) -> bool:
        """Among the rows that it holds, and the fingerprints of those that it has evicted."""
        held = self.records(arm)[0]
        older_x, older_reward = fingerprints.of_arm(arm, apart_from=held.round)
        x = torch.cat([older_x[:, : held.x.shape[1]], held.x])
        reward = torch.cat([older_reward, held.reward])
        return rows_repeat(to_host(x), to_host(reward), len(held.x))
