"""Handing many arrays to a kernel as one pointer, since unpacking them costs more than a round.

In a kernel, :class:`Packed` views read as the named tuple that was packed.
"""

import ctypes
import hashlib
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, lower_getattr_generic, models, register_model, unbox
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

from ksieb_torch.compiled.lanes import contiguous_strides

Layout = tuple[tuple[str, Any], ...]
"""Each field's name, with its own layout, or an array's type and axes, or a number's type."""

WORD = ir.IntType(64)
NUMBERS = {"f": types.float64, "i": types.int64, "h": types.int32}
KINDS = {np.dtype(np.float64): "f", np.dtype(np.int64): "i", np.dtype(np.int32): "h"}


class Packed:
    """It keeps the arrays alive, and sees what is written to them. Numbers are copied."""

    def __init__(self, value: Any) -> None:
        words: list[int] = []
        self.value = value
        self.layout = _pack(value, words)
        self._numba_type_ = _packed_type(self.layout)
        self.words = np.array(words, np.int64)
        self.address = _address(self.words)

    def set(self, name: str, value: Any) -> None:
        """Replace a field by one of the same layout. Whatever has packed this keeps the old one."""
        words: list[int] = []
        if _pack(value, words) != dict(self.layout)[name]:
            raise ValueError(f"{name} has another layout")
        start = _start(self._numba_type_, name)
        self.value = self.value._replace(**{name: value})
        self.words[start : start + len(words)] = words

    def __reduce__(self) -> Any:
        raise TypeError("packed views hold addresses, and cannot be copied")


def _pack(value: Any, words: list[int]) -> Any:
    if isinstance(value, np.ndarray):
        if not (value.flags.c_contiguous and value.dtype in KINDS):
            raise ValueError("a kernel's arrays must be contiguous, and float64, int64 or int32")
        words += _address(value), *value.shape
        return KINDS[value.dtype] + str(value.ndim)
    if isinstance(value, Packed):
        words += value.words.tolist()
        return value.layout
    if isinstance(value, tuple):
        return tuple(zip(value._fields, [_pack(part, words) for part in value], strict=True))  # type: ignore[attr-defined]
    words.append(np.float64(value).view(np.int64).item() if isinstance(value, float) else value)
    return "f" if isinstance(value, float) else "i"


def _address(array: NDArray[Any]) -> int:
    if not (array.size and array.flags.writeable):
        return array.ctypes.data
    # In a third of the time.
    return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]


def _length(layout: Any) -> int:
    if isinstance(layout, str):
        return 1 + int(layout[1:] or 0)
    return sum(_length(inner) for _, inner in layout)


class _PackedType(types.Type):
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        super().__init__(f"Packed_{hashlib.sha256(repr(layout).encode()).hexdigest()[:12]}")

    def field(self, name: str) -> tuple[Any, int]:
        """Its type, and the word at which it starts."""
        start = 0
        for own, layout in self.layout:
            if own == name and isinstance(layout, tuple):
                return _packed_type(layout), start
            if own == name:
                number = NUMBERS[layout[0]]
                return types.Array(number, int(layout[1:]), "C") if layout[1:] else number, start
            start += _length(layout)
        return None, start


@cache
def _start(kind: _PackedType, name: str) -> int:
    return kind.field(name)[1]


_packed_type = cache(_PackedType)
register_model(_PackedType)(
    lambda known, kind: models.PrimitiveModel(known, kind, WORD.as_pointer())
)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _PackedType

    def generic_resolve(self, kind: _PackedType, name: str) -> Any:
        return kind.field(name)[0]


@lower_getattr_generic(_PackedType)
def _read(context: Any, builder: Any, kind: _PackedType, words: Any, name: str) -> Any:
    field, start = kind.field(name)
    if isinstance(field, _PackedType):
        return builder.gep(words, [WORD(start)])

    def word(place: int) -> Any:
        loaded = builder.load(builder.gep(words, [WORD(start + place)]))
        # So that it may be read once, outside the loops that write to other arrays.
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        return loaded

    if not isinstance(field, types.Array):
        return builder.bitcast(word(0), context.get_value_type(field))
    size = WORD(field.dtype.bitwidth // 8)
    shape = [word(1 + axis) for axis in range(field.ndim)]
    strides = contiguous_strides(builder, shape, size)
    array = context.make_array(field)(context, builder)
    data = builder.inttoptr(word(0), array.data.type)
    populate_array(array, data, shape, strides, size, meminfo=None)
    return array._getvalue()


@unbox(_PackedType)
def _unbox(kind: _PackedType, packed: Any, call: Any) -> NativeValue:
    address = call.pyapi.object_getattr_string(packed, "address")
    words = call.builder.bitcast(call.pyapi.long_as_voidptr(address), WORD.as_pointer())
    call.pyapi.decref(address)
    return NativeValue(words)
