"""Environments, the one-call loop and comparison, the Lightning module, and TensorBoard logging.

Names are imported on first use, so that an environment or a figure does not load Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ksieb_torch.stream.callback import TensorBoardCallback
    from ksieb_torch.stream.compare import compare_policies
    from ksieb_torch.stream.environment import Environment
    from ksieb_torch.stream.history import History
    from ksieb_torch.stream.loop import Interrupted, play
    from ksieb_torch.stream.module import BanditModule
    from ksieb_torch.stream.monitor import Monitor
    from ksieb_torch.stream.player import Policy
    from ksieb_torch.stream.sharding import RoundStream, exclude_from_ddp
    from ksieb_torch.stream.simulation import Simulation
    from ksieb_torch.stream.table import LabelledTable

__all__ = [
    "BanditModule",
    "Environment",
    "History",
    "Interrupted",
    "LabelledTable",
    "Monitor",
    "Policy",
    "RoundStream",
    "Simulation",
    "TensorBoardCallback",
    "compare_policies",
    "exclude_from_ddp",
    "play",
]

_HOMES = {
    "BanditModule": "module",
    "Environment": "environment",
    "History": "history",
    "Interrupted": "loop",
    "LabelledTable": "table",
    "Monitor": "monitor",
    "Policy": "player",
    "RoundStream": "sharding",
    "Simulation": "simulation",
    "TensorBoardCallback": "callback",
    "compare_policies": "compare",
    "exclude_from_ddp": "sharding",
    "play": "loop",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
