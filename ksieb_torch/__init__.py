"""A single-index contextual bandit for PyTorch, with calibrated intervals.

Names are imported on first use, so that the command can print its help without loading torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ksieb_torch.experiment.call import compare_arms
    from ksieb_torch.exploration.schedule import EpsilonSchedule
    from ksieb_torch.policy.acting import Decision, Slate
    from ksieb_torch.policy.actor import Actor
    from ksieb_torch.policy.evaluation import evaluate
    from ksieb_torch.policy.joiner import RewardJoiner
    from ksieb_torch.policy.ksiege import KSiege
    from ksieb_torch.policy.ranker import KSiegeRanker

__version__ = "0.1.0"
__all__ = [
    "Actor",
    "Decision",
    "EpsilonSchedule",
    "KSiege",
    "KSiegeRanker",
    "RewardJoiner",
    "Slate",
    "compare_arms",
    "evaluate",
]

_HOMES = {
    "Actor": "policy.actor",
    "Decision": "policy.acting",
    "Slate": "policy.acting",
    "EpsilonSchedule": "exploration.schedule",
    "KSiege": "policy.ksiege",
    "KSiegeRanker": "policy.ranker",
    "RewardJoiner": "policy.joiner",
    "compare_arms": "experiment.call",
    "evaluate": "policy.evaluation",
}


def __getattr__(name: str) -> Any:
    if name in ("nn", "inference", "baselines"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
