"""A waveform, an estimator and a detector of your own. own-receiver.yaml runs them."""

import numpy as np
import scipy.sparse.linalg

from hil.numeric import Complex, mean_power
from testbed import Detection, Detector, Estimate, Estimator, Framing, Observation, Taps, Waveform


class Ocdm(Waveform):
    """Orthogonal chirps in each block. Symbols and chips are both (..., N, M)."""

    def modulate(self, symbols: Complex) -> Complex:
        return np.fft.ifft(np.fft.fft(symbols) * self._chirp(symbols))

    def demodulate(self, chips: Complex) -> Complex:
        return np.fft.ifft(np.fft.fft(chips) * self._chirp(chips).conj())

    def _chirp(self, like: Complex) -> Complex:
        size = like.shape[-1]
        return np.exp(1j * np.pi * np.arange(size) ** 2 / size)


class Hold(Estimator):
    """Takes each lag's gain at a pilot to hold for the whole block around it."""

    def estimate(self, chips: Complex, framing: Framing, user: int) -> Estimate:
        responses = framing.responses(chips, user)  # (frames, lags, N); lag 0 is in the middle
        lags = responses.shape[1]
        floor = min(mean_power(responses[:, lag]) for lag in range(lags))
        # Lags from −1 to the guard's end, less one: earlier ones hold the data's echoes.
        gains = np.repeat(responses[:, lags // 2 - 1 : -1], framing.grid.delay_bins, axis=2)
        return Estimate(Taps(gains, first_lag=-1), noise_power=2 * lags * floor)


class Lsqr(Detector):
    """Ten steps of damped least squares on the sparse channel matrix."""

    def detect(self, seen: Observation) -> Detection:
        damping = np.sqrt(seen.noise_power)
        chips = np.array([
            scipy.sparse.linalg.lsqr(seen.taps.matrix(frame), heard, damping, iter_lim=10)[0]
            for frame, heard in enumerate(seen.chips)
        ])  # fmt: skip
        framing = seen.framing
        blocks = chips.reshape(-1, *framing.grid.shape)[..., : framing.columns]
        symbols = framing.waveform.demodulate(blocks)
        gain = min(mean_power(symbols), 0.99)  # of an MMSE estimate, it is also the bias
        return Detection(symbols / gain, np.array(1 / gain - 1))
