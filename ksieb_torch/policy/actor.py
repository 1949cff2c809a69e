"""A frozen policy, for serving."""

import copy
import json
import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from ksieb_torch.backend import backend_for
from ksieb_torch.backend.acting import Acting, Setup
from ksieb_torch.data.columns import Kinds
from ksieb_torch.data.inputs import check_count
from ksieb_torch.data.log import check_slate_length
from ksieb_torch.data.reader import Reader
from ksieb_torch.data.spaces import Arms, Candidates
from ksieb_torch.effects.layout import Layout, layout_of
from ksieb_torch.exploration import explorer_named
from ksieb_torch.exploration.base import Standing
from ksieb_torch.exploration.warm_start import Turns
from ksieb_torch.functional.families import FAMILIES, RewardScale
from ksieb_torch.functional.kernels import kernel_named
from ksieb_torch.models.snapshot import Snapshot
from ksieb_torch.nn.faults import Invariants, broken
from ksieb_torch.policy.acting import Chooser
from ksieb_torch.policy.exportable import Exportable
from ksieb_torch.policy.generator import OwnDraws
from ksieb_torch.policy.limits import check_device
from ksieb_torch.policy.settings import columns_of
from ksieb_torch.policy.stored import (
    Tensors,
    actor_snapshot,
    actor_tensors,
    effects_from,
)
from ksieb_torch.policy.stored_faults import actor_shapes, as_damage, scale_invariants, sound
from ksieb_torch.policy.threads import on_one_thread
from ksieb_torch.storage import versions
from ksieb_torch.storage.atomic import FilePath
from ksieb_torch.storage.tensor_file import read_tensors, write_tensors


class Traits(NamedTuple):
    """All of an actor that is not a tensor."""

    kind: str
    kernel: str
    explorer: str
    epsilon: float
    rounds: int
    feature_names: list[str]
    named: bool
    arm_names: list[str]
    active: list[int]
    turns: Turns | None
    context: Kinds | None = None
    candidates: Kinds | None = None
    family: str = "real"
    scale: tuple[float, float, float, float] = (0.0, 1.0, 0.0, 1.0)
    limits: tuple[float, float] = (0.0, 1.0)
    optimism: float = 0.0
    spread: float = 0.0
    standing: list[list[float]] | None = None
    memory: float = math.inf
    metadata: dict[str, Any] | None = None
    format_version: int = versions.ACTOR

    @classmethod
    def read(cls, tensor: Tensor) -> "Traits":
        fields = json.loads(tensor.numpy(force=True).tobytes())
        versions.checked_version(fields.get("format_version"), versions.ACTOR, "the actor")
        traits = cls(**fields)
        for fault in broken(cls._invariants(traits)):
            raise ValueError(fault)
        return traits

    def _invariants(self) -> Invariants:
        yield "its kind is known", self.kind in ("default", "paper", "ranker")
        yield "epsilon is from 0 to 1", 0 <= self.epsilon <= 1
        yield "rounds is a count", type(self.rounds) is int and 0 <= self.rounds < 2**62
        yield "each arm has a name", len(self.active) == len(self.arm_names) > 0
        yield "each arm is in use or retired", set(self.active) <= {0, 1}
        yield "each arm has a turn", not self.turns or len(self.turns[1]) == len(self.active)
        yield "optimism is finite", math.isfinite(self.optimism)
        yield "the rewards' spread is at least 0", 0 <= self.spread < math.inf
        if self.standing is not None:
            standing = np.array(self.standing, float)
            yield "each arm has a standing", standing.shape == (3, len(self.active))
            yield "standings are at least 0", (standing >= 0) & np.isfinite(standing)
            yield "caps are chances", (standing[-1] > 0) & (standing[-1] <= 1)
        yield "it remembers some rows", self.memory > 0
        yield from scale_invariants(*self.scale, *self.limits)

    def reader(self, device: torch.device) -> Reader:
        is_ranker = self.kind == "ranker"
        return Reader(
            space=Candidates() if is_ranker else Arms(),
            n_features=len(self.feature_names),
            feature_names=self.feature_names if self.named else None,
            arm_names=None if is_ranker else self.arm_names,
            active=np.array(self.active, np.int64),
            device=device,
            columns=columns_of(self.kind, self.context, self.candidates),
        )

    def layout(self) -> Layout | None:
        """Of its effects, if it has any."""
        return layout_of(columns_of(self.kind, self.context, self.candidates))

    def snapshot(self, tensors: Tensors) -> Snapshot:
        kernel = kernel_named(self.kernel)
        scale = RewardScale(FAMILIES[self.family], *self.scale)
        standing = Standing(*tensors["trust"].new_tensor(self.standing)) if self.standing else None
        exploring = self.optimism, self.spread, standing, self.memory
        snapshot = actor_snapshot(tensors, kernel, scale, self.limits, *exploring)
        if not (layout := self.layout()):
            return snapshot
        wiring = layout.wiring(snapshot.stack.coefficients.device)
        return snapshot._replace(effects=effects_from(tensors, wiring))


class Actor(Chooser):
    """Chooses as a policy did at one moment, and learns nothing. Get one from ``policy.actor()``.

    It has the policy's :meth:`act`, :meth:`probs` and :meth:`slate`, and calling it gives expected
    rewards. Threads may share one: it has no lock. Every load, copy, fork and thread draws numbers
    of its own, unless it was given a seed. The constructor is not part of the public interface.

    >>> from ksieb_torch import KSiege
    >>> actor = KSiege(n_features=2, n_arms=3).actor()
    >>> actor.act([[0.5, 1.0]] * 4).arm.shape
    torch.Size([4])
    """

    _lock = nullcontext()

    def __init__(self, tensors: dict[str, Tensor], seed: int | None = None) -> None:
        super().__init__()
        self._draws = OwnDraws(seed)
        self._hold(tensors, tensors["trust"].device)

    @on_one_thread
    def save(self, path: FilePath) -> None:
        """Write a safetensors file, atomically: a reader finds the old actor or the new one.

        Args:
            path: The file. It gets no seed, and no row of any user's.

        Raises:
            FileNotFoundError: If its folder does not exist.

        >>> import tempfile
        >>> from ksieb_torch import KSiege
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     KSiege(n_features=2, n_arms=3).actor().save(f"{folder}/actor")
        """
        write_tensors(self._tensors(), path, "actor", versions.ACTOR)

    @classmethod
    @on_one_thread
    def load(
        cls, path: FilePath, seed: int | None = None, *, device: str | torch.device = "cpu"
    ) -> Self:
        """Read a saved actor, running no code from the file.

        Args:
            path: What :meth:`save` wrote.
            seed: Fixes the draws. Give none in a worker that reloads, or it will repeat them.
            device: Where it is to compute.

        Raises:
            FileNotFoundError: If there is no such file.
            ValueError: If the file is not an actor's, is damaged, or is from a newer release.

        >>> import tempfile
        >>> from ksieb_torch import KSiege
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     KSiege(n_features=2, n_arms=3, epsilon=0.1).actor().save(f"{folder}/actor")
        ...     Actor.load(f"{folder}/actor").epsilon
        0.1
        """
        draws = OwnDraws(seed)
        tensors = read_tensors(path, "actor", versions.ACTOR)
        try:
            actor = cls(tensors, draws.seed)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None
        return actor if device == "cpu" else actor.to(device)

    @on_one_thread
    def exportable(self, k: int | None = None) -> nn.Module:
        """A module from ``x`` to ``(arm, propensity)`` that passes ``torch.export``, draw and all.

        It takes a tensor, or a dict of them with integer ids, and then ``mask`` and ``boost`` if
        you export it with them. It checks nothing, and draws from torch's own generator.

        Args:
            k: For slates of this length, which it pads. By default it makes one choice.

        Raises:
            ValueError: If ``k`` is out of range, or the paper's preset is still in its warm start.

        >>> from ksieb_torch import KSiege
        >>> module, x = KSiege(n_features=1, n_arms=4).actor().exportable(), torch.zeros(2, 1)
        >>> arm, propensity = torch.export.export(module, (x,)).module()(x)
        >>> propensity.tolist()
        [0.25, 0.25]
        """
        traits = self._description
        if k is not None:
            k = check_slate_length(check_count("k", k, 1))
        elif traits.turns:
            raise ValueError("an actor cannot be exported while its arms take turns to warm up")
        explorer = explorer_named(traits.explorer, traits.kind == "paper")
        return Exportable(self._snapshot(), self._reader(), explorer, self._now[1:], k)

    @property
    def metadata(self) -> dict[str, Any]:
        """What was given to ``policy.actor(metadata=...)``."""
        return copy.deepcopy(self._description.metadata or {})

    @property
    def n_features(self) -> int:
        """The width of ``x``."""
        return len(self._description.feature_names)

    @property
    def feature_names(self) -> list[str]:
        """The policy's."""
        return list(self._description.feature_names)

    @property
    def arm_names(self) -> list[str]:
        """The policy's. A ranker's actor has one, for its shared model."""
        return list(self._description.arm_names)

    @property
    def epsilon(self) -> float:
        """The policy's, when the actor was made."""
        return self._description.epsilon

    @property
    def rounds(self) -> int:
        """How many rows the policy had learned, which tells one actor from the next."""
        return self._description.rounds

    @property
    def device(self) -> torch.device:
        """Where it computes, and where results are put."""
        return self.state_tensor("traits").device

    def _moment(self) -> tuple[Acting, float, int]:
        return self._now

    def _reader(self) -> Reader:
        return self._description.reader(self.device)

    def _snapshot(self) -> Snapshot:
        return self._description.snapshot(self._tensors())

    def _tensors(self) -> dict[str, Tensor]:
        return {name: self.state_tensor(name) for name in self._names}

    @on_one_thread
    def _hold(self, given: Tensors, device: torch.device) -> None:
        """Take copies of the tensors, or refuse them and stay as it is."""
        with torch.inference_mode(False), as_damage():
            traits = Traits.read(given["traits"])
            tensors = {
                name: one.detach().to(device, copy=True).contiguous() for name, one in given.items()
            }
            sizes = len(traits.feature_names), len(traits.active)
            tensors = sound(tensors, actor_shapes(tensors, *sizes, traits.layout()))
            explorer = explorer_named(traits.explorer, traits.kind == "paper", traits.turns)
            setup = Setup(traits.reader(device), self._draws, explorer)
            acting = backend_for(device).serve_snapshot(traits.snapshot(tensors), setup)
        now = acting, float(traits.epsilon), int(traits.rounds)
        for name, tensor in tensors.items():
            self.swap_state(name, tensor)
        self._names = list(tensors)
        self._description = traits
        self._now = now

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Become another actor. If its state is refused, this one stays as it was.

        Args:
            state_dict: As for any module.
            strict: Likewise.
            assign: Likewise.

        Raises:
            ValueError: If the state is damaged.

        >>> from ksieb_torch import KSiege
        >>> KSiege(2, 3).actor().load_state_dict(KSiege(2, 3).actor().state_dict())
        <All keys matched successfully>
        """
        # Torch would object only after all else is loaded.
        if strict and (unexpected := sorted(state_dict.keys() - set(self._names))):
            raise RuntimeError(f"Unexpected key(s) in state_dict: {', '.join(unexpected)}")
        return super().load_state_dict(state_dict, strict, assign)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        """The saved one may have a surface where this one has none."""
        _, missing, unexpected, _ = rest
        saved = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        missing += (absent := [prefix + name for name in self._names if name not in saved])
        unexpected += [prefix + name for name in saved if name not in self._names]
        if not absent:
            self._hold({name: saved[name] for name in self._names}, self.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        check_device(fn, before := self.device)
        if super()._apply(fn, recurse).device not in (before, torch.device("meta")):
            self._hold(self._tensors(), self.device)
        return self

    @on_one_thread
    def __getstate__(self) -> dict[str, Any]:
        tensors = {name: tensor.clone() for name, tensor in self._tensors().items()}
        return {"tensors": tensors, "draws": self._draws}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Chooser.__init__(self)
        self._draws = copy.copy(state["draws"])
        self._hold(state["tensors"], state["tensors"]["trust"].device)


def checked_metadata(metadata: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """As it will be read back from a file."""
    if metadata is None:
        return None
    if not (isinstance(metadata, Mapping) and all(isinstance(key, str) for key in metadata)):
        raise ValueError(f"metadata must be a dict with names for keys; got {metadata!r}")
    try:
        return dict(json.loads(json.dumps(dict(metadata), allow_nan=False)))
    except (TypeError, ValueError) as error:
        raise ValueError(f"metadata must hold only what JSON can: {error}") from None


def actor_of(traits: Traits, snapshot: Snapshot, seed: int | None) -> Actor:
    """``traits`` needs only what the snapshot cannot tell."""
    assert snapshot.posterior
    scale = snapshot.stack.scale
    standing = snapshot.posterior.standing
    traits = traits._replace(
        family=next(name for name, family in FAMILIES.items() if family is scale.family),
        scale=scale[1:],
        limits=snapshot.stack.limits,
        optimism=snapshot.posterior.optimism,
        spread=snapshot.posterior.spread,
        standing=torch.stack(standing).tolist() if standing else None,
        memory=snapshot.posterior.memory,
    )
    text = np.frombuffer(json.dumps(traits._asdict()).encode(), np.uint8).copy()
    return Actor({"traits": torch.from_numpy(text)} | actor_tensors(snapshot), seed)
