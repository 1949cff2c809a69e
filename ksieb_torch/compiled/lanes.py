"""A number for each of ``WIDTH`` rows at once, held in vector registers.

``Lanes`` take ``+``, ``-``, ``*`` and ``/``, with each other or with a float. A *panel* is an
array ``[k, WIDTH]``: ``k`` columns of ``WIDTH`` rows. Kernels say how they are vectorised because
LLVM, left to itself, gives up on loops that write to more than a few arrays.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

from ksieb_torch.compiled.jit import inlined, inner

Floats = Any
"""A float64 array. NumPy's stubs do not describe what Numba makes of one."""
Counts = Any
"""An int64 array."""
Lanes = Any

_FEATURES = getattr(config, "CPU_FEATURES", None)
WIDTH = (
    16 if "+avx512f" in (codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES) else 8
)
"""Two registers' worth, so that four rows of a product keep eight sums going."""

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = ir.IntType(32)(0)
    one = builder.insert_element(_VECTOR(ir.Undefined), number, first)
    return builder.shuffle_vector(one, one, ir.VectorType(first.type, WIDTH)(None))


def _lowering(operation: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return operation(builder, *(_vector(context, builder, *pair) for pair in pairs))

    return lower


def _define(operators: tuple[Any, Any], instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _LANES if _LANES in (left, right) else None

    lower = _lowering(
        lambda builder, *pair: getattr(builder, instruction)(*pair, flags=["contract"])
    )
    for function in operators:
        type_callable(function)(lambda context: typer)
        for pair in (
            (_LanesType, _LanesType),
            (_LanesType, types.Number),
            (types.Number, _LanesType),
        ):
            lower_builtin(function, *pair)(lower)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv, operator.itruediv), "fdiv")


def _llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, values, fastmath=("reassoc",))


def _unary(operation: Callable[..., Any], result: Any = _LANES) -> Any:
    return intrinsic(lambda _, value: (result(value), _lowering(operation)))


def _extreme(order: str) -> Any:
    def pick(builder: Any, left: Any, right: Any) -> Any:
        return builder.select(builder.fcmp_ordered(order, left, right), left, right)

    return intrinsic(lambda _, left, right: (_LANES(left, right), _lowering(pick)))


def _power_of_two(builder: Any, whole: Any) -> Any:
    """Adding 2⁵² leaves a whole number in the low bits, whence it is shifted to the exponent."""
    bits = builder.bitcast(builder.fadd(whole, _VECTOR([2.0**52 + 1023] * WIDTH)), _INTEGERS)
    return builder.bitcast(builder.shl(bits, _INTEGERS([52] * WIDTH)), _VECTOR)


splat = _unary(lambda builder, value: value)
sqrt = _unary(lambda builder, value: _llvm(builder, "sqrt", _VECTOR, value))
absolute = _unary(lambda builder, value: _llvm(builder, "fabs", _VECTOR, value))
nearest = _unary(lambda builder, value: _llvm(builder, "rint", _VECTOR, value))
power_of_two = _unary(_power_of_two)
total = _unary(
    lambda builder, value: _llvm(
        builder, "vector.reduce.fadd", ir.DoubleType(), ir.DoubleType()(-0.0), value
    ),
    types.float64,
)
larger, smaller = _extreme(">"), _extreme("<")


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Of ``array[index]``: all of the last axis, or from the place that the index has on it."""
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    index = [values[1]]
    if isinstance(index_kind, types.BaseTuple):
        index = cgutils.unpack_tuple(builder, values[1])
    start = index.pop() if len(index) == kind.ndim else context.get_constant(types.intp, 0)
    checked = context.enable_boundscheck
    for lane in (WIDTH - 1, 0) if checked else (0,):
        place = [*index, builder.add(start, start.type(lane))]
        first = cgutils.get_item_pointer(context, builder, kind, array, place, boundscheck=checked)
    return builder.bitcast(first, _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """``array[index]``."""
    return _LANES(array, index), lambda *call: call[1].load(_address(*call), align=8)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """``array[index] = value``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _vector(context, builder, values[2], signature.args[2])
        builder.store(vector, _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.none(array, index, value), lower


@intrinsic
def shaped(_: Any, array: Any, shape: Any) -> Any:
    """The start of a contiguous array, in a ``shape`` of no more numbers than it has.

    Numba's own ``reshape`` calls out to C, which for one row costs more than many a sum.
    """
    kind = array.copy(ndim=len(shape))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        old = context.make_array(array)(context, builder, values[0])
        new = context.make_array(kind)(context, builder)
        lengths = cgutils.unpack_tuple(builder, values[1])
        strides = contiguous_strides(builder, lengths, old.itemsize)
        populate_array(new, old.data, lengths, strides, old.itemsize, old.meminfo, old.parent)
        if context.enable_boundscheck:
            one_more = builder.add(old.nitems, old.nitems.type(1))
            cgutils.do_boundscheck(context, builder, new.nitems, one_more)
        return impl_ret_borrowed(context, builder, kind, new._getvalue())

    return (kind(array, shape), lower) if array.layout == "C" else None


def contiguous_strides(builder: Any, shape: list[Any], itemsize: Any) -> list[Any]:
    strides = [itemsize]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    return strides[: len(shape)]


@inner
def panels(count: int, height: int) -> Floats:
    """Unwritten panels ``[count, height, WIDTH]``, each starting on a cache line."""
    size = count * height * WIDTH
    memory = np.empty(size + 8)
    start = np.int64(-memory.ctypes.data % 64) // 8
    return shaped(memory[start:], (count, height, WIDTH))


@inlined
def panels_for(rows: int) -> int:
    return (rows + WIDTH - 1) // WIDTH


@inlined
def clamp(value: Lanes, least: Lanes, most: Lanes) -> Lanes:
    return smaller(larger(value, least), most)


TAYLOR = tuple(1 / math.factorial(power) for power in range(14))
LN2_HIGH, LN2_LOW = 0.693145751953125, 1.4286068203094173e-06


@inlined
def exp(value: Lanes) -> Lanes:
    """Exact to rounding within ±300. It stops there, as subnormal numbers are slow."""
    value = clamp(value, -300.0, 300.0)
    whole = nearest(value * (1 / (LN2_HIGH + LN2_LOW)))
    rest = value - whole * LN2_HIGH - whole * LN2_LOW
    # Odd and even powers apart, so that neither sum waits for the other.
    square = rest * rest
    even = odd = splat(0.0)
    for power in range(len(TAYLOR) - 2, -1, -2):
        even = even * square + TAYLOR[power]
        odd = odd * square + TAYLOR[power + 1]
    return (even + odd * rest) * power_of_two(whole)
