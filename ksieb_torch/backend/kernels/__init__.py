"""The back end for the CPU, and the only user of ``compiled``. What has no twin runs on tensors."""

from pathlib import Path

from ksieb_torch.backend.acting import Acting, Setup
from ksieb_torch.backend.kernels import packing
from ksieb_torch.backend.kernels.acting import EXPLORERS, KernelActing
from ksieb_torch.backend.kernels.fast_path import KernelFastPath
from ksieb_torch.backend.kernels.operations import KernelOperations
from ksieb_torch.backend.tensors import Backend, FastPath, Learner
from ksieb_torch.compiled.cache import folder_with_code
from ksieb_torch.compiled.probe import check_kernels_work
from ksieb_torch.models.snapshot import Snapshot
from ksieb_torch.stack.operations import Operations


class KernelBackend(Backend):
    def __init__(self) -> None:
        check_kernels_work()

    def operations(self, learner: Learner) -> Operations:
        return KernelOperations(learner)

    def serve_snapshot(self, snapshot: Snapshot, setup: Setup) -> Acting:
        if setup.explorer in EXPLORERS and (scoring := packing.frozen_scoring(snapshot)):
            return KernelActing(setup, snapshot.scores, scoring)
        return super().serve_snapshot(snapshot, setup)

    def serve_learner(self, learner: Learner, setup: Setup) -> tuple[Acting, FastPath | None]:
        if not (policy := packing.live_policy(learner)):
            return super().serve_learner(learner, setup)
        scores = learner.model.scores
        fast_path = KernelFastPath(setup.reader, policy, learner.model.checks_features)
        if setup.explorer in EXPLORERS:
            return KernelActing(setup, scores, policy.value.scoring), fast_path
        return Acting(setup, scores), fast_path

    def cache_folder(self) -> Path:
        return folder_with_code()
