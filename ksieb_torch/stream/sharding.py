"""Dividing a stream between ranks and loader workers, and living inside DDP."""

from collections.abc import Iterator
from itertools import islice
from multiprocessing.context import get_spawning_popen
from typing import Any, TypeVar

from torch import nn
from torch.utils.data import IterableDataset, get_worker_info

from ksieb_torch.data.inputs import check_count
from ksieb_torch.policy.bandit import Bandit
from ksieb_torch.policy.distributed import rank_and_world

Model = TypeVar("Model", bound=nn.Module)


def place_of(policy: Bandit) -> tuple[int, int]:
    """This process's rank, and how many ranks share the policy's updates."""
    return rank_and_world() if policy.distributed else (0, 1)


def spans(start: int, stop: int | None, size: int, stride: int = 1) -> Iterator[slice]:
    """Runs of whole batches of ``size``, each ending once it reaches a multiple of ``stride``."""
    while stop is None or start < stop:
        end = start + size * -(-(stride - start % stride) // size)
        yield slice(start, end if stop is None else min(end, stop))
        start = end


def share(rounds: slice, batch_size: int, rank: int) -> slice:
    """One rank's part of the rounds of one update. At the stream's end it may be empty."""
    start = min(rounds.start + rank * batch_size, rounds.stop)
    return slice(start, min(start + batch_size, rounds.stop))


class RoundStream(IterableDataset[slice]):
    """The rounds that this rank plays next, one slice for each update, for a loop of your own.

    Each pass starts at ``policy.rounds``, so it resumes with the policy. Ranks get disjoint
    slices, and the same number of them. Loader workers take turns, and repeat nothing. Make it
    once the process group exists: in Lightning, inside ``train_dataloader``. A second pass with
    ``persistent_workers`` is refused, since those workers would not know where it starts.

    Args:
        policy: The policy that will learn every round of the stream.
        until: The round at which the stream ends. By default it never does.
        batch_size: The rounds in one rank's slice.

    Raises:
        ValueError: If a count is out of range; or, on iterating, if a copy in another process
            cannot know where the policy is.

    >>> from ksieb_torch import KSiege
    >>> list(RoundStream(KSiege(5, 2), until=5, batch_size=3))
    [slice(0, 3, None), slice(3, 5, None)]
    """

    def __init__(self, policy: Bandit, until: int | None = None, batch_size: int = 1) -> None:
        self._policy: Bandit | None = policy
        self._sent_at = 0
        self._worker_has_begun = False
        self._until = None if until is None else check_count("until", until, 0)
        self._batch_size = check_count("batch_size", batch_size, 1)
        # A worker that is spawned has no process group to ask.
        self._rank, self._world = place_of(policy)

    def __getstate__(self) -> dict[str, Any]:
        # A worker needs one number, where the policy may be large and its copy would never learn.
        if get_spawning_popen() is None or self._policy is None:
            return vars(self)
        return vars(self) | {"_policy": None, "_sent_at": self._policy.rounds}

    def __iter__(self) -> Iterator[slice]:
        if worker := get_worker_info():
            return self._in_worker(worker.id, worker.num_workers)
        if self._policy is None:
            raise ValueError(
                "this RoundStream was sent to another process, where it cannot follow its policy; "
                "make it in the process that learns"
            )
        return self._from(self._policy.rounds)

    def _in_worker(self, number: int, n_workers: int) -> Iterator[slice]:
        # As a generator it refuses when asked for a slice, which is when the loader passes that on.
        if self._worker_has_begun:
            raise ValueError(
                "a loader's worker cannot see what the policy has learned since it started, and "
                "would repeat rounds; for more than one pass, set persistent_workers=False"
            )
        self._worker_has_begun = True
        start = self._sent_at if self._policy is None else self._policy.rounds
        yield from islice(self._from(start), number, None, n_workers)

    def _from(self, start: int) -> Iterator[slice]:
        updates = spans(start, self._until, self._batch_size * self._world)
        return (share(rounds, self._batch_size, self._rank) for rounds in updates)


def exclude_from_ddp(model: Model) -> Model:
    """Keep DDP from broadcasting the buffers of the policies in ``model``, and return it.

    That only saves the traffic, as DDP writes to copies. Other buffers are still broadcast.

    Args:
        model: The module that DDP will wrap, before it does.

    >>> from ksieb_torch import KSiege
    >>> model = nn.ModuleDict({"encoder": nn.Linear(8, 5), "policy": KSiege(5, 2)})
    >>> exclude_from_ddp(model) is model
    True
    """
    ignored = set(getattr(model, "_ddp_params_and_buffers_to_ignore", ()))
    for path, module in model.named_modules():
        if isinstance(module, Bandit):
            ignored.update(name for name, _ in module.named_buffers(prefix=path))
    vars(model)["_ddp_params_and_buffers_to_ignore"] = sorted(ignored)
    return model
