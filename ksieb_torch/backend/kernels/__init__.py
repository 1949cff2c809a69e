"""The back end for the CPU, and the only user of ``compiled``. What has no twin runs on tensors."""

from pathlib import Path

from ksieb_torch.backend.acting import Acting, Setup
from ksieb_torch.backend.kernels import packing
from ksieb_torch.backend.kernels.acting import EXPLORERS, KernelActing
from ksieb_torch.backend.kernels.arrays import single_row_shapes
from ksieb_torch.backend.kernels.effects import HashIndex, frozen_weighing
from ksieb_torch.backend.kernels.fast_path import KernelFastPath
from ksieb_torch.backend.kernels.one_row import KernelSingleRows
from ksieb_torch.backend.kernels.operations import KernelOperations
from ksieb_torch.backend.tensors import Backend, Learner, Served
from ksieb_torch.compiled.cache import folder_with_code
from ksieb_torch.compiled.probe import check_kernels_work
from ksieb_torch.models.base import ModelOperations
from ksieb_torch.models.snapshot import Snapshot


class KernelBackend(Backend):
    index_kind = HashIndex

    def __init__(self) -> None:
        check_kernels_work()

    def operations(self, learner: Learner) -> ModelOperations:
        return KernelOperations(learner)

    def serve_snapshot(self, snapshot: Snapshot, setup: Setup) -> Acting:
        if setup.explorer in EXPLORERS and (scoring := packing.frozen_scoring(snapshot)):
            assert snapshot.posterior
            effects = snapshot.effects
            weighing = frozen_weighing(effects, snapshot.posterior.optimism) if effects else None
            return KernelActing(setup, lambda: snapshot, scoring, weighing)
        return super().serve_snapshot(snapshot, setup)

    def serve_learner(self, learner: Learner, setup: Setup) -> Served:
        if not (policy := packing.live_policy(learner)):
            return super().serve_learner(learner, setup)
        model = learner.model
        fast_path = KernelFastPath(learner, setup.reader, policy)
        if setup.explorer not in EXPLORERS:
            return Served(Acting(setup, model.scorer), fast_path)
        weighing = policy.value.effects.weighing if model.effects else None
        acting = KernelActing(setup, model.scorer, policy.value.scoring, weighing)
        if model.checks_features or not single_row_shapes(setup.reader):
            return Served(acting, fast_path)
        single_rows = KernelSingleRows(learner, setup.reader, policy, acting.one_row)
        return Served(acting, fast_path, single_rows)

    def cache_folder(self) -> Path:
        return folder_with_code()
