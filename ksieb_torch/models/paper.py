"""The preset's composition: the paper's Algorithm 1, as printed."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.data.batch import LEAST_PROPENSITY, Batch, Contexts
from ksieb_torch.data.inputs import LARGEST, Score
from ksieb_torch.exploration.base import Scores
from ksieb_torch.exploration.warm_start import Turns
from ksieb_torch.functional.checks import Check, wait
from ksieb_torch.functional.families import ArmEvidence
from ksieb_torch.functional.layout import row_width
from ksieb_torch.functional.stein import gaussian_precision, solve_symmetric
from ksieb_torch.functional.tensors import from_host, to_host
from ksieb_torch.history.recent import EXPLORED, RecentRewards
from ksieb_torch.history.replay import Records, RowLog, record_width
from ksieb_torch.history.weights import WeightStatistics
from ksieb_torch.history.winsoriser import Bounds
from ksieb_torch.inference.estimates import AS_IT_IS
from ksieb_torch.inference.fit import Totals
from ksieb_torch.inference.fit_check import MAX_ROWS
from ksieb_torch.inference.health import LATEST_ROWS, Vitals
from ksieb_torch.inference.paper_fit import N_LANDMARKS, PaperFit, link_basis
from ksieb_torch.models.base import Model, ModelOperations, Scoring
from ksieb_torch.models.default import DefaultModel
from ksieb_torch.models.snapshot import Snapshot
from ksieb_torch.nn import IPWGram, KernelRidgeHead, ScoreFeaturizer
from ksieb_torch.nn.blocks import Grouping, blocks_by_arm, blocks_of_runs, pulled_arms
from ksieb_torch.nn.component import Arms, zeros
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import add, write
from ksieb_torch.stack.design import Design
from ksieb_torch.stack.snapshot import FoldedCurves, Posterior, StackSnapshot


class PaperModel(Model):
    """The methods follow the algorithm's lines. Line 5, the ε-greedy step, is the explorer's.

    Every tensor may have a leading axis of runs. One run alone leaves that axis out, and knows on
    the host which arms it pulled.
    """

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
        self._keep_per_arm("due", np.ones((), np.int64), n_arms, unbounded=True)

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

    def scorer(self) -> Scoring:
        return self

    def offsets(self, contexts: Contexts) -> tuple[Tensor, ...]:
        return ()

    def scores(self, x: Tensor, *offsets: Tensor) -> Scores:
        """Line 4: the best arm has the largest ``f̂(x·β̂)``."""
        return Scores.certain(self.head.predict(x @ self._index.mT))

    def learn(self, batch: Batch, operations: ModelOperations) -> None:
        due = self._come_due(batch.arm)
        records = self._observe(batch)
        by_arm = partial(blocks_by_arm, arm=batch.arm, n_arms=len(self._counts))
        self._advance(records, by_arm, [(arm, arm) for arm in due], wait)

        # With `refresh`, an arm that is not due keeps its index, and its link learns the rows.
        between = np.flatnonzero(~np.isin(batch.arm, due))
        self._extend_links(records.at(from_host(between, self.device)), batch.arm[between])

    @property
    def can_join_runs(self) -> bool:
        """Whether all that steers it follows from the round's number, which runs have in common."""
        return (
            self.refresh == 1
            and self.featurizer.score is None
            and self.warm_start >= len(self._counts)
            and self.rounds == 0
        )

    def bytes_for(self, rounds: int, batch_size: int) -> int:
        """About how much memory one run among many takes."""
        n_arms, d = self._index.shape
        for_each_row = 3 * record_width(d) + 2 * N_LANDMARKS
        for_each_arm = 3 * (d + 2) ** 2 + 6 * N_LANDMARKS**2 + batch_size * (d + 4 * N_LANDMARKS)
        return 8 * (rounds * for_each_row + (n_arms + 4) * for_each_arm + 400 * N_LANDMARKS)

    def learn_runs(
        self, x: Tensor, arm: Tensor, reward: Tensor, propensity: Tensor, check: Check
    ) -> None:
        """:meth:`learn`, for ``x [R, B, d]`` and columns ``[R, B]`` that stay on the device."""
        n_arms, n_rows = len(self._counts), arm.shape[1]
        turns = np.arange(self.rounds, min(self.rounds + n_rows, self.warm_start))
        add(self._counts, np.bincount(turns % n_arms, minlength=n_arms))
        still_to_come = self.warm_start - self.rounds - n_rows
        if still_to_come >= n_arms + n_rows:
            due = arm[:, :0]  # Every arm has another turn before any prediction counts.
        elif self.rounds < self.warm_start and still_to_come <= 0:
            due = torch.arange(n_arms, device=arm.device).expand(len(arm), -1)
        else:
            due = pulled_arms(arm, n_arms)
        floor = max(self.gram.min_propensity, LEAST_PROPENSITY)
        weight = propensity.clamp(min=floor) ** -self.gram.weight_power
        runs = torch.arange(len(arm), device=arm.device)
        self._advance(
            Records.of_runs(x, arm, reward, weight),
            partial(blocks_of_runs, arm=arm, n_arms=n_arms),
            [((runs, each[:, 0]), each) for each in due.split(1, 1) if each.numel()],
            check,
        )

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

    def vitals(self) -> Vitals:
        """It predicts nothing as it learns, so today's fit stands in. It keeps no propensity."""
        latest = Records(self.log.records().table[-LATEST_ROWS:])
        predicted = self.scores(latest.x).mean.gather(1, latest.arm.long()[:, None])[:, 0]
        batch = Batch.plain(latest.x, to_host(latest.arm.long()), to_host(latest.reward))
        with self.device:
            recent = RecentRewards()
        recent.record(
            batch._replace(sample_weight=to_host(latest.sample_weight)),
            np.arange(len(predicted)),
            predicted,
        )
        sums = recent.running_sums()
        sums[:, EXPLORED] = np.nan
        return Vitals(sums, to_host(latest.x))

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

    def _invariants(self) -> Invariants:
        arm = self.log.view().arm
        yield "the log has every round", arm.shape[-1] == self.rounds
        yield "the arms' rows add up to the rounds", self._counts.sum(-1) == self.rounds
        yield "each row is of one of the arms", (arm >= 0) & (arm < self._index.shape[-2])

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
        return Records.of(batch, self.weights.record(batch), rounds, 0 * batch.x[:, 0])

    def _advance(
        self, new: Records, by_arm: Grouping, due: list[tuple[Arms, Tensor | int]], check: Check
    ) -> None:
        """Lines 2, 6 and 7: observe the rewards, and update the pulled arms' ``β̂`` and ``f̂``.

        Each arm that is ``due`` is given by its place in the state, and by its number.
        """
        self.log.append(new)
        self.featurizer.learn(new.x)
        self.gram.accumulate(self._scored(new.x), new.reward, new.weight.sqrt(), by_arm)
        if not due:
            return
        score_map = self._score_map(check)
        log = self.log.view()
        # Runs keep no sums of their weights, but each arm's is the number of rounds on average.
        total_weight = max(self.rounds, *(arm.weights for arm in self.weights.by_arm()))
        for place, number in due:
            system = self.gram.stein_system(*score_map, self.index_ridge, place)
            own = log.arm == number
            index, landmarks = link_basis(log.x, own, solve_symmetric(*system, check), check)
            write(self._index, index, place)
            u = (log.x @ index[..., None])[..., 0]
            rows = u, log.reward, log.weight * own
            self.head.refit(place, landmarks, self._link_ridge(), *rows, total_weight, check)

    def _scored(self, x: Tensor) -> Tensor:
        """A user's score is applied to each row. The Gaussian one moves, and goes on the sums."""
        return x if self.featurizer.score is None else self.featurizer(x).detach()

    def _score_map(self, check: Check = wait) -> tuple[Tensor | None, Tensor | None]:
        if self.featurizer.score is not None:
            return None, None
        moments = self.featurizer.moments()
        return moments.mean, gaussian_precision(moments, check)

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
    judge.learn(Batch.plain(x, np.zeros(len(x), np.int64), to_host(reward)), ModelOperations())
    return judge.fit().report(0).misfit
