"""Channels as tapped delay lines, whose cost does not depend on how many rays made them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse

from hil.jit import kernel
from hil.numeric import Complex, Integers, Real


@dataclass(frozen=True, eq=False)
class TappedLine:
    """A linear map between streams of chips on a ring, with gains that change from chip to chip.

        y_o[n] = Σ_t gains[t, n] · x_i[(n − lag) mod length]     over the routes t = (o, i, lag)

    As a matrix, each route is one diagonal of one block.
    """

    outputs: int
    inputs: int
    routes: Integers  # (taps, 3)
    gains: Complex  # (taps, length), in double precision

    @classmethod
    def of(cls, taps: Sequence[tuple[Integers, Complex]]) -> Self:
        """From each output's lags, and its gains as (lags, inputs, length)."""
        routes, kept = [], []
        for output, (lags, gains) in enumerate(taps):
            lag, source = np.nonzero(gains.any(axis=2))
            routes.append(np.stack([np.full(len(lag), output), source, lags[lag]], axis=1))
            kept.append(gains[lag, source])
        return cls(len(taps), taps[0][1].shape[1], np.concatenate(routes), np.concatenate(kept))

    @property
    def length(self) -> int:
        return int(self.gains.shape[1])

    def __call__(self, chips: Complex) -> Complex:
        """(frames, inputs, length) to (frames, outputs, length), in the precision of `chips`."""
        # The kernel reads pairs of parts, and would run past the end of a real array.
        chips = np.ascontiguousarray(chips, np.result_type(chips, np.complex64))
        real = chips.real.dtype
        if real not in self._planes:
            self._planes[real] = np.stack([self.gains.real, self.gains.imag], axis=1, dtype=real)
        output = np.empty((len(chips), self.outputs, self.length), dtype=chips.dtype)
        _filter(self.routes, self._planes[real], chips.view(real), output.view(real))
        return output

    @cached_property
    def _planes(self) -> dict[np.dtype, Real]:
        return {}

    def matrix(self) -> scipy.sparse.csr_array:
        """From chips numbered (input, chip) to chips numbered (output, chip)."""
        output, source, lag = self.routes.T.astype(np.int32)[:, :, None]
        length, chips = self.length, np.arange(self.length, dtype=np.int32)
        rows, columns = output * length + chips, source * length + (chips - lag) % length
        shape = self.outputs * length, self.inputs * length
        return scipy.sparse.csr_array((self.gains.ravel(), (rows.ravel(), columns.ravel())), shape)

    def block(self, outputs: Sequence[int], inputs: Sequence[int]) -> Self:
        """The map between these streams alone, numbered in the order given."""
        new_output, new_input = np.full(self.outputs, -1), np.full(self.inputs, -1)
        new_output[list(outputs)], new_input[list(inputs)] = range(len(outputs)), range(len(inputs))
        output, source, lag = self.routes.T
        routes = np.stack([new_output[output], new_input[source], lag], axis=1)
        kept = (routes[:, :2] >= 0).all(axis=1)
        return type(self)(len(outputs), len(inputs), routes[kept], self.gains[kept])

    def adjoint(self) -> Self:
        """The conjugate transpose."""
        routes = np.ascontiguousarray(self.routes[:, [1, 0, 2]] * (1, 1, -1))
        gains = np.empty_like(self.gains)
        _reflect(self.gains, self.routes[:, 2] % self.length, gains)
        return type(self)(self.inputs, self.outputs, routes, gains)

    @property
    def powers(self) -> Real:
        """At each output, for inputs of unit power: the mean diagonal of H·Hᴴ."""
        each = np.vecdot(self.gains, self.gains).real / self.length
        return np.bincount(self.routes[:, 0], each, self.outputs).astype(float)


@kernel
def _filter(routes: Integers, planes: Real, inputs: Real, output: Real) -> None:
    """I and Q are taken apart a piece at a time, which leaves plain multiply-adds in cache."""
    length, piece = planes.shape[2], 512
    latest, earliest, used = 0, 0, np.zeros(inputs.shape[1], dtype=np.bool_)
    for route in routes:
        used[route[1]] = True
        latest, earliest = max(latest, route[2]), min(earliest, route[2])
    x = np.empty((inputs.shape[1], 2, piece + latest - earliest), dtype=inputs.dtype)
    y = np.empty((output.shape[1], 2, piece + 8), dtype=inputs.dtype)
    for start in range(0, length, piece):
        size = min(piece, length - start)
        for frame in range(len(inputs)):
            for stream in range(len(x)):
                done, wanted = 0, size + latest - earliest if used[stream] else 0
                while done < wanted:
                    first = (start - latest + done) % length
                    count = min(wanted - done, length - first)
                    source = inputs[frame, stream, 2 * first :]
                    real, imag = x[stream, 0, done:], x[stream, 1, done:]
                    for n in range(count):
                        real[n], imag[n] = source[2 * n], source[2 * n + 1]
                    done += count
            y[:] = 0
            for tap in range(len(routes)):
                to, fed = np.uint64(routes[tap, 0]), np.uint64(routes[tap, 1])
                offset, now = np.uint64(latest - routes[tap, 2]), np.uint64(start)
                for chip in range(np.uint64(size)):
                    a, b = planes[tap, 0, now + chip], planes[tap, 1, now + chip]
                    i, q = x[fed, 0, offset + chip], x[fed, 1, offset + chip]
                    y[to, 0, chip] += a * i - b * q
                    y[to, 1, chip] += a * q + b * i
            for stream in range(len(y)):
                parts = output[frame, stream, 2 * start :]
                for n in range(size):
                    parts[2 * n], parts[2 * n + 1] = y[stream, 0, n], y[stream, 1, n]


@kernel
def _reflect(gains: Complex, lags: Integers, reflected: Complex) -> None:
    length = gains.shape[1]
    for tap, lag in enumerate(lags):
        for to, start, size in ((0, lag, length - lag), (length - lag, 0, lag)):
            y, x = reflected[tap, to:], gains[tap, start:]
            for n in range(size):
                y[n] = x[n].conjugate()
