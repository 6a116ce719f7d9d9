"""SIMD for numba: a number type that holds four floats, with ordinary arithmetic.

The four lanes may be four pulses, four segments or four neighbours in a row of a matrix. LLVM maps
the type onto whatever vector registers the processor has; its own loop vectoriser does not manage
these kernels.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.extending import lower_builtin, models, register_model, type_callable

from qctrl.core.compiling import cached_njit

WIDTH = 4

Lanes = Any
# This is a float or lanes. A function that serves both takes a `zero` of the kind that is wanted.
Number = Any

# Multiplies and adds may fuse; nothing else about IEEE arithmetic is relaxed.
_ARITHMETIC: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
# Helpers allocate nothing: without `_nrt`, passing an array counts no references.
_HELPER: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

# A kernel is called from Python and cached on disk. Only compiled code calls the other two.
kernel = cached_njit(nogil=True, no_cfunc_wrapper=True, **_ARITHMETIC)
helper = njit(**_ARITHMETIC, **_HELPER)
inlined = njit(forceinline=True, **_ARITHMETIC, **_HELPER)

# An intrinsic is called without its first argument, which a type checker cannot know.
intrinsic: Callable[[Any], Any] = extending.intrinsic

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    """numba's type for four floats."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    """Tells numba to represent lanes as an LLVM vector."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _pack(builder: Any, scalars: list[Any]) -> Any:
    """Return an LLVM vector of four `scalars`."""
    vector = _VECTOR(ir.Undefined)
    for index, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, ir.IntType(32)(index))
    return vector


def _unpack(builder: Any, value: Any) -> list[Any]:
    """Return the scalars of an LLVM vector, or a list of the one scalar that `value` is."""
    if value.type != _VECTOR:
        return [value]
    return [builder.extract_element(value, ir.IntType(32)(index)) for index in range(WIDTH)]


def _widen(builder: Any, value: Any) -> Any:
    """Return `value` as an LLVM vector, repeating it if it is a scalar."""
    return value if value.type == _VECTOR else _pack(builder, [value] * WIDTH)


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Implement a binary `operation` on lanes, or lanes and a float, by an LLVM `instruction`."""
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
def broadcast(typing: Any, value: Any) -> Any:
    """Return lanes that all hold `value`."""
    return _LANES(types.float64), lambda context, builder, _, values: _widen(builder, values[0])


@intrinsic
def width_of(typing: Any, zero: Any) -> Any:
    """Return how many floats a number of the kind of `zero` holds: 1 or `WIDTH`."""
    width = WIDTH if zero == _LANES else 1
    return types.intp(zero), lambda context, *_: context.get_constant(types.intp, width)


@intrinsic
def max_lane(typing: Any, value: Any) -> Any:
    """Return the maximum over the lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        best, *others = _unpack(builder, values[0])
        for other in others:
            best = builder.select(builder.fcmp_ordered(">", other, best), other, best)
        return best

    return types.float64(value), lower


@intrinsic
def reduce_like(typing: Any, zero: Any, value: Any) -> Any:
    """Return the sum over the lanes of `value` if `zero` is a float, and otherwise `value`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if zero == _LANES:
            return values[1]
        a, b, c, d = _unpack(builder, values[1])
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return zero(zero, value), lower


def shuffle(*picks: int) -> Any:
    """Return a function of lanes a and b that picks these indices from a₀ … a₃, b₀ … b₃."""
    mask = ir.VectorType(ir.IntType(32), WIDTH)(list(picks))

    def shuffled(typing: Any, a: Any, b: Any) -> Any:
        return _LANES(a, b), lambda _, builder, __, values: builder.shuffle_vector(*values, mask)

    return intrinsic(shuffled)


def _data(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Return the pointer to the data of the array that is an intrinsic's second argument."""
    return context.make_array(signature.args[1])(context, builder, values[1]).data


def _is_flat(array: Any) -> bool:
    """Return whether this is numba's type of a C-ordered float64 array."""
    return bool(array.layout == "C" and array.dtype == types.float64)


_LAYOUT = types.UniTuple(types.intp, 3)


def _lane_pointers(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Return the address of each lane's entry, for the arguments of `gather` or `scatter`."""
    at, stride, count = (builder.extract_value(values[2], index) for index in range(3))
    data = builder.gep(_data(context, builder, signature, values), [values[3]])
    pointers = []
    for lane in range(WIDTH if signature.args[0] == _LANES else 1):
        pointers.append(builder.gep(data, [at]))
        more = builder.icmp_signed(">", count, count.type(lane + 1))
        at = builder.add(at, builder.select(more, stride, stride.type(0)))
    return pointers


@intrinsic
def gather(typing: Any, zero: Any, array: Any, layout: Any, offset: Any) -> Any:
    """Return entries of a flattened `array`, as a number of the kind of `zero`.

    For `layout` = (at, stride, count), lane i gets the entry at `offset` + at + i × stride. Lanes
    from `count` on repeat the lane before.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scalars = [
            builder.load(pointer) for pointer in _lane_pointers(context, builder, signature, values)
        ]
        return _pack(builder, scalars) if len(scalars) > 1 else scalars[0]

    return (zero(zero, array, _LAYOUT, types.intp), lower) if _is_flat(array) else None


@intrinsic
def scatter(typing: Any, value: Any, array: Any, layout: Any, offset: Any) -> Any:
    """Write the lanes of `value` into the entries of `array` that `gather` reads."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = _lane_pointers(context, builder, signature, values)
        # Backward, so that a lane past the count is overwritten by the one that it repeats.
        for scalar, pointer in zip(_unpack(builder, values[0])[::-1], pointers[::-1], strict=True):
            builder.store(scalar, pointer)
        return context.get_dummy_value()

    return (types.void(value, array, _LAYOUT, types.intp), lower) if _is_flat(array) else None


@inlined
def row_layout(table: Any, first: int) -> tuple[int, int, int]:
    """Return the layout of the rows of `table` from `first` on. A single row serves every lane."""
    rows = len(table)
    length = table.strides[0] // 8
    return (first * length, length, rows - first) if rows > 1 else (0, 0, 1)


def _number_pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Return the address of a number, for the arguments of `load` or `store`."""
    data = builder.bitcast(_data(context, builder, signature, values), values[0].type.as_pointer())
    return builder.gep(data, [values[2]])


@intrinsic
def load(typing: Any, zero: Any, memory: Any, index: Any) -> Any:
    """Return number `index` of an array of floats, counted in numbers of the kind of `zero`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_number_pointer(context, builder, signature, values), align=8)

    return zero(zero, memory, types.intp), lower


@intrinsic
def load_twice(typing: Any, memory: Any, index: Any) -> Any:
    """Return lanes a, b, a, b, where a and b are pair number `index` of an array of floats.

    The processor repeats the pair while it loads it, which is quicker than a shuffle.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        pairs = builder.bitcast(data, ir.VectorType(ir.DoubleType(), 2).as_pointer())
        pair = builder.load(builder.gep(pairs, [values[1]]), align=8)
        mask = ir.VectorType(ir.IntType(32), WIDTH)([0, 1, 0, 1])
        return builder.shuffle_vector(pair, pair, mask)

    return _LANES(memory, types.intp), lower


@intrinsic
def store(typing: Any, value: Any, memory: Any, index: Any) -> Any:
    """Write `value` as number `index` of an array of floats, where `load` reads it."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[0], _number_pointer(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.void(value, memory, types.intp), lower
