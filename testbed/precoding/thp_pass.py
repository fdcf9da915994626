"""The inner loop of THP, on four frames at once. Importing this loads Numba.

The walk jumps about the grid, and each step may need the one before. So the only work that can
go side by side is the same step of several frames. Numba will not vectorise so short a loop,
which leaves that one step to be written in LLVM's vector types. They suit any processor.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic

from hil.jit import kernel
from hil.numeric import Complex, Integers

_LANES = 4
_PARTS = range(2 * _LANES)  # I, Q, I, Q, …


@kernel
def cancel(
    symbols: Complex,
    zeroed: Integers,
    steps: tuple[Integers, Integers, Integers, Complex],
    turns: Complex,
    modulo: tuple[np.floating, np.floating],
    precoded: Complex,
) -> None:
    """x[cell] = fold(x[cell] − coefficient · turns[frame, term] · x[source]), for each step.

    `steps` holds the cells, sources, terms and coefficients; `modulo` the width and its inverse.
    """
    frames, size = symbols.shape
    cells, sources, terms, coefficients = steps
    width, inverse = modulo
    x = np.empty(size * _LANES, dtype=symbols.dtype)
    for first in range(0, frames, _LANES):
        chosen = np.minimum(first + np.arange(_LANES), frames - 1)  # spare lanes repeat the last
        a, b, c, d = symbols[chosen[0]], symbols[chosen[1]], symbols[chosen[2]], symbols[chosen[3]]
        for n in range(size):
            x[4 * n], x[4 * n + 1], x[4 * n + 2], x[4 * n + 3] = a[n], b[n], c[n], d[n]
        for n in zeroed:
            x[4 * n] = x[4 * n + 1] = x[4 * n + 2] = x[4 * n + 3] = 0
        turned = turns[chosen].T.copy()
        for n in range(len(cells)):
            _step(x, cells[n], sources[n], turned, terms[n], coefficients[n], width, inverse)
        a, b = precoded[chosen[0]], precoded[chosen[1]]
        c, d = precoded[chosen[2]], precoded[chosen[3]]
        for n in range(size):
            a[n], b[n], c[n], d[n] = x[4 * n], x[4 * n + 1], x[4 * n + 2], x[4 * n + 3]


@intrinsic  # type: ignore[untyped-decorator]
def _step(
    _: Any, x: Any, cell: Any, source: Any, turns: Any, term: Any, coefficient: Any,
    width: Any, inverse: Any,
) -> Any:  # fmt: skip
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        x, cell, source, turns, term, coefficient, width, inverse = values
        lanes = _Lanes(builder, width.type)

        def row(array: Any, argument: int, index: Any) -> Any:
            data = context.make_array(signature.args[argument])(context, builder, array).data
            return lanes.address(data, index)

        real, imaginary = (lanes.spread(builder.extract_value(coefficient, n)) for n in (0, 1))
        factor = lanes.times(lanes.load(row(turns, 3, term)), real, imaginary)
        crosstalk = lanes.times(lanes.load(row(x, 0, source)), *lanes.split(factor))
        value = builder.fsub(lanes.load(row(x, 0, cell)), crosstalk)
        folded = lanes.fold(value, lanes.spread(width), lanes.spread(inverse))
        builder.store(folded, row(x, 0, cell), align=4)

    return types.void(x, cell, source, turns, term, coefficient, width, inverse), generate


class _Lanes:
    """Emits arithmetic on a vector that holds one complex number from each frame."""

    def __init__(self, builder: Any, real: Any) -> None:
        self._builder, self._vector = builder, ir.VectorType(real, len(_PARTS))

    def address(self, data: Any, row: Any) -> Any:
        rows = self._builder.bitcast(data, self._vector.as_pointer())
        return self._builder.gep(rows, [self._builder.zext(row, ir.IntType(64))])

    def load(self, address: Any) -> Any:
        return self._builder.load(address, align=4)

    def spread(self, scalar: Any) -> Any:
        first = self._builder.insert_element(self._vector(None), scalar, ir.IntType(32)(0))
        return self._pick(first, [0 for _ in _PARTS])

    def split(self, z: Any) -> tuple[Any, Any]:
        """The real and the imaginary parts, each on both halves of its lane."""
        return self._pick(z, [n & ~1 for n in _PARTS]), self._pick(z, [n | 1 for n in _PARTS])

    def times(self, z: Any, real: Any, imaginary: Any) -> Any:
        swapped = self._pick(z, [n ^ 1 for n in _PARTS])
        jz = self._builder.fmul(swapped, self._vector([-1.0, 1.0] * _LANES))
        return self._call("fmuladd", jz, imaginary, self._builder.fmul(z, real))

    def fold(self, z: Any, width: Any, inverse: Any) -> Any:
        half = self._vector([0.5 for _ in _PARTS])
        wraps = self._call("floor", self._call("fmuladd", z, inverse, half))
        return self._call("fmuladd", wraps, self._builder.fneg(width), z)

    def _pick(self, z: Any, parts: list[int]) -> Any:
        return self._builder.shuffle_vector(z, z, ir.VectorType(ir.IntType(32), len(parts))(parts))

    def _call(self, name: str, *arguments: Any) -> Any:
        kind = ir.FunctionType(self._vector, [self._vector] * len(arguments))
        name = f"llvm.{name}.v{len(_PARTS)}{self._vector.element.intrinsic_name}"
        return self._builder.call(
            get_or_insert_function(self._builder.module, kind, name), arguments
        )
