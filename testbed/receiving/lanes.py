"""Eight complex numbers at once, for kernels that solve eight systems side by side.

A compiler will not vectorise a recursion across such systems by itself. These values are LLVM
vectors, so they stay in registers on any processor, and a kernel reads as if it were scalar.
In memory, a value is the last two axes of a float32 array (rows, columns, 2, LANES).

Importing this imports Numba, which is slow. So do it where a kernel is about to run.
Numba does not notice a change to this file: delete its cached kernels after one.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_FUSED = ("contract",)

Parts = tuple[Any, Any]  # real and imaginary, as LLVM values


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("ComplexLanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _PAIR))


def _untyped(define: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's `intrinsic`, which has no annotations."""
    return intrinsic(define)  # type: ignore[no-any-return]


def _lowered(formula: Callable[..., Parts]) -> Callable[..., Any]:
    """Code for a formula on the parts of its arguments."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        parts = [builder.extract_value(value, part) for value in values for part in (0, 1)]
        return cgutils.make_anonymous_struct(builder, formula(builder, *parts))

    return generate


def _places(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Pointers to the two parts of array[row, column]."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    row, column = (context.cast(builder, values[n], signature.args[n], types.intp) for n in (1, 2))
    index = builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), column)
    pairs = builder.bitcast(array.data, _PAIR.as_pointer())
    return [builder.gep(pairs, [index, ir.IntType(32)(part)]) for part in (0, 1)]


def _holds_lanes(array: Any) -> bool:
    return (array.dtype, array.ndim, array.layout) == (types.float32, 4, "C")


@_untyped
def load(_typing: Any, array: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = _places(context, builder, signature, values)
        return cgutils.make_anonymous_struct(builder, [builder.load(p, align=4) for p in places])

    return (_LANES(array, row, column), generate) if _holds_lanes(array) else None


@_untyped
def store(_typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for part, place in enumerate(_places(context, builder, signature, values)):
            builder.store(builder.extract_value(values[3], part), place, align=4)

    return (types.void(array, row, column, value), generate) if _holds_lanes(array) else None


@_untyped
def nearly_zero(_typing: Any) -> Any:
    """To start a sum from. Terms that die away would become denormal, which is very slow."""
    return _LANES(), _lowered(lambda _: (_VECTOR([1e-15] * LANES),) * 2)


@_untyped
def conj(_typing: Any, value: Any) -> Any:
    return _LANES(value), _lowered(lambda builder, real, imag: (real, builder.fneg(imag)))


@_untyped
def real_part(_typing: Any, value: Any) -> Any:
    return _LANES(value), _lowered(lambda _, real, _imag: (real, _VECTOR([0.0] * LANES)))


@_untyped
def reciprocal(_typing: Any, value: Any, least: Any) -> Any:
    """1 / max(Re value, Re least)."""

    def formula(builder: Any, real: Any, _imag: Any, floor: Any, _unused: Any) -> Parts:
        larger = builder.select(builder.fcmp_ordered(">", real, floor), real, floor)
        return builder.fdiv(_VECTOR([1.0] * LANES), larger), _VECTOR([0.0] * LANES)

    return _LANES(value, least), _lowered(formula)


def _product(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Parts:
    ac, bd, ad, bc = (builder.fmul(*two, flags=_FUSED) for two in ((a, c), (b, d), (a, d), (b, c)))
    return builder.fsub(ac, bd, flags=_FUSED), builder.fadd(ad, bc, flags=_FUSED)


def _define(operations: tuple[Any, Any], formula: Callable[..., Parts]) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _LANES if left == right == _LANES else None

    for operation in operations:
        type_callable(operation)(lambda _: typer)
        lower_builtin(operation, _LANES, _LANES)(_lowered(formula))


_define((operator.add, operator.iadd), lambda ir, a, b, c, d: (ir.fadd(a, c), ir.fadd(b, d)))
_define((operator.sub, operator.isub), lambda ir, a, b, c, d: (ir.fsub(a, c), ir.fsub(b, d)))
_define((operator.mul, operator.imul), _product)
