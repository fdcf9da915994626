"""The response from some transmitters' DACs, over the paths, to one receiver's ADC."""

import numpy as np

from hil.emulator.moment import Emitter, Moment
from hil.emulator.scattering import Scattering
from hil.numeric import Complex, Real

_MOST_KEPT = 64  # sets of frequencies; a stream comes back to the same few


class Route:
    """From emitters that have one clock, LO and filter."""

    def __init__(self, moment: Moment, group: list[Emitter]) -> None:
        self.moment, self.group = moment, group
        self.tx, rx = group[0].front, moment.receiver
        self.offset_hz = self.tx.lo_hz * self.tx.flaws.clock - rx.lo_hz * rx.flaws.clock
        if "longest" not in moment.cache:
            moment.cache["longest"] = max(path.delay_s for path in moment.paths)
        self.longest_path_s: float = moment.cache["longest"]
        self._elements = [element for emitter in group for element in emitter.elements]
        gains = np.concatenate([emitter.gains for emitter in group])
        self._gains = (gains * moment.errors.gains[self._elements]).astype(np.complex64)

    @property
    def tones(self) -> dict[float, Complex]:
        """hertz -> amplitude on each element."""
        return {
            hertz: np.concatenate([own.tones.get(hertz, 0 * own.gains) for own in self.group])
            for hertz in dict.fromkeys(hertz for own in self.group for hertz in own.tones)
        }

    def stride(self, bin_hz: float) -> int:
        """The bins over which the response may be interpolated, with an error below −70 dB."""
        rate = min(self.tx.sample_rate_hz, self.moment.receiver.sample_rate_hz)
        in_the_radios_s = (4 + np.abs(self.moment.errors.delay_samples).max()) / rate
        return max(1, int(0.007 / ((self.longest_path_s + in_the_radios_s) * bin_hz)))

    def transfer(
        self, first_hz: float, step_hz: float, count: int, span_s: tuple[float, float]
    ) -> tuple[Real, Complex]:
        """Doppler shifts and their responses (shifts, elements, frequencies from the LO).

        `span_s` holds the times at which the shifts will be applied.
        """
        kept, delays = self.moment.cache, self.moment.errors.delay_samples
        key = first_hz, step_hz, count, *self._elements, delays.tobytes()
        if key not in kept:
            if len(kept) >= _MOST_KEPT:
                kept.clear()
            kept[key] = self._lasting(first_hz + step_hz * np.arange(count))
        radios, scattering = kept[key]
        shifts, responses = scattering.by_doppler(*span_s)
        responses *= radios * self._gains[:, None]
        return shifts, responses

    def _lasting(self, hertz: Real) -> tuple[Complex, Scattering]:
        """The radios' response without the elements' gains, which drift; and the paths'."""
        moment, tx = self.moment, self.tx
        radios = moment.errors.shape(hertz / tx.sample_rate_hz, self._elements)
        radios *= tx.response(hertz) * moment.receiver.response(hertz + self.offset_hz)
        from_carrier = hertz + tx.lo_hz - moment.carrier_hz
        return radios.astype(np.complex64), Scattering(moment.paths, self._elements, from_carrier)
