"""SIMD across the batch: a numba number type that holds the same quantity for eight pulses.

A kernel is written once, with ordinary arithmetic. It takes a `zero` and runs on one pulse if that
is a float, or on eight at once if it is `lanes_of(0.0)`. LLVM maps the type onto whatever vector
registers the processor has; its own loop vectoriser does not manage these kernels.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from qctrl.core.arrays import Array
from qctrl.core.compiling import cached_njit

WIDTH = 8

# A float, or WIDTH of them.
Number = Any

_HELPER: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

# Multiplies and adds may fuse; nothing else about IEEE arithmetic is relaxed.
kernel = cached_njit(fastmath={"contract"}, error_model="numpy", nogil=True)
# For helpers, which allocate nothing: without `_nrt`, passing an array counts no references.
inlined = njit(fastmath={"contract"}, error_model="numpy", forceinline=True, **_HELPER)
helper = njit(fastmath={"contract"}, error_model="numpy", **_HELPER)

# An intrinsic is called without its first argument, which a type checker cannot know.
intrinsic: Callable[[Any], Any] = extending.intrinsic

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _lane(index: int) -> Any:
    return ir.IntType(32)(index)


def _pack(builder: Any, scalars: list[Any]) -> Any:
    vector = _VECTOR(ir.Undefined)
    for index, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, _lane(index))
    return vector


def _unpack(builder: Any, value: Any) -> list[Any]:
    if value.type != _VECTOR:
        return [value]
    return [builder.extract_element(value, _lane(index)) for index in range(WIDTH)]


def _widen(builder: Any, value: Any) -> Any:
    return value if value.type == _VECTOR else _pack(builder, [value] * WIDTH)


def _define(operation: Callable[..., Any], instruction: str) -> None:
    pairs = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = (_widen(builder, value) for value in values)
        return getattr(builder, instruction)(left, right, flags=("contract",))

    def result_type(left: Any, right: Any) -> Any:
        return _LANES if (left, right) in pairs else None

    type_callable(operation)(lambda context: result_type)
    for pair in pairs:
        lower_builtin(operation, *pair)(lower)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@intrinsic
def lanes_of(typing: Any, value: Any) -> Any:
    """`value` in every lane."""
    return _LANES(types.float64), lambda context, builder, _, values: _widen(builder, values[0])


@intrinsic
def zero_for(typing: Any, wide: Any) -> Any:
    """A float if `wide` is None, else lanes. Each kind is compiled only when it is first used."""
    kind = types.float64 if wide == types.none else _LANES
    return kind(wide), lambda context, *_: context.get_constant_null(kind)


@intrinsic
def width_of(typing: Any, zero: Any) -> Any:
    width = WIDTH if zero == _LANES else 1
    return types.intp(zero), lambda context, *_: context.get_constant(types.intp, width)


@intrinsic
def largest(typing: Any, value: Any) -> Any:
    """The maximum over the lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        best, *others = _unpack(builder, values[0])
        for other in others:
            best = builder.select(builder.fcmp_ordered(">", other, best), other, best)
        return best

    return types.float64(value), lower


def _cells(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Pointers to table[first + lane, column]. Lanes past the last row repeat that row."""
    _, table, first, column = values
    table = context.make_array(signature.args[1])(context, builder, table)
    rows, columns = cgutils.unpack_tuple(builder, table.shape)
    last = builder.sub(rows, rows.type(1))
    pointers = []
    for lane in range(WIDTH if signature.args[0] == _LANES else 1):
        row = builder.add(first, first.type(lane))
        row = builder.select(builder.icmp_signed("<", row, last), row, last)
        pointers.append(builder.gep(table.data, [builder.add(builder.mul(row, columns), column)]))
    return pointers


@intrinsic
def gather(typing: Any, zero: Any, table: Any, first: Any, column: Any) -> Any:
    """One column of a C-ordered table, from row `first` on. A table of one row broadcasts."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scalars = [builder.load(cell) for cell in _cells(context, builder, signature, values)]
        return _pack(builder, scalars) if len(scalars) > 1 else scalars[0]

    if table.layout == "C" and table.dtype == types.float64:
        return zero(zero, table, types.intp, types.intp), lower


@intrinsic
def scatter(typing: Any, value: Any, table: Any, first: Any, column: Any) -> Any:
    """The reverse of `gather`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cells = _cells(context, builder, signature, values)
        for scalar, cell in zip(_unpack(builder, values[0]), cells, strict=True):
            builder.store(scalar, cell)
        return context.get_dummy_value()

    if table.layout == "C" and table.dtype == types.float64:
        return types.void(value, table, types.intp, types.intp), lower


def _slot(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[1])(context, builder, values[1]).data
    return builder.gep(builder.bitcast(data, values[0].type.as_pointer()), [values[2]])


@intrinsic
def load(typing: Any, zero: Any, memory: Any, index: Any) -> Any:
    """Number `index` of a block of `scratch` memory."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_slot(context, builder, signature, values), align=8)

    return zero(zero, memory, types.intp), lower


@intrinsic
def store(typing: Any, value: Any, memory: Any, index: Any) -> Any:
    """The reverse of `load`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[0], _slot(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.void(value, memory, types.intp), lower


@njit
def scratch(count: int) -> Array:
    """Room for `count` numbers, none of which straddles a cache line."""
    memory = np.empty((count + 1) * WIDTH)
    return memory[-np.intp(memory.ctypes.data // 8) % WIDTH :]
