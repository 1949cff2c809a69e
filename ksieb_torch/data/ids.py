"""Ids as int64. An integer stands for itself, and anything else for its 64-bit hash."""

import re
from hashlib import blake2b
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.functional.tensors import from_host

DECIMAL = re.compile(r"0|-?[1-9][0-9]{0,18}", re.ASCII)
"""How an integer is written. ``"007"`` is another id than ``7``."""
NULL_TYPES = ("NoneType", "NAType", "NaTType")


def _hashed(text: bytes) -> int:
    return int.from_bytes(blake2b(text, digest_size=8).digest(), "little", signed=True)


NULL = _hashed(b"\xff")
"""No text is encoded as that byte."""


def as_ids(what: str, values: Any) -> NDArray[np.int64] | Tensor:
    """In the shape of ``values``. Integers in a tensor that is off the CPU stay where they are."""
    if isinstance(values, Tensor):
        return _from_tensor(what, values.detach())
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        try:
            return _from_tensor(what, torch.stack(list(values)).detach())
        except (RuntimeError, TypeError):
            raise ValueError(f"{what} must be a rectangular array of ids") from None
    array = _as_array(what, values)
    if array.dtype.kind in "bi" or (array.dtype.kind == "u" and (array < 2**63).all()):
        return array.astype(np.int64, copy=False)
    if array.dtype.kind == "f":
        return _from_floats(what, array)
    ids = [one_id(what, value) for value in array.ravel().tolist()]
    return np.array(ids, np.int64).reshape(array.shape)


def one_id(what: str, value: Any) -> int:
    if isinstance(value, str):
        if DECIMAL.fullmatch(value) and -(2**63) <= (number := int(value)) < 2**63:
            return number
        return _hashed(value.encode(errors="surrogatepass"))
    if isinstance(value, Integral | np.bool_):
        number = int(value)
        return number if -(2**63) <= number < 2**63 else _hashed(str(number).encode())
    if isinstance(value, Real):
        return _from_floats(
            what, np.array(value if isinstance(value, np.floating) else float(value))
        ).item()
    if type(value).__name__ in NULL_TYPES:
        return NULL
    if isinstance(value, list | tuple | np.ndarray):
        raise ValueError(f"{what} must be a rectangular array of ids")
    raise ValueError(f"{what} must hold integers or strings; got {value!r}")


def _as_array(what: str, values: Any) -> NDArray[Any]:
    """NumPy alone would round large integers beside a null, and make text of those beside text."""
    if isinstance(values, np.ndarray) and not isinstance(values, np.ma.MaskedArray):
        return values
    try:
        array = np.asarray(values)
        is_exact = array.dtype.kind in "biu" or array.dtype in (np.float16, np.float32)
        if is_exact and not np.ma.is_masked(values):
            return array
        for method in ("to_pylist", "to_list", "tolist"):
            if hasattr(values, method):
                return np.array(getattr(values, method)(), object)
        return np.array(values, object)
    except (RuntimeError, TypeError, ValueError):
        raise ValueError(f"{what} must be a rectangular array of ids") from None


def _from_tensor(what: str, values: Tensor) -> NDArray[np.int64] | Tensor:
    if values.is_complex() or values.dtype is torch.bfloat16:
        raise ValueError(f"{what} must hold integers or strings; got {values.dtype}")
    if values.is_cpu:
        return as_ids(what, values.numpy())
    if values.is_floating_point() or values.dtype is torch.uint64:
        return from_host(np.array(as_ids(what, values.cpu())), values.device)
    return values.to(torch.int64)


def _from_floats(what: str, values: NDArray[Any]) -> NDArray[np.int64]:
    is_null = np.isnan(values)
    known = np.where(is_null, 0, values)
    for value in known[known != np.floor(known)].flat:
        raise ValueError(f"{what} holds ids, which must be whole numbers or strings; got {value}")
    for value in known[abs(known) >= 2.0 ** (np.finfo(values.dtype).nmant + 1)].flat:
        raise ValueError(
            f"{what} holds the id {value:g} as a {values.dtype}, which may have rounded it; "
            "give such ids as integers or strings"
        )
    return np.where(is_null, NULL, known.astype(np.int64))
