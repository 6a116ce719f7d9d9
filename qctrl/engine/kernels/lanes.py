"""SIMD for numba: a number type that holds four floats, with ordinary arithmetic.

The four lanes may be four pulses, four moments or four neighbours in a row of a matrix. LLVM maps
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
# A float, or lanes. A function that serves both takes a `zero` of the kind that is wanted.
Number = Any

# Multiplies and adds may fuse; nothing else about IEEE arithmetic is relaxed.
_ARITHMETIC: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
# Helpers allocate nothing: without `_nrt`, passing an array counts no references.
_HELPER: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

kernel = cached_njit(nogil=True, no_cfunc_wrapper=True, **_ARITHMETIC)
helper = njit(**_ARITHMETIC, **_HELPER)
inlined = njit(forceinline=True, **_ARITHMETIC, **_HELPER)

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


def _pack(builder: Any, scalars: list[Any]) -> Any:
    vector = _VECTOR(ir.Undefined)
    for index, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, ir.IntType(32)(index))
    return vector


def _unpack(builder: Any, value: Any) -> list[Any]:
    if value.type != _VECTOR:
        return [value]
    return [builder.extract_element(value, ir.IntType(32)(index)) for index in range(WIDTH)]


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
def broadcast(typing: Any, value: Any) -> Any:
    """`value` in every lane."""
    return _LANES(types.float64), lambda context, builder, _, values: _widen(builder, values[0])


@intrinsic
def width_of(typing: Any, zero: Any) -> Any:
    width = WIDTH if zero == _LANES else 1
    return types.intp(zero), lambda context, *_: context.get_constant(types.intp, width)


@intrinsic
def max_lane(typing: Any, value: Any) -> Any:
    """The maximum over the lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        best, *others = _unpack(builder, values[0])
        for other in others:
            best = builder.select(builder.fcmp_ordered(">", other, best), other, best)
        return best

    return types.float64(value), lower


@intrinsic
def reduce_like(typing: Any, zero: Any, value: Any) -> Any:
    """The sum over the lanes of `value` if `zero` is a float, and otherwise `value` itself."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if zero == _LANES:
            return values[1]
        a, b, c, d = _unpack(builder, values[1])
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return zero(zero, value), lower


def shuffle(*picks: int) -> Any:
    """A function of lanes a and b that picks from a₀ … a₃, b₀ … b₃ by these places."""
    mask = ir.VectorType(ir.IntType(32), WIDTH)(list(picks))

    def shuffled(typing: Any, a: Any, b: Any) -> Any:
        return _LANES(a, b), lambda _, builder, __, values: builder.shuffle_vector(*values, mask)

    return intrinsic(shuffled)


def _data(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.make_array(signature.args[1])(context, builder, values[1]).data


def _is_flat(array: Any) -> bool:
    return bool(array.layout == "C" and array.dtype == types.float64)


_LAYOUT = types.UniTuple(types.intp, 3)


def _noise_steps(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    at, stride, count = (builder.extract_value(values[2], index) for index in range(3))
    data, noise_steps = builder.gep(_data(context, builder, signature, values), [values[3]]), []
    for lane in range(WIDTH if signature.args[0] == _LANES else 1):
        noise_steps.append(builder.gep(data, [at]))
        more = builder.icmp_signed(">", count, count.type(lane + 1))
        at = builder.add(at, builder.select(more, stride, stride.type(0)))
    return noise_steps


@intrinsic
def gather(typing: Any, zero: Any, array: Any, place: Any, offset: Any) -> Any:
    """Entries of a flattened `array`. For `place` = (at, stride, count), lane i gets the one at
    `offset` + at + i × stride; lanes from `count` on repeat the one before."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scalars = [
            builder.load(noise_step)
            for noise_step in _noise_steps(context, builder, signature, values)
        ]
        return _pack(builder, scalars) if len(scalars) > 1 else scalars[0]

    return (zero(zero, array, _LAYOUT, types.intp), lower) if _is_flat(array) else None


@intrinsic
def scatter(typing: Any, value: Any, array: Any, place: Any, offset: Any) -> Any:
    """The reverse of `gather`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        noise_steps = _noise_steps(context, builder, signature, values)
        # Backward, so that a lane past the count is overwritten by the one that it repeats.
        for scalar, noise_step in zip(
            _unpack(builder, values[0])[::-1], noise_steps[::-1], strict=True
        ):
            builder.store(scalar, noise_step)
        return context.get_dummy_value()

    return (types.void(value, array, _LAYOUT, types.intp), lower) if _is_flat(array) else None


@inlined
def row_layout(table: Any, first: int) -> tuple[int, int, int]:
    """The place of the rows of `table` from `first` on. A table of one row serves every row."""
    rows, length = len(table), table.strides[0] // 8
    return (first * length, length, rows - first) if rows > 1 else (0, 0, 1)


def _slot(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = builder.bitcast(_data(context, builder, signature, values), values[0].type.as_pointer())
    return builder.gep(data, [values[2]])


@intrinsic
def load(typing: Any, zero: Any, memory: Any, index: Any) -> Any:
    """Number `index` of an array of floats, counted in numbers of the kind of `zero`."""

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
