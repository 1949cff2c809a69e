"""A policy that stays on the CPU, inside a model that does not."""

from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from ksieb_torch.inference.results import Interval, Region

CPU = torch.device("cpu")


def beside_input(result: Any, arguments: Iterable[Any]) -> Any:
    """``result`` on the device of the first tensor in ``arguments`` that is not on the CPU."""
    device = None if result is None else _device_in(arguments)
    return result if device is None else _moved(result, device)


def _device_in(values: Iterable[Any]) -> torch.device | None:
    for value in values:
        if isinstance(value, Tensor):
            found = None if value.is_cpu else value.device
        elif isinstance(value, Mapping):
            found = _device_in(value.values())
        else:
            found = _device_in(value[:1]) if isinstance(value, list | tuple) else None
        if found is not None:
            return found
    return None


def _moved(result: Any, device: torch.device) -> Any:
    if isinstance(result, Tensor):
        if result.dtype is torch.float64 and device.type == "mps":
            result = result.float()  # That device has no float64.
        return result.to(device)
    if isinstance(result, tuple) and all(isinstance(part, Tensor) for part in result):
        return tuple.__new__(type(result), [_moved(part, device) for part in result])
    if not isinstance(result, Interval):
        return result
    parts = {part.name: _moved(getattr(result, part.name), device) for part in fields(result)}
    if isinstance(result, Region):
        parts["_test"] = lambda points: result.contains(points).to(device)
    return replace(result, **parts)
