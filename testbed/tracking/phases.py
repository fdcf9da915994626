"""The phases that make a run of reports likeliest, under a model of the channel."""

import math

import numpy as np

from hil.jit import kernel
from hil.numeric import Complex, Real

_FORGETTING = 0.85  # of a record, with each burst


@kernel
def follow(
    gram: Complex,
    streams: int,
    precisions: Real,
    stiffness: float,
    phases: Real,
    records: Real,
    judged: bool,
) -> None:
    """Move each model's phases u on by a burst. If `judged`, add its surprise to its record.

    `gram` ends with the inner products of the last n reports, over `streams` gains of unit power.
    With P a model's precision (n, n), u minimises Σ conj(u_n) P_nm gram_nm u_m. The newest is set
    by the prediction from the others, and then all take one Gauss-Newton step. `phases` is
    (models, 2, at least n): the real parts of u and the imaginary, the newest last.

    With `stiffness`, that times Σ (Δφ_n − their mean)² is added: the phases then wander little
    about a carrier offset, which may be anything.
    """
    size = precisions.shape[1]
    last, first = size - 1, phases.shape[2] - size
    a, b = gram.real[-size:, -size:].copy(), gram.imag[-size:, -size:].copy()
    system, step = np.empty((size, size)), np.empty(size)
    for model, precision in enumerate(precisions):
        x, y, weights = phases[model, 0, first:], phases[model, 1, first:], precision[last]
        match = 0j
        for n in range(last):
            x[n], y[n] = x[n + 1], y[n + 1]
            match -= weights[n] * complex(a[last, n], b[last, n]) * complex(x[n], y[n])
        newest = match / abs(match) if match else 1 + 0j
        x[last], y[last] = newest.real, newest.imag

        wrong = 0.0
        for n in range(size):
            slope = weighted = 0.0
            for m in range(size):
                c, d = x[n] * x[m] + y[n] * y[m], x[n] * y[m] - y[n] * x[m]
                real = a[n, m] * c - b[n, m] * d
                slope += (a[n, m] * d + b[n, m] * c) * precision[n, m]
                weighted += real * weights[m]
                system[n, m] = real * precision[n, m]
            step[n] = -slope
            wrong += weighted * weights[n]
            system[n, n] += 1  # a prior by which no step is much over a radian
        if judged:
            surprise = wrong / weights[last] - (streams - 0.5) * math.log(weights[last])
            records[model] = _FORGETTING * records[model] + surprise

        if stiffness and last:
            turns = (x[1:] + 1j * y[1:]) * (x[:-1] - 1j * y[:-1])
            mean = turns.sum()
            for n in range(last):
                pull = stiffness * (turns[n] * mean.conjugate()).imag / (abs(mean) + 1e-30)
                step[n] += pull
                step[n + 1] -= pull
                system[n, n] += stiffness
                system[n + 1, n + 1] += stiffness
                system[n, n + 1] -= stiffness
                system[n + 1, n] -= stiffness
            for n in (0, last):
                system[n, n] -= stiffness / last
                system[n, last - n] += stiffness / last

        lower = np.linalg.cholesky(system)
        for n in range(size):
            total = step[n]
            for m in range(n):
                total -= lower[n, m] * step[m]
            step[n] = total / lower[n, n]
        for n in range(last, -1, -1):
            angle = step[n] / lower[n, n]
            for m in range(n):
                step[m] -= lower[n, m] * angle
            turned = complex(x[n], y[n]) * complex(2, angle) ** 2 / (4 + angle**2)  # with no sine
            x[n], y[n] = turned.real, turned.imag
