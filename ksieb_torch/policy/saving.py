"""Saving, loading and copying a policy."""

import copy
import io
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from ksieb_torch.exploration.schedule import Epsilon
from ksieb_torch.nn.component import copied
from ksieb_torch.nn.journal import all_or_nothing, replace
from ksieb_torch.policy.base import Bandit
from ksieb_torch.policy.settings import FUNCTION, Settings
from ksieb_torch.storage import versions
from ksieb_torch.storage.atomic import FilePath
from ksieb_torch.storage.migrations import migrate
from ksieb_torch.storage.tensor_file import read_tensors, write_tensors

SETTINGS = "settings"
REBUILT = ("_lock", "_snapshot", "_ready", "_buffers", "_parts", "_modules", "_settings")
"""The attributes that a copy makes for itself."""


class Saving(Bandit, ABC):
    @property
    def metadata(self) -> dict[str, Any]:
        """A dictionary of your own, of anything that JSON can hold. It is saved with the policy."""
        return self._settings.metadata

    def save(self, path: FilePath) -> None:
        """Write the whole policy to a safetensors file, atomically.

        Args:
            path: The file. It holds the latest rows as they were given; an actor's holds none.

        Raises:
            FileNotFoundError: If its folder does not exist.
            ValueError: If ``metadata`` holds something that JSON cannot.

        See :meth:`load` for an example.
        """
        write_tensors(self.state_dict(), path, "policy", versions.POLICY)

    @classmethod
    def load(
        cls,
        path: FilePath,
        *,
        device: str | torch.device = "cpu",
        distributed: bool = True,
        epsilon: Epsilon | None = None,
        seed: int | None = None,
        **functions: Any,
    ) -> Self:
        """Read a saved policy, running no code from the file. It goes on as the saved one would.

        Args:
            path: What :meth:`save` wrote, in this release or an earlier one.
            device: Where to put the state.
            distributed: Whether ``update`` shares rows between the ranks of a process group.
            epsilon: A number or a schedule to take the place of the saved one.
            seed: Starts new draws. With none, every load repeats the saved policy's next draws,
                so serve from an :meth:`actor`.
            functions: Each option that was a function of your own, such as ``score``, again.

        Raises:
            FileNotFoundError: If there is no such file.
            ValueError: If it is damaged, is of another kind or a newer release, or needs a
                function that was not given.

        >>> import tempfile
        >>> from ksieb_torch import KSiege
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     KSiege(n_features=2, n_arms=3).save(f"{folder}/policy")
        ...     KSiege.load(f"{folder}/policy", epsilon=0.01).epsilon
        0.01
        """
        settings, state = _up_to_date(read_tensors(path, "policy", versions.POLICY))
        if epsilon is not None and settings.options.get("epsilon") == FUNCTION:
            functions["epsilon"] = lambda t: 0.0  # Stands in until the state is loaded.
        with torch.device("cpu"):
            policy = cls._blank(settings, settings.options_with(functions) | {"seed": 0})
        policy.distributed = distributed
        policy.load_state_dict(state | {SETTINGS: settings.to_tensor()})
        if epsilon is not None:
            policy.epsilon = epsilon
        if seed is not None:
            policy.reseed(seed)
        return policy.to(device)

    def reseed(self, seed: int) -> None:
        """For :meth:`load`. It is not part of the public interface."""
        self._stream.reseed(seed)

    def checkpointable(self) -> "Checkpointable":
        """The policy as an entry for ``torch.distributed.checkpoint``, which loads it in place.

        >>> from ksieb_torch import KSiege
        >>> list(KSiege(n_features=2, n_arms=3).checkpointable().state_dict())
        ['state']
        """
        return Checkpointable(self)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """A snapshot of the whole state: a copy, which later updates do not change."""
        with self._lock:
            return super().state_dict(*args, **kwargs)

    @classmethod
    @abstractmethod
    def _blank(cls, settings: Settings, options: dict[str, Any]) -> Self:
        """A new policy that can take the state saved with ``settings``."""

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        destination[prefix + SETTINGS] = self._settings.to_tensor()
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        load = super()._load_from_state_dict
        keys = [key for key in state_dict if key.startswith(prefix)]
        if not keys:
            return load(state_dict, prefix, *rest)
        saved, state = _up_to_date({key.removeprefix(prefix): state_dict.pop(key) for key in keys})
        state_dict.update({prefix + key: tensor for key, tensor in state.items()})

        def take() -> None:
            replace(self, "_settings", self._settings.taken_over(saved))
            load(state_dict, prefix, *rest)

        with self._lock:
            self._settings.check_can_load(saved)
            self._check_whole(state, len(saved.arm_names))
            self._snapshot = None
            return all_or_nothing(take)

    def _check_whole(self, state: dict[str, Any], n_arms: int) -> None:
        for key, _ in self.whole_state():
            if not isinstance(state.get(key), Tensor):
                raise ValueError(f"the state is incomplete: it lacks {key}")
        for fault in self.faults_in(state, n_arms=n_arms):
            raise ValueError(f"the state is damaged: {fault}")

    def __getstate__(self) -> dict[str, Any]:
        """Settings and state as in a file, so a pickle is of one moment, and can be migrated."""
        with self._lock:
            made_again = {*REBUILT, *(f"_{name}" for name in self._parts)}
            own = dict(self._inner())
            return {
                "version": versions.POLICY,
                "settings": {
                    name: copy.copy(value) for name, value in vars(self._settings).items()
                },
                "state": {key: copied(state) for key, state in self.whole_state()},
                "attributes": {k: v for k, v in vars(self).items() if k not in made_again},
                "modules": {k: v for k, v in self._modules.items() if k not in own},
            }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        settings, state = dict(saved["settings"]), dict(saved["state"])
        migrate(versions.checked_version(saved["version"], versions.POLICY, "it"), settings, state)
        with torch.device("cpu"):
            Bandit.__init__(self, Settings(**settings), seed=0, distributed=True)
        vars(self).update(saved["attributes"])
        self._modules.update(saved["modules"])
        for name in state.keys() - dict(self.whole_state()).keys():
            self.register_buffer(name, state[name])
        self.adopt(state, assign=True)


class Checkpointable:
    """A policy's state as one opaque value, as a tensor that is loaded in place cannot grow."""

    def __init__(self, policy: Saving) -> None:
        self._policy = policy

    def state_dict(self) -> dict[str, bytes]:
        stream = io.BytesIO()
        torch.save(self._policy.state_dict(), stream)
        return {"state": stream.getvalue()}

    def load_state_dict(self, state_dict: Mapping[str, bytes]) -> None:
        stream = io.BytesIO(state_dict["state"])
        self._policy.load_state_dict(torch.load(stream, map_location="cpu", weights_only=True))


def _up_to_date(saved: dict[str, Any]) -> tuple[Settings, dict[str, Any]]:
    """A ``state_dict`` of any version, as today's settings and the rest of today's state."""
    state = dict(saved)
    version, fields = Settings.read_fields(state.pop(SETTINGS, None))
    migrate(version, fields, state)
    try:
        return Settings(**fields), state
    except TypeError as error:
        raise ValueError(f"the state is damaged: {error}") from None
