"""An actor's whole decision, its draw included, as a module for ``torch.export``."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ksieb_torch.data.reader import Reader
from ksieb_torch.exploration.base import Explorer, Scores, Standing, draw
from ksieb_torch.functional.families import ArmEvidence
from ksieb_torch.models.snapshot import Snapshot
from ksieb_torch.policy.scorer import Frozen, Scorer
from ksieb_torch.policy.stored import POSTERIOR
from ksieb_torch.stack.snapshot import Posterior


class Exportable(Frozen):
    """It checks nothing, and draws from torch's own generator."""

    standing: Tensor | None

    def __init__(
        self,
        snapshot: Snapshot,
        reader: Reader,
        explorer: Explorer,
        moment: tuple[float, int],
        k: int | None,
    ) -> None:
        super().__init__()
        assert snapshot.posterior
        solver, evidence, self._optimism, self._spread, standing, self._memory = snapshot.posterior
        self.scorer = Scorer(snapshot, reader)
        self._explorer = explorer
        self._moment = moment
        self._k = k
        with torch.inference_mode(False):
            for name, tensor in zip(POSTERIOR, (solver, *evidence), strict=True):
                self.register_buffer(name, tensor.clone())
            self.register_buffer("standing", torch.stack(standing) if standing else None)
            self.register_buffer("active", solver.new_tensor(reader.active.tolist()))

    def forward(
        self,
        x: Tensor | Mapping[str, Tensor],
        mask: Tensor | None = None,
        boost: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        scores, single = self._scores(x)
        allowed = self.get_buffer("active").expand_as(scores.ucb)
        if mask is not None:
            allowed = allowed * mask.to(allowed)
        if boost is not None:
            scores = scores.boosted(boost.to(allowed))
        shape = allowed.shape[0], 1 + (self._k or 0)
        uniforms = torch.rand(shape, dtype=allowed.dtype, device=allowed.device)
        if self._k is None:
            probs = self._explorer.probs(scores, allowed, *self._moment)
            arm = draw(probs, uniforms)
            propensity = probs.gather(1, arm[:, None])[:, 0]
        else:
            slates = self._explorer.slates(scores, allowed, self._k, *self._moment)
            arm = slates.draw(uniforms)
            propensity = slates.chances(arm)
        return (arm[0], propensity[0]) if single else (arm, propensity)

    def _scores(self, x: Tensor | Mapping[str, Tensor]) -> tuple[Scores, bool]:
        snapshot, contexts, pieces, single = self.scorer.read(x, self._optimism)
        solver, *evidence = (getattr(self, name) for name in POSTERIOR)
        standing = None if self.standing is None else Standing(*self.standing.unbind())
        numbers = self._optimism, self._spread, standing, self._memory
        posterior = Posterior(solver, ArmEvidence(*evidence), *numbers)
        scores = snapshot._replace(posterior=posterior).scores(*pieces)
        mean, variance, ucb = (self.scorer.space.by_choice(one, contexts.x) for one in scores[:3])
        if ucb.ndim == 1:
            return scores._replace(mean=mean[None], variance=variance[None], ucb=ucb[None]), True
        return scores._replace(mean=mean, variance=variance, ucb=ucb), single
