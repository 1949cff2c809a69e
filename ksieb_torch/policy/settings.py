"""What a policy is, apart from what it has learned: its options and its names."""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.data.columns import Columns, Kinds
from ksieb_torch.exploration.schedule import EpsilonSchedule
from ksieb_torch.storage import versions

COLUMNS = ("context", "candidates")
FUNCTION = "<function>"
"""Stands in a file for an option that is the user's own code, which is never saved."""


@dataclass
class Settings:
    kind: str
    options: dict[str, Any]
    arm_names: list[str]
    feature_names: list[str]
    named: bool = False
    """Whether the user gave the features' names, so that columns go by them."""
    added_arms: int = 0
    first_epsilon: Any = None
    """The ε that the policy was made with, as stored, if it has been changed since."""
    metadata: dict[str, Any] = field(default_factory=dict)

    @property
    def columns(self) -> Columns | None:
        return columns_of(self.kind, self.options.get("context"), self.options.get("candidates"))

    def to_tensor(self) -> Tensor:
        """UTF-8 JSON, as a tensor so that it can travel in a ``state_dict``."""
        fields = vars(self) | {"options": self.stored_options(), "format_version": versions.POLICY}
        try:
            text = json.dumps(fields)
        except (TypeError, ValueError) as error:
            raise ValueError(f"metadata must hold only what JSON can: {error}") from None
        return torch.from_numpy(np.frombuffer(text.encode(), np.uint8).copy())

    @staticmethod
    def read_fields(tensor: Tensor | None) -> tuple[int, dict[str, Any]]:
        """The format version of what :meth:`to_tensor` made, and that version's fields."""
        if not isinstance(tensor, Tensor):
            raise ValueError("the state has no 'settings', so it is not a ksieb_torch policy's")
        try:
            fields = dict(json.loads(tensor.numpy(force=True).tobytes()))
        except (TypeError, ValueError):
            raise ValueError("the state is damaged: its settings cannot be read") from None
        version = fields.pop("format_version", None)
        return versions.checked_version(version, versions.POLICY, "the state"), fields

    def check_can_load(self, saved: "Settings") -> None:
        """Refuse the state of a policy that would not go on as this one does."""
        ours = {"kind": self.kind, "n_features": len(self.feature_names)} | self.stored_options()
        theirs = {"kind": saved.kind, "n_features": len(saved.feature_names)} | saved.options
        if len(saved.arm_names) != len(self.arm_names):
            ours["n_arms"] = len(self.arm_names) - self.added_arms
            theirs["n_arms"] = len(saved.arm_names) - saved.added_arms
        if any(epsilon in saved.epsilons() for epsilon in self.epsilons()):
            theirs["epsilon"] = ours["epsilon"] if theirs.get("epsilon") != FUNCTION else FUNCTION
            # Setting ε changes the explorer too, and a saved policy keeps the one that it had.
            ours["explorer"] = given_epsilon(ours["explorer"])
            theirs["explorer"] = given_epsilon(theirs.get("explorer"))
        for name in ours | theirs:
            value = ours.get(name)
            # The columns' order matters, which equal dicts may differ in.
            if theirs.get(name) != value or (name in COLUMNS and str(theirs[name]) != str(value)):
                raise ValueError(
                    f"the state is from a policy with {name}={theirs.get(name)!r}, "
                    f"and this one has {name}={value!r}"
                )

    def epsilons(self) -> list[Any]:
        """As stored: today's, and the first if that was another."""
        return [self.stored_options().get("epsilon"), *filter(None, [self.first_epsilon])]

    def with_epsilon(self, schedule: Callable[[int], float]) -> "Settings":
        explorer = given_epsilon(self.options["explorer"])
        options = self.options | {"epsilon": schedule, "explorer": explorer}
        return replace(self, options=options, first_epsilon=self.epsilons()[-1])

    def taken_over(self, saved: "Settings") -> "Settings":
        """The saved ones, with our functions in the place of those that a file cannot hold."""
        epsilon = saved.options["epsilon"]
        own = {} if epsilon == FUNCTION else {"epsilon": EpsilonSchedule(**epsilon)}
        return replace(saved, options=self.options | own | {"explorer": saved.options["explorer"]})

    def options_with(self, functions: dict[str, Any]) -> dict[str, Any]:
        """Saved options as constructor arguments, with the user's functions put back."""
        needed = {name for name, value in self.options.items() if value == FUNCTION}
        for name in needed - functions.keys():
            raise ValueError(
                f"the policy had its own {name} function, and files hold no code: "
                f"pass it again, as load(path, {name}=...)"
            )
        for name in functions.keys() - needed:
            raise ValueError(f"load takes no {name}: the saved policy had no such function")
        options = self.options | functions
        if options.get("explorer") == "auto":
            options["epsilon"] = None
        elif isinstance(options.get("epsilon"), dict):
            options["epsilon"] = EpsilonSchedule(**options["epsilon"])
        return options

    def stored_options(self) -> dict[str, Any]:
        def stored(value: Any) -> Any:
            if type(value) is EpsilonSchedule:
                return asdict(value)
            return FUNCTION if callable(value) else value

        return {name: stored(value) for name, value in self.options.items()}


def given_epsilon(explorer: Any) -> Any:
    """The explorer once the user has given an ε, which under ``"auto"`` means ε-greedy."""
    return "epsilon_greedy" if explorer == "auto" else explorer


def columns_of(kind: str, context: Kinds | None, candidates: Kinds | None) -> Columns | None:
    if context is None and candidates is None:
        return None
    return _columns(
        kind != "ranker", *(tuple((one or {}).items()) for one in (context, candidates))
    )


@lru_cache(64)
def _columns(has_arms: bool, context: Any, candidates: Any) -> Columns:
    return Columns.of(dict(context), dict(candidates), has_arms)


def checked_names(argument: str, names: Sequence[str] | None, count: int, stem: str) -> list[str]:
    if names is None:
        return [f"{stem}{i}" for i in range(count)]
    texts = [str(name) for name in names]
    if isinstance(names, str) or len(texts) != count:
        raise ValueError(f"{argument} must be a list of {count} names; got {names!r}")
    name, uses = Counter(texts).most_common(1)[0]
    if uses > 1:
        raise ValueError(f"{argument} must differ from each other; {name!r} is there {uses} times")
    return texts
