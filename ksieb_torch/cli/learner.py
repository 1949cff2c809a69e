"""A policy, together with the way in which a file's rows become its input."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from ksieb_torch.cli.flags import ExplorerName
from ksieb_torch.cli.folder import POLICY, RunFolder, with_version, without_version
from ksieb_torch.data.inputs import LARGEST
from ksieb_torch.policy.ksiege import KSiege
from ksieb_torch.report.groups import Group
from ksieb_torch.report.summary import Summary, describe, without_features
from ksieb_torch.report.words import named
from ksieb_torch.tables import Encoding
from ksieb_torch.tables.encoding import TextColumn

KEY = "ksieb"
"""The command's own entry in ``policy.metadata``."""
TABLE_WARM_START = 20
CONSTANT = "(constant)"
"""A policy needs a feature, so this is the one that it gets from a log that has none."""


@dataclass(frozen=True)
class Method:
    """The flags that decide which policy is built."""

    seed: int
    paper: bool
    half_life: float | None
    explorer: str | None = None

    def __post_init__(self) -> None:
        if self.paper and self.half_life is not None:
            raise ValueError("--half-life cannot go with --paper, whose algorithm never forgets")

    def settings(self) -> dict[str, Any]:
        """With the explorer that is used where none was named."""
        default = ExplorerName.EPSILON_GREEDY if self.paper else ExplorerName.AUTO
        return asdict(self) | {"explorer": self.explorer or default.value}

    def build(self, features: list[str], arms: list[str], warm_start: int) -> KSiege:
        shared: dict[str, Any] = {"seed": self.seed, "feature_names": features, "arm_names": arms}
        shared["explorer"] = self.settings()["explorer"]
        if self.paper:
            return KSiege.paper(len(features), len(arms), warm_start=warm_start, **shared)
        return KSiege(len(features), len(arms), half_life=self.half_life, **shared)


@dataclass(frozen=True)
class Learner:
    policy: KSiege
    record: dict[str, Any]
    """The ``encoding``, the preset's ``mean`` and ``scale``, a log's ``unit`` and whether to
    ``minimize``, and a ``run``'s plan."""

    @classmethod
    def for_table(
        cls, x: Tensor, encoding: Encoding, arms: list[str], method: Method, device: str
    ) -> Self:
        names = encoding.feature_names
        sizes = torch.maximum(x.amax(0), -x.amin(0))
        if (sizes > LARGEST).any():
            name = named([names[int(sizes.argmax())]])
            raise ValueError(f"column {name} has values beyond {LARGEST:g}; rescale or --drop it")
        policy = method.build(names or [CONSTANT], arms, TABLE_WARM_START).to(device)
        record: dict[str, Any] = {"encoding": encoding.to_json()}
        if method.paper and names:
            varies = x.amax(0) > x.amin(0)
            scale = torch.where(varies, x.std(0, correction=0), 1.0)
            record |= {"mean": x.mean(0).tolist(), "scale": scale.tolist()}
        return cls(policy, record)

    @classmethod
    def load(cls, path: Path, device: str) -> Self:
        """From a policy file, saved by the command or from Python, or from a run's folder."""
        path = path / POLICY if path.is_dir() else path
        policy = KSiege.load(path, device=device)
        record = policy.metadata.get(KEY)
        return cls(policy, {} if record is None else without_version(record, path))

    def anew(self, method: Method) -> Self:
        """One for the same table that has learned nothing."""
        old = self.policy
        policy = method.build(old.feature_names, old.arm_names, TABLE_WARM_START)
        return replace(self, policy=policy.to(old.device))

    def describe(self) -> Summary:
        learned = describe(self.policy, self.scale, self.text_columns())
        return learned if self.feature_names else without_features(learned)

    def save(self, folder: RunFolder, name: str) -> None:
        self.policy.metadata[KEY] = with_version(self.record)
        with folder.writing(name) as partial:
            self.policy.save(partial)

    @property
    def feature_names(self) -> list[str]:
        """The policy's, less a constant that stands in for none."""
        return (self.encoding() if "encoding" in self.record else self.policy).feature_names

    @property
    def can_resume(self) -> bool:
        return "run" in self.record

    @property
    def minimizes(self) -> bool:
        """Whether the policy learned minus the reward."""
        return bool(self.record.get("minimize"))

    @property
    def scale(self) -> Tensor | None:
        return self._vector("scale") if "scale" in self.record else None

    def encoding(self) -> Encoding:
        if "encoding" in self.record:
            return Encoding.from_json(self.record["encoding"])
        policy = self.policy
        held = torch.cat([policy.held_rows(arm)[0] for arm in range(policy.n_arms)])
        medians = held.median(0).values.tolist() if len(held) else [0.0] * policy.n_features
        return Encoding.of_numbers(dict(zip(policy.feature_names, medians, strict=True)))

    def text_columns(self) -> list[Group]:
        groups, start = [], 0
        for rule in self.encoding().columns if "encoding" in self.record else ():
            size = len(rule.feature_names)
            if isinstance(rule, TextColumn):
                features, baseline = list(range(start, start + size)), rule.level_names[0]
                groups.append(Group(features, [1] * size, rule.name, baseline))
            start += size
        return groups

    def inputs(self, x: Tensor) -> Tensor:
        """Encoded rows as the policy takes them."""
        return with_a_column(x) if self.scale is None else (x - self._vector("mean")) / self.scale

    def _vector(self, name: str) -> Tensor:
        return torch.tensor(self.record[name], dtype=torch.float64)


def with_a_column(x: Tensor) -> Tensor:
    return x if x.shape[1] else x.new_zeros(len(x), 1)


def check_device(name: str) -> None:
    """Refuse a device before any work is done."""
    try:
        kind = torch.device(name).type
    except RuntimeError:
        raise ValueError(f"--device takes cpu, cuda or the like, not {name!r}") from None
    if kind == "meta":
        raise ValueError("--device meta holds no numbers; use cpu or cuda")
    try:
        KSiege(1, 2, seed=0).to(name)
    except ValueError as error:
        raise ValueError(f"--device {name}: {error}") from None


def pieces(rows: int, width: int) -> list[slice]:
    """Slices of a table's rows, each of a few million values."""
    size = max(2**21 // width, 64)
    return [slice(start, min(start + size, rows)) for start in range(0, rows, size)]
