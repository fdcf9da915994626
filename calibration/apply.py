"""Applying a calibration: as part of pulse shaping, where it costs nothing more."""

from functools import lru_cache

from calibration.record import Calibration
from hil.dsp.shaping import Shaper
from hil.numeric import Complex, Real


@lru_cache(maxsize=4)
def corrected_shaper(
    calibration: Calibration | None, size: tuple[int, int], chip_rate_hz: float, oversampling: int
) -> Shaper:
    """For signals of `size` (elements, chips). It makes the first elements match element 0."""
    elements, length = size
    if calibration is None:
        return Shaper(length, oversampling)

    def correction(cycles_per_chip: Real) -> Complex:
        errors = calibration.response(cycles_per_chip * chip_rate_hz, oversampling * chip_rate_hz)
        return errors[:1] / errors[:elements]

    return Shaper(length, oversampling, correction)
