"""What a burst's pilots say of the channel's statistics: its lags, their Dopplers, and the noise.

Once a block, the pilot shows each lag's gain z[n]. That is modelled as a process with a flat
Doppler spectrum, plus white noise:

    E[z zᴴ] = W(ρ·R + I),    R[n, m] = sinc(width·(n − m))·exp(j2π·centre·(n − m))

and W, ρ, the centre and the width are fitted by maximum likelihood. Data that spills into the
guard is white too. So the receiver needs to be told nothing, not even where the channel begins.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hil.numeric import Complex, Flags, Real, turn

WIDEST_BAND = 0.85  # cycles a block; a band that fills them all looks like noise

_RATIOS = 4.0 ** np.arange(-1.5, 10)  # the values of ρ that are tried
_LONGEST_RUN = 32  # blocks that are taken together
_EVIDENCE = 6.0  # in log-likelihood: for a lag to exist, and twice that for a band of its own
_CLEAN = 0.3  # the most of a lag's noise that may be the user's own data, if it is to be measured


@dataclass(frozen=True, eq=False)
class Survey:
    """Each array has an entry for each lag. Frequencies are in cycles a block."""

    centres: Real
    widths: Real
    ratios: Real  # ρ; 0 where there is no path
    noises: Real  # W

    @classmethod
    def of(cls, responses: Complex) -> "Survey":
        """From `Framing.responses`: (frames, lags, N)."""
        _, lags, blocks = responses.shape
        size = blocks // -(-blocks // _LONGEST_RUN)
        runs = responses[..., : blocks // size * size].swapaxes(0, 1).reshape(lags, -1, size)
        runs, count = runs.astype(complex), runs[0].size
        covariances = runs.mT @ runs.conj() / count
        powers = np.trace(covariances, axis1=1, axis2=2).real + 1e-30
        models, lag = _models(size), np.arange(lags)
        fitted = np.maximum(models.fitted_noises(covariances), 1e-9 * powers[:, None])
        fitted = fitted.reshape(len(models.widths), len(_RATIOS), lags, -1)
        costs = fitted * models.volumes[..., None, None]
        # (lags, bands): the log-likelihood that each band gains over noise alone.
        gains = count * np.log(powers[:, None] / costs.min(axis=1).swapaxes(0, 1).reshape(lags, -1))
        common = int(gains.clip(0).sum(axis=0).argmax())
        own = gains.max(axis=1) > gains[:, common].clip(0) + 2 * _EVIDENCE
        bands = np.where(own, gains.argmax(axis=1), common)
        found = gains[lag, bands] > _EVIDENCE
        width, centre = np.divmod(bands, len(models.centres))
        ratio = costs[width, :, lag, centre].argmin(axis=1)
        if not found.any():  # a receiver needs something to work with
            found[powers.argmax()] = True
        # Pilots cannot tell Dopplers a cycle a block apart, so take those nearest the common one.
        middle = models.centres[common % len(models.centres)]
        return cls(
            centres=middle + (models.centres[centre] - middle + 0.5) % 1 - 0.5,
            widths=models.widths[width],
            ratios=np.where(found, _RATIOS[ratio], 0),
            noises=np.where(found, fitted[width, ratio, lag, centre], powers),
        )

    @property
    def occupied(self) -> Flags:
        return self.ratios > 0

    def noise(self, powers: Real, pilot_energy: float) -> tuple[float, Flags]:
        """The noise and interference in a data chip, and the lags that the user's data spares.

        `powers` are what arrives of the data at each lag. Interference is measured by the other
        users' pilots, which are stronger than their data and fall on a few lags only.
        """
        lags = np.arange(len(powers))
        spilt = (np.abs(lags - lags[:, None]) > len(lags) // 2) @ powers
        levels = self.noises * pilot_energy
        clean = spilt / levels <= max(_CLEAN, (spilt / levels).min())
        levels = np.maximum(levels - spilt, (1 - _CLEAN) * levels)[clean]
        floor = float(np.median(levels))
        return floor + float((levels - floor).sum()) / max(pilot_energy, len(levels)), clean


class _Models:
    """All that can be worked out beforehand, for runs of `size` blocks."""

    def __init__(self, size: int) -> None:
        narrow = np.array([0, 0.25, 0.5, 1, 1.5]) / size
        wide = np.geomspace(2 / size, WIDEST_BAND, 9 if size > 2 else 0)
        self.widths = np.concatenate([narrow[narrow < WIDEST_BAND], wide])
        self.centres = np.fft.fftfreq(4 * size)
        apart = np.subtract.outer(np.arange(size), np.arange(size))
        values, vectors = np.linalg.eigh(np.sinc(np.multiply.outer(self.widths, apart)))
        scaled = 1 + _RATIOS[:, None] * values.clip(0)[:, None]
        self.volumes = np.exp(np.log(scaled).mean(axis=2))  # det(ρR + I)^(1/size)
        inverses = (vectors[:, None] / scaled[:, :, None]) @ vectors[:, None].mT
        self._diagonals = _diagonals(inverses.reshape(-1, size, size)).swapaxes(0, 1).copy()
        turns = turn(-np.outer(np.arange(size), self.centres))
        turns[1:] *= 2  # the diagonals above count as well
        self._turns = np.stack([turns.real, -turns.imag], axis=1).reshape(2 * size, -1)

    def fitted_noises(self, covariances: Complex) -> Real:
        """tr((ρR + I)⁻¹Q), the likeliest W, as (widths × ratios, lags, centres).

        Moving the centre turns each diagonal of R, so all centres come from one sum along each.
        """
        measured = np.ascontiguousarray(_diagonals(covariances).transpose(1, 2, 0))
        sums = (self._diagonals @ measured.view(float)).view(complex)
        parts = np.ascontiguousarray(sums.transpose(1, 2, 0)).view(float)
        noises = parts.reshape(-1, parts.shape[2]) @ self._turns
        return np.asarray(noises).reshape(*parts.shape[:2], -1)


_models = lru_cache(maxsize=4)(_Models)


def _diagonals(matrices: np.ndarray) -> np.ndarray:
    """[..., d, n] = matrices[..., n + d, n], or 0 beyond the edge."""
    index = np.arange(size := matrices.shape[-1])
    rows = index[:, None] + index
    return np.asarray(matrices[..., rows % size, index] * (rows < size))
