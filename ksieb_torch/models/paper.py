"""The preset's composition: the paper's Algorithm 1, as printed."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.data.batch import Batch
from ksieb_torch.data.inputs import LARGEST, Score
from ksieb_torch.exploration.base import Scores
from ksieb_torch.exploration.warm_start import Turns
from ksieb_torch.functional.families import ArmEvidence
from ksieb_torch.functional.layout import row_width
from ksieb_torch.functional.tensors import from_host, to_host
from ksieb_torch.history.replay import Records, RowLog, record_width
from ksieb_torch.history.weights import WeightStatistics
from ksieb_torch.history.winsoriser import Bounds
from ksieb_torch.inference.estimates import AS_IT_IS
from ksieb_torch.inference.fit import Totals
from ksieb_torch.inference.fit_check import MAX_ROWS
from ksieb_torch.inference.paper_fit import N_LANDMARKS, PaperFit, link_basis
from ksieb_torch.models.base import Model
from ksieb_torch.models.default import DefaultModel
from ksieb_torch.models.snapshot import Snapshot
from ksieb_torch.nn import IPWGram, KernelRidgeHead, ScoreFeaturizer
from ksieb_torch.nn.component import zeros
from ksieb_torch.nn.journal import write
from ksieb_torch.stack.design import Design
from ksieb_torch.stack.operations import Operations
from ksieb_torch.stack.snapshot import FoldedCurves, Posterior, StackSnapshot


class PaperModel(Model):
    """The methods follow the algorithm's lines. Line 5, the ε-greedy step, is the explorer's."""

    _index: Tensor
    """``[L, d]``: each arm's ``β̂``, scaled so that ``x·β̂`` is in the kernel's bandwidths."""
    _counts: NDArray[np.int64]
    _due: NDArray[np.int64]

    def __init__(
        self,
        n_features: int,
        n_arms: int,
        *,
        kernel: str,
        weight_power: float,
        min_propensity: float,
        warm_start: int,
        index_ridge: float,
        ridge_power: float,
        scale_ridge: bool,
        square_weights: bool,
        refresh: int | Callable[[int], int],
        score: Score | None,
    ) -> None:
        super().__init__()
        self.warm_start, self.refresh = warm_start, refresh
        self.index_ridge, self.ridge_power = index_ridge, ridge_power
        self.scale_ridge, self.square_weights = scale_ridge, square_weights

        self.featurizer = ScoreFeaturizer(n_features, score)
        self.gram = IPWGram(
            n_features, n_arms, weight_power=weight_power, min_propensity=min_propensity
        )
        self.head = KernelRidgeHead(n_arms, kernel=kernel, landmarks=zeros(N_LANDMARKS))
        self.log = RowLog(record_width(n_features))
        self.weights = WeightStatistics(n_arms, weight_power, min_propensity)
        self._keep_per_arm("index", zeros(n_features), n_arms)
        self._keep_per_arm("counts", np.zeros((), np.int64), n_arms)
        self._keep_per_arm("due", np.ones((), np.int64), n_arms)

    @property
    def rounds(self) -> int:
        return self.gram.n_rows

    @property
    def device(self) -> torch.device:
        return self.gram.device

    @property
    def pulls(self) -> NDArray[np.int64]:
        return self._counts.copy()

    def turns(self) -> Turns | None:
        """Line 1: the warm start takes the arms in turn."""
        untried = self._counts == 0
        waits = self.rounds < self.warm_start or untried.any()
        return Turns(self.warm_start, untried.tolist()) if waits else None

    def scores(self, x: Tensor) -> Scores:
        """Line 4: the best arm has the largest ``f̂(x·β̂)``."""
        return Scores.certain(self.head.predict(x @ self._index.mT))

    def learn(self, batch: Batch, operations: Operations) -> None:
        """Lines 2, 6 and 7: observe the rewards, and update the pulled arms' ``β̂`` and ``f̂``."""
        due = self._come_due(batch.arm)
        records = self._observe(batch)

        self.featurizer.learn(batch.x)
        self.gram.learn(batch._replace(x=self._scored(batch.x)))
        if due:
            betas = self.gram.stein(*self._score_map(), self.index_ridge)
            for arm in due:
                self._refit_link(arm, betas[arm])

        # With `refresh`, an arm that is not due keeps its index, and its link learns the rows.
        between = np.flatnonzero(~np.isin(batch.arm, due))
        self._extend_links(records.at(from_host(between, self.device)), batch.arm[between])

    def snapshot(self, *, explores: bool = False) -> Snapshot:
        """As a stack that has no line, and whose curves have all the weight."""
        index = self._index
        n_arms, d = index.shape
        new = index.new_zeros
        landmarks, weights = self.head.expansion()
        lines = pad(index[:, None], (1, 1, 0, 3))
        stack = StackSnapshot(
            kernel=self.head.kernel,
            scale=AS_IT_IS,
            limits=(-LARGEST, LARGEST),
            bounds=Bounds(new(d), new(d) + torch.inf),
            design=Design.linear(new(d)),
            coefficients=new(n_arms, d + 1),
            curves=FoldedCurves(lines, pad(weights, (0, 0, 0, 1)), landmarks),
            curve_weight=index.new_ones(n_arms, 1),
        )
        if not explores:
            return Snapshot(stack)
        solver = new(n_arms, row_width(d), row_width(d))
        evidence = ArmEvidence(new(()), new(()), new(2, n_arms))
        return Snapshot(stack, None, Posterior(solver, evidence, 0.0, 0.0))

    def fit(self) -> PaperFit:
        return PaperFit(
            Totals(
                self.rounds, self.pulls.tolist(), self.featurizer.moments(), self.weights.by_arm()
            ),
            self.log.records(),
            self.gram.moments(),
            *self.gram.stein_system(*self._score_map(), self.index_ridge),
            score=self.featurizer.score,
            kernel=self.head.kernel,
            link_ridge=self._link_ridge(),
            warm_start=self.warm_start,
            spread_power=2 if self.square_weights else 1,
            misfit_of=_misfit_of_the_default,
        )

    def _come_due(self, arm: NDArray[np.int64]) -> list[int]:
        """Count these pulls, and return the arms that are to be refitted."""
        counts = self._counts + np.bincount(arm, minlength=len(self._counts))
        warm_start_ends = self.rounds < self.warm_start <= self.rounds + len(arm)
        due = np.flatnonzero((counts >= self._due) | (warm_start_ends & (counts > 0))).tolist()
        write(self._counts, counts)
        write(self._due, [self._next_refresh(counts.item(one)) for one in due], due)
        return due

    def _observe(self, batch: Batch) -> Records:
        rounds = self.rounds + np.arange(len(batch.arm))
        records = Records.of(batch, self.weights.record(batch), rounds, 0 * batch.x[:, 0])
        self.log.append(records)
        return records

    def _scored(self, x: Tensor) -> Tensor:
        """A user's score is applied to each row. The Gaussian one moves, and goes on the sums."""
        return x if self.featurizer.score is None else self.featurizer(x).detach()

    def _score_map(self) -> tuple[Tensor | None, Tensor | None]:
        if self.featurizer.score is None:
            return self.featurizer.mean, self.featurizer.precision
        return None, None

    def _refit_link(self, arm: int, beta: Tensor) -> None:
        records = self.log.records()
        index, landmarks = link_basis(records, arm, beta)
        own = records.at(records.arm == arm)
        write(self._index, index, arm)
        self.head.refit(arm, landmarks, self._link_ridge(), own.x @ index, own.reward, own.weight)

    def _extend_links(self, records: Records, arm: NDArray[np.int64]) -> None:
        u = (records.x * self._index[from_host(arm, self.device)]).sum(1)
        self.head.learn(u, arm, records.reward, records.weight)

    def _next_refresh(self, pulls: int) -> int:
        return pulls + self.refresh if isinstance(self.refresh, int) else int(self.refresh(pulls))

    def _link_ridge(self) -> float:
        """The ridge beside sums over rows: ``t·λ_t`` as printed, or ``λ_t``."""
        return float(max(self.rounds, 1) ** (self.scale_ridge - self.ridge_power))


def _misfit_of_the_default(x: Tensor, reward: Tensor) -> float:
    """Whether one direction can fit is a question about the rows, so the better fit answers it."""
    with x.device:
        judge = DefaultModel(x.shape[1], 1, held_rows=8 * x.shape[1] + MAX_ROWS, reward="real")
    x, reward = x[-MAX_ROWS:], reward[-MAX_ROWS:]
    judge.learn(Batch.plain(x, np.zeros(len(x), np.int64), to_host(reward)), Operations())
    return judge.fit().report(0).misfit
