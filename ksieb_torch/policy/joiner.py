"""Joining rewards that come late to the decisions that earned them."""

import heapq
import time
import warnings
from collections import Counter, OrderedDict
from datetime import datetime
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.data.batch import Batch
from ksieb_torch.data.ids import NULL, as_ids
from ksieb_torch.data.inputs import LARGEST, Values, as_float64, check_count, check_number
from ksieb_torch.functional.tensors import from_host, to_host
from ksieb_torch.policy.acting import Decision, Slate
from ksieb_torch.policy.bandit import Bandit
from ksieb_torch.policy.lock import fork_safe_lock
from ksieb_torch.policy.threads import public
from ksieb_torch.policy.waiting import EarlyRewards, Request, Waiting
from ksieb_torch.storage import versions
from ksieb_torch.storage.atomic import FilePath
from ksieb_torch.storage.tensor_file import read_tensors, write_tensors

Time = float | datetime | None
COUNTS = ("learned", "joined", "late", "repeated", "unknown")


class RewardJoiner:
    """Holds each decision until its deadline, takes rewards in any order, and learns it once.

    Learning a click as it arrives would favour clicks, since silence takes longer to show. Threads
    may share a joiner. It keeps a copy of the choices that were shown, and of no others.

    Args:
        policy: The :class:`KSiege` or :class:`KSiegeRanker` that is to learn.
        timeout: How long a decision waits: in seconds, or in whatever units you give ``now``.
        default_reward: What a choice has earned if no reward comes.
        max_waiting: How many requests may wait. It also bounds the rewards that wait for their
            request, and the learned requests that are remembered.

    Raises:
        ValueError: If one is out of range, or ``policy`` cannot learn.

    >>> from ksieb_torch import KSiege
    >>> policy = KSiege(n_features=1, n_arms=2)
    >>> joiner = RewardJoiner(policy, timeout=60)
    >>> joiner.add("page-1", [0.5], policy.act([0.5]), now=0)
    >>> joiner.reward("page-1", 1.0)
    >>> joiner.flush(now=30), joiner.flush(now=60), policy.rounds
    (0, 1, 1)
    """

    def __init__(
        self,
        policy: Bandit,
        timeout: float,
        default_reward: float = 0.0,
        *,
        max_waiting: int = 1_000_000,
    ) -> None:
        if not isinstance(policy, Bandit):
            raise ValueError(f"policy must be one that learns; got a {type(policy).__name__}")
        self._policy = policy
        self._timeout = check_number("timeout", timeout, 0)
        self._default = check_number("default_reward", default_reward, -LARGEST)
        self._max_waiting = check_count("max_waiting", max_waiting, 1)
        self._lock = fork_safe_lock()
        self._counts: Counter[str] = Counter()
        self._values = {self._default}
        """Kept only if the policy allows just two."""
        self._hold(Waiting({}, {}, {}))

    @property
    def counts(self) -> dict[str, int]:
        """Requests that are ``waiting`` or ``learned``, and what became of the rewards.

        A reward is ``joined``, or is dropped as ``late`` or ``repeated``. It is ``unknown`` once it
        has waited the timeout for a request, or if its position was not shown.
        """
        with self._lock:
            return {"waiting": len(self._requests)} | {name: self._counts[name] for name in COUNTS}

    @public
    def add(
        self, request_id: Values, x: Values, decision: Decision | Slate, now: Time = None
    ) -> None:
        """Hold a decision until ``now + timeout``.

        Args:
            request_id: An integer or a string; or a list of them, for a batch.
            x: What was given to ``act`` or ``slate``.
            decision: What that gave, or any pair of arms and propensities.
            now: By default, the clock's time.

        Raises:
            ValueError: If an id is null or has been added before, if too many requests wait, or as
                ``update`` does. Nothing is added then.

        >>> from ksieb_torch import KSiege
        >>> policy, x = KSiege(n_features=1, n_arms=3), [[0.5], [2.0]]
        >>> joiner = RewardJoiner(policy, timeout=60)
        >>> joiner.add([7, 8], x, policy.slate(x, 2))
        >>> joiner.counts["waiting"]
        2
        """
        deadline = _seconds(now) + self._timeout
        keys = _keys(request_id)
        tables, n_choices = self._policy.intake().rows_by_request(x, decision[0], decision[1])
        if len(tables) != len(keys):
            raise ValueError(f"there are {len(keys)} request ids for {len(tables)} requests in x")
        with self._lock:
            seen: set[int] = set()
            for row, key in enumerate(keys):
                if key in self._requests or key in self._learned or key in seen:
                    name = (
                        np.ravel(np.array(request_id, object))[row] if len(keys) > 1 else request_id
                    )
                    raise ValueError(f"the request {name!r} has been added already")
                seen.add(key)
            if len(self._requests) + len(keys) > self._max_waiting:
                raise ValueError(
                    f"{len(self._requests):,} requests are waiting, and max_waiting is "
                    f"{self._max_waiting:,}: call flush, shorten the timeout, or allow more"
                )
            for key, rows in zip(keys, tables, strict=True):
                self._requests[key] = request = Request(deadline, rows, n_choices, {})
                heapq.heappush(self._deadlines, (deadline, self._arrivals, key))
                self._arrivals += 1
                _, early = self._early.pop(key, (None, {}))
                for position, reward in early.items():
                    self._join(request, position, reward)

    def reward(self, request_id: Values, reward: float, position: int = 0) -> None:
        """Note a reward, even before its request. Of several for one position, the first counts.

        Args:
            request_id: As it was, or will be, given to :meth:`add`.
            reward: A finite number.
            position: The choice's place in its slate.

        Raises:
            ValueError: If the id is null, or the reward is one that the policy could not learn.

        >>> from ksieb_torch import KSiege
        >>> joiner = RewardJoiner(KSiege(n_features=1, n_arms=2), timeout=60)
        >>> joiner.reward("page-1", 1.0), joiner.reward("page-1", 1.0), joiner.counts["repeated"]
        (None, None, 1)
        """
        keys = _keys(request_id)
        value = as_float64("reward", reward, torch.device("cpu"))
        if len(keys) != 1 or value.numel() != 1:
            raise ValueError("reward takes one request id, and one reward")
        key = keys[0]
        reward = check_number("reward", value.item(), -LARGEST)
        position = check_count(
            "position", position.item() if isinstance(position, Tensor) else position, 0
        )
        with self._lock:
            if reward not in self._values and self._policy.options.get("reward") == "binary":
                self._policy.intake().check_rewards([*self._values, reward])
                self._values.add(reward)
            if key in self._requests:
                self._join(self._requests[key], position, reward)
            elif key in self._learned:
                self._counts["late"] += 1
            else:
                self._keep_early(key, position, reward)

    @public
    def flush(self, now: Time = None) -> int:
        """Learn each request whose time is up, in one update, and return how many they were.

        If the update fails they go on waiting. In a process group, every rank must call this.

        Args:
            now: By default, the clock's time. Infinity learns all that wait.

        Raises:
            ValueError: If ``now`` is no time, or as ``update`` does.

        >>> from ksieb_torch import KSiege
        >>> RewardJoiner(KSiege(n_features=1, n_arms=2), timeout=60).flush()
        0
        """
        now = now if now == np.inf else _seconds(now)
        assert isinstance(now, float)
        with self._lock:
            due = []
            rounds = self._policy.rounds
            n_rows = None
            try:
                while self._deadlines and self._deadlines[0][0] <= now:
                    due.append(heapq.heappop(self._deadlines))
                requests = [self._requests[key] for _, _, key in due]
                batch = self._batch(requests)
                n_rows = len(batch.arm)
                self._policy.intake().learn(
                    batch, max((one.n_choices for one in requests), default=0)
                )
            except BaseException:
                # Ctrl-C may have come just after the rows were learned.
                if n_rows and self._policy.rounds >= rounds + n_rows:
                    self._retire(due)
                self._hold(Waiting(self._requests, self._early, self._learned))
                raise
            self._retire(due)
            self._expire_early(now)
            return len(due)

    @public
    def save(self, path: FilePath) -> None:
        """Write all that waits to a safetensors file, atomically. It holds users' rows.

        Save the policy too, with no ``flush`` between the two, and load both after a restart.

        Args:
            path: The file.

        Raises:
            FileNotFoundError: If its folder does not exist.

        >>> import tempfile
        >>> from ksieb_torch import KSiege
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     RewardJoiner(KSiege(n_features=1, n_arms=2), timeout=60).save(f"{folder}/joiner")
        """
        with self._lock:
            settings = {
                "timeout": self._timeout,
                "default_reward": self._default,
                "max_waiting": self._max_waiting,
                "counts": self._counts,
                "values": sorted(self._values),
                "columns": _columns_of(self._policy),
                "rounds": self._policy.rounds,
            }
            width = self._policy.intake().empty_batch().packed().shape[1]
            tensors = Waiting(self._requests, self._early, self._learned).to_tensors(
                settings, width
            )
            write_tensors(tensors, path, "joiner", versions.JOINER)

    @classmethod
    @public
    def load(cls, path: FilePath, policy: Bandit) -> Self:
        """Read a saved joiner. It warns if ``policy`` is not at the round at which that was saved.

        Args:
            path: What :meth:`save` wrote.
            policy: The one that is to learn.

        Raises:
            FileNotFoundError: If there is no such file.
            ValueError: If it is damaged, or was saved beside a policy with other columns.

        >>> import tempfile
        >>> from ksieb_torch import KSiege
        >>> policy = KSiege(n_features=1, n_arms=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     RewardJoiner(policy, timeout=60).save(f"{folder}/joiner")
        ...     RewardJoiner.load(f"{folder}/joiner", policy).counts["waiting"]
        0
        """
        tensors = read_tensors(path, "joiner", versions.JOINER)
        try:
            waiting, saved = Waiting.from_tensors(tensors)
            options = {name: saved[name] for name in ("timeout", "default_reward", "max_waiting")}
            columns, rounds, counts, values = (
                saved[k] for k in ("columns", "rounds", "counts", "values")
            )
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None
        joiner = cls(policy, **options)
        if columns != _columns_of(policy):
            raise ValueError(
                f"{path} is of a policy with {columns}; this has {_columns_of(policy)}"
            )
        rows = policy.intake().empty_batch().unpacked(tensors["rows"].to(policy.device))
        if rows.arm.max(initial=0) >= len(policy.pulls):
            raise ValueError(
                f"{path} has decisions for arm {rows.arm.max()}, which this policy lacks"
            )
        if policy.rounds != rounds:
            risk = "be learned twice" if policy.rounds > rounds else "have been lost"
            warnings.warn(
                f"The joiner was saved when its policy had learned {rounds:,} rows, and this one "
                f"has learned {policy.rounds:,}, so some requests may {risk}.",
                stacklevel=3,
            )
        vars(joiner).update(_counts=Counter(counts), _values=set(values))
        cls._hold(joiner, waiting)
        return joiner

    def _hold(self, waiting: Waiting) -> None:
        self._requests = waiting.requests
        # These drop their oldest, which a plain dict does slowly.
        self._early = OrderedDict(waiting.early)
        self._learned = OrderedDict(waiting.learned)
        requests = enumerate(waiting.requests.items())
        self._deadlines = sorted((one.deadline, order, key) for order, (key, one) in requests)
        self._arrivals = len(self._deadlines)

    def _join(self, request: Request, position: int, reward: float) -> None:
        if position >= len(request.rows):
            self._counts["unknown"] += 1
        elif position in request.rewards:
            self._counts["repeated"] += 1
        else:
            request.rewards[position] = reward
            self._counts["joined"] += 1

    def _keep_early(self, key: int, position: int, reward: float) -> None:
        rewards = self._early.setdefault(key, EarlyRewards(None, {})).rewards
        self._counts["repeated"] += position in rewards
        rewards.setdefault(position, reward)
        if len(self._early) > self._max_waiting:
            self._counts["unknown"] += len(self._early.popitem(last=False)[1].rewards)

    def _expire_early(self, now: float) -> None:
        for key in reversed(self._early):
            if self._early[key].deadline is not None:
                break
            self._early[key] = self._early[key]._replace(deadline=now + self._timeout)
        while self._early and next(iter(self._early.values())).deadline <= now:  # type: ignore[operator]
            self._counts["unknown"] += len(self._early.popitem(last=False)[1].rewards)

    def _batch(self, requests: list[Request]) -> Batch:
        empty = self._policy.intake().empty_batch()
        if not requests:
            return empty
        rows = from_host(np.concatenate([one.rows for one in requests]), empty.x.device)
        rewards = [
            one.rewards.get(k, self._default) for one in requests for k in range(len(one.rows))
        ]
        return empty.unpacked(rows)._replace(reward=np.array(rewards))

    def _retire(self, due: list[tuple[float, int, int]]) -> None:
        for _, _, key in due:
            del self._requests[key]
            self._learned[key] = None
        self._counts["learned"] += len(due)
        while len(self._learned) > self._max_waiting:
            self._learned.popitem(last=False)


def _keys(request_id: Values) -> list[int]:
    ids = as_ids("request_id", list(request_id) if isinstance(request_id, range) else request_id)
    keys = (to_host(ids) if isinstance(ids, Tensor) else ids).ravel().tolist()
    if NULL in keys:
        raise ValueError("request_id must not be null")
    return keys


def _seconds(now: Time) -> float:
    if isinstance(now, datetime):
        return now.timestamp()
    return time.time() if now is None else check_number("now", now, -LARGEST)


def _columns_of(policy: Bandit) -> str:
    """All that gives a waiting row its meaning."""
    options: dict[str, Any] = policy.options
    named = {name: options[name] for name in ("context", "candidates") if name in options}
    return f"kind {options['kind']!r} and columns {named or policy.feature_names}"
