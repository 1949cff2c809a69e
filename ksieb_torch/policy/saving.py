"""Saving and loading a policy, as a file or as a ``state_dict``."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from ksieb_torch.nn.state import Stateful
from ksieb_torch.policy.base import Bandit
from ksieb_torch.policy.files import FilePath, read_state, write_state
from ksieb_torch.policy.settings import Settings

SETTINGS = "settings"


class Saving(Bandit):
    @property
    def metadata(self) -> dict[str, Any]:
        """A dictionary of your own, of anything that JSON can hold. It is saved with the policy."""
        return self._settings.metadata

    def save(self, path: FilePath) -> None:
        """Write the whole policy to a safetensors file, atomically."""
        write_state(self.state_dict(), path)

    @classmethod
    def load(
        cls,
        path: FilePath,
        *,
        device: str | torch.device = "cpu",
        distributed: bool = True,
        **functions: Any,
    ) -> Self:
        """Read a saved policy, running no code from the file.

        An option that was a function of your own, such as ``score``, must be passed again.
        """
        state = read_state(path)
        settings = Settings.from_tensor(state.get(SETTINGS))
        with torch.device("cpu"):
            policy = cls._blank(settings, settings.options_with(functions) | {"seed": 0})
        policy.distributed = distributed
        policy.load_state_dict(state)
        return policy.to(device)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """A snapshot of the whole state: a copy, which later updates do not change."""
        with self._lock:
            return super().state_dict(*args, **kwargs)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        with self._lock:
            return super().load_state_dict(state_dict, strict, assign)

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
        # This runs before any component loads, so a refusal here leaves the policy as it was.
        if any(key.startswith(prefix) for key in state_dict):
            saved = Settings.from_tensor(state_dict.pop(prefix + SETTINGS, None))
            self._settings.check_can_load(saved)
            self._check_whole(state_dict, prefix, len(saved.arm_names))
            saved.options = self._settings.options
            self._settings = saved
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _check_whole(self, state_dict: dict[str, Any], prefix: str, n_arms: int) -> None:
        for path, module in self.named_modules(prefix=prefix.removesuffix(".")):
            for name in module.state_names() if isinstance(module, Stateful) else ():
                key = f"{path}.{name}" if path else name
                saved = state_dict.get(key)
                if not isinstance(saved, Tensor):
                    raise ValueError(f"the state is incomplete: it lacks {key}")
                if fault := module.fault_in(name, saved, n_arms):
                    raise ValueError(f"the state is damaged: {key} {fault}")
