"""Bringing a saved state up to date: one function for each version that has a successor."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ksieb_torch.storage import from_version_1, from_version_2, versions

MIGRATIONS: dict[int, Callable[[dict[str, Any], dict[str, Tensor]], None]] = {
    1: from_version_1.policy,
    2: from_version_2.policy,
}


def migrate(version: int, settings: dict[str, Any], state: dict[str, Tensor]) -> None:
    """Change the two dictionaries, but none of the tensors in them."""
    try:
        for old in range(version, versions.POLICY):
            MIGRATIONS[old](settings, state)
    except KeyError as missing:
        raise ValueError(f"the state is incomplete: it lacks {missing.args[0]}") from None
    except (AttributeError, IndexError, RuntimeError, TypeError) as error:
        raise ValueError(f"the state is damaged: {error}") from None


def migrate_scorer(state: dict[str, Tensor], prefix: str) -> None:
    """A scorer's state has no version, but only the first had an origin."""
    if prefix + "origin" in state:
        names = "origin", "lines", "bends", "landmarks", "linear", "trust", "limits"
        new = from_version_1.scorer(*(state.pop(prefix + name) for name in names))
        state.update({prefix + name: tensor for name, tensor in new.items()})
