"""A frozen policy, for serving."""

import copy
import json
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.compiled import acting as kernels
from ksieb_torch.compiled import state as compiled
from ksieb_torch.compiled.box import Box
from ksieb_torch.exploration.warm_start import WarmStart
from ksieb_torch.functional.bounds import Bounds
from ksieb_torch.functional.design import Design
from ksieb_torch.functional.exposure import Exposure
from ksieb_torch.functional.families import FAMILIES, RewardScale
from ksieb_torch.functional.families.base import Doubt
from ksieb_torch.functional.kernels import kernel_named
from ksieb_torch.functional.laws import Scores
from ksieb_torch.functional.outlook import Outlook
from ksieb_torch.functional.prediction import Curves, Predictor
from ksieb_torch.policy.acting import Acting, CompiledActing
from ksieb_torch.policy.choosing import Choosing
from ksieb_torch.policy.frozen import Frozen
from ksieb_torch.policy.generator import OwnDraws
from ksieb_torch.policy.limits import check_device
from ksieb_torch.policy.reader import Reader
from ksieb_torch.policy.spaces import Arms, Candidates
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
    turns: tuple[int, list[bool]] | None
    family: str = "real"
    scale: tuple[float, float, float, float] = (0.0, 1.0, 0.0, 1.0)
    limits: tuple[float, float] = (0.0, 1.0)
    optimism: float = 0.0
    spread: float = 0.0
    format_version: int = versions.ACTOR


class Actor(Choosing, Frozen):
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

    @classmethod
    def of(
        cls, traits: Traits, outlook: Outlook, exposure: Exposure | None, seed: int | None
    ) -> Self:
        """For ``policy.actor``. It is not part of the public interface."""
        predictor = outlook.predictor
        (centre, reach), scale = predictor.bounds, predictor.scale
        family = next(name for name, family in FAMILIES.items() if family is scale.family)
        traits = traits._replace(family=family, scale=scale[1:], limits=predictor.limits)
        traits = traits._replace(optimism=outlook.optimism, spread=outlook.spread)
        text = np.frombuffer(json.dumps(traits._asdict()).encode(), np.uint8).copy()
        # The bounds' centre is made of users' own values, so only their ends are kept.
        tensors = {"traits": torch.from_numpy(text), "low": centre - reach, "high": centre + reach}
        tensors |= {"coefficients": predictor.coefficients, "trust": predictor.trust}
        tensors["solver"] = outlook.solver
        exposure = exposure or Exposure(centre[:0], centre[:0])
        for part in (predictor.design, predictor.curves, outlook.doubt, exposure):
            stem = type(part).__name__.lower()
            tensors |= {f"{stem}_{name}": tensor for name, tensor in part._asdict().items()}
        return cls(tensors, seed)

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
        draws, tensors = OwnDraws(seed), read_tensors(path, "actor", versions.ACTOR)
        try:
            actor = cls(tensors, draws.seed)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None
        return actor if device == "cpu" else actor.to(device)

    @property
    def n_features(self) -> int:
        """The width of ``x``."""
        return len(self._traits.feature_names)

    @property
    def feature_names(self) -> list[str]:
        """The policy's."""
        return list(self._traits.feature_names)

    @property
    def arm_names(self) -> list[str]:
        """The policy's. A ranker's actor has one, for its shared model."""
        return list(self._traits.arm_names)

    @property
    def epsilon(self) -> float:
        """The policy's chance of exploring, when the actor was made."""
        return self._traits.epsilon

    @property
    def rounds(self) -> int:
        """How many rows the policy had learned, which tells one actor from the next."""
        return self._traits.rounds

    @property
    def device(self) -> torch.device:
        """Where it computes, and where results are put."""
        return self.get_buffer("trust").device

    def _moment(self) -> tuple[Acting, float, int]:
        return self._now

    def _reader(self) -> Reader:
        traits, is_ranker = self._traits, self._traits.kind == "ranker"
        names = (
            traits.feature_names if traits.named else None,
            None if is_ranker else traits.arm_names,
        )
        space, active = Candidates() if is_ranker else Arms(), np.array(traits.active, np.int64)
        return Reader(space, self.n_features, *names, active, self.device)

    def _predictor(self) -> Predictor:
        traits, tensors = self._traits, self._tensors()
        low, high = tensors["low"], tensors["high"]
        bounds = Bounds(((low + high) / 2).nan_to_num(0.0), (high - low) / 2)
        scale = RewardScale(FAMILIES[traits.family], *traits.scale)
        fits = self._part(Design), tensors["coefficients"], self._part(Curves), tensors["trust"]
        return Predictor(kernel_named(traits.kernel), scale, traits.limits, bounds, *fits)

    def _exposure(self) -> Exposure | None:
        factor, lift = self._part(Exposure)
        return Exposure(factor.clone(), lift.clone()) if len(factor) else None

    def _tensors(self) -> dict[str, Any]:
        return dict(self._buffers)

    def _part(self, kind: Any) -> Any:
        return kind(*(self._buffers[f"{kind.__name__.lower()}_{name}"] for name in kind._fields))

    def _held(self) -> None:
        tensors = self._tensors()
        fields = json.loads(tensors["traits"].numpy(force=True).tobytes())
        versions.checked_version(fields.get("format_version"), versions.ACTOR, "the actor")
        self._traits = traits = Traits(**fields)
        fits = self._predictor(), tensors["solver"], self._part(Doubt)
        outlook = Outlook(*fits, traits.optimism, traits.spread)
        outlook.check_shapes(self.n_features, len(traits.active))

        def scores(x: Tensor) -> Scores:
            return Scores(outlook.value(x), outlook.spread)

        how, is_preset = (
            (self._reader(), self._draws, traits.explorer, scores),
            traits.kind == "paper",
        )
        served = compiled.serves(self.device, FAMILIES[traits.family], outlook.predictor.kernel)
        if served and not is_preset and traits.explorer in kernels.EXPLORERS:
            acting: Acting = CompiledActing(*how, Box(compiled.Scoring.of(outlook)))
        else:
            turns = WarmStart(traits.turns[0], np.array(traits.turns[1])) if traits.turns else None
            acting = Acting(*how, is_preset=is_preset, turns=turns)
        self._now = acting, float(traits.epsilon), int(traits.rounds)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        check_device(fn, before := self.device)
        if super()._apply(fn, recurse).device not in (before, torch.device("meta")):
            self._held()
        return self

    def __getstate__(self) -> dict[str, Any]:
        tensors = {name: tensor.clone() for name, tensor in self._tensors().items()}
        return {"tensors": tensors, "draws": self._draws}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Frozen.__init__(self)
        self._draws = copy.copy(state["draws"])
        self._hold(state["tensors"], state["tensors"]["trust"].device)
