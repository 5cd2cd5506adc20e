"""Eight numbers that the processor handles at once, as a type for compiled code.

The search works on rows of 2 to 32 numbers. Numba vectorises only long loops, and would leave
these scalar. So a row is read with `load` in groups of `WIDTH`, on which `+`, `-`, `*` and `/` act
lane by lane, and written with `store`. LLVM turns that into whatever instructions the machine has.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    row = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.bitcast(builder.gep(row.data, [values[1]]), _VECTOR.as_pointer())


def _in_every_lane(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


@intrinsic
def load(_: Any, row: Any, start: Any) -> Any:
    """`row[start : start + WIDTH]` of a contiguous float64 row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _LANES(row, types.intp), generate


@intrinsic
def store(_: Any, row: Any, start: Any, value: Any) -> Any:
    """`row[start : start + WIDTH] = value`, which is lanes or one float."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values)
        builder.store(_in_every_lane(builder, values[2]), address, align=8)

    return types.void(row, types.intp, value), generate


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, width = values[0], WIDTH
        while width := width // 2:
            halves = (ir.VectorType(_INDEX, width)(list(range(k, k + width))) for k in (0, width))
            vector = builder.fadd(*[builder.shuffle_vector(vector, vector, h) for h in halves])
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(_LANES), generate


@intrinsic
def zeros(_: Any) -> Any:
    """Lanes that hold 0, from which to start a sum."""
    return _LANES(), lambda *_: _VECTOR(None)


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Let an operator take lanes on both sides, or a float on one."""

    @intrinsic
    def lane_by_lane(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            operands = [_in_every_lane(builder, value) for value in values]
            return getattr(builder, instruction)(*operands, flags=["contract"])

        return _LANES(left, right), generate

    @overload(operation)
    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares the signatures.
        if _LANES in (left, right) and {left, right} <= {_LANES, types.float64}:
            return lambda left, right: lane_by_lane(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
