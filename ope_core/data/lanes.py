"""Eight doubles as one value in compiled code, held in the processor's vector registers.

`+`, `-` and `*` work on them, also with a plain number. Numba vectorises a loop over so few
numbers badly or not at all, and this is several times faster.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from ope_core.data.arrays import Array
from ope_core.data.compiled import inlined

LANES = 8
Lanes = Any  # in annotations

intrinsic: Any = extending.intrinsic  # its own annotations count the typing context as an argument

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_LOG_2 = math.log(2)
_WHOLE = 1.5 * 2.0**52  # adding this rounds to a whole number, which is then in the lowest bits


class _LanesType(types.Type):
    pass


_LANES = _LanesType("lanes")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def table(*shape: int) -> Array:
    """(*shape, LANES) zeros, with each row in one cache line."""
    size = math.prod(shape) * LANES
    spare = np.zeros(size + LANES)
    start = -spare.ctypes.data // 8 % LANES
    return spare[start : start + size].reshape(*shape, LANES)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    vector = _VECTOR(0.0)
    for lane in range(LANES):
        vector = builder.insert_element(vector, value, cgutils.int32_t(lane))
    return vector


def _operand(kind: Any) -> Any:
    return kind if kind == _LANES else types.float64


@intrinsic
def get(_: Any, rows: Any, row: Any) -> Any:
    """That row of a contiguous array of doubles, read as (m, LANES)."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(rows, types.intp), code


@intrinsic
def put(_: Any, rows: Any, row: Any, value: Any) -> Any:
    """rows[row] = value."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(_spread(builder, arguments[2]), address, align=8)
        return context.get_dummy_value()

    return types.none(rows, types.intp, _operand(value)), code


@intrinsic
def full(_: Any, value: Any) -> Any:
    """One number in every lane."""
    return _LANES(types.float64), lambda context, builder, _, given: _spread(builder, given[0])


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, width = arguments[0], LANES
        while width := width // 2:
            order = [lane ^ width for lane in range(LANES)]
            mask = ir.VectorType(cgutils.int32_t, LANES)(order)
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, mask))
        return builder.extract_element(vector, cgutils.int32_t(0))

    return types.float64(_LANES), code


def _lanewise(emit: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return emit(builder, *(_spread(builder, argument) for argument in arguments))

        return _LANES(_operand(a), _operand(b)), code

    return apply


def _define(instruction: str, symbol: Any) -> None:
    """The operator as one instruction. An `overload` would be compiled for each pair of types."""

    @type_callable(symbol)
    def result(_: Any) -> Any:
        return lambda a, b: _LANES(_operand(a), _operand(b)) if _LANES in (a, b) else None

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = (_spread(builder, argument) for argument in arguments)
        return getattr(builder, instruction)(a, b, flags=["contract"])

    for kinds in ((_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)):
        lower_builtin(symbol, *kinds)(code)


_define("fadd", operator.add)
_define("fadd", operator.iadd)
_define("fsub", operator.sub)
_define("fmul", operator.mul)
least = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
most = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def _two_to(_: Any, rounded: Any) -> Any:
    """2ⁿ, from n + _WHOLE."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        exponent = builder.add(builder.bitcast(arguments[0], _INTEGERS), _INTEGERS(1023))
        return builder.bitcast(builder.shl(exponent, _INTEGERS(52)), _VECTOR)

    return _LANES(_LANES), code


@inlined
def exp_minus(x: Lanes, one: float) -> Lanes:
    """exp(x) − `one`, which is 0 or 1, to a relative error of 1e-10, for |x| ≤ 700."""
    rounded = x * (1 / _LOG_2) + _WHOLE
    y = x - (rounded - _WHOLE) * _LOG_2
    square = y * y
    low = (1 / 2 + y * (1 / 6)) + square * (1 / 24 + y * (1 / 120))
    high = (1 / 720 + y * (1 / 5040)) + square * (1 / 40320 + y * (1 / 362880))
    scale = _two_to(rounded)
    return scale * (y + square * (low + square * square * high)) + (scale - one)
