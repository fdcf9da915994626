"""A lab's radios, opened for a program's own waveforms."""

import atexit
import math
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from calibration.record import Calibration
from hil.errors import InputError
from hil.files.document import Document
from hil.lab import Lab
from hil.link.wire import Envelope
from hil.numeric import Complex, Real
from testbed.api.session import Session
from testbed.campaign.plan.library import Overrides, Source, load_lab
from testbed.campaign.plan.schema import Campaign
from testbed.nodes import messages
from testbed.nodes.decode import to_baseband
from testbed.phy.any_waveform import OVERLAP, WaveformBurst
from testbed.phy.sounding import Sounding, SoundingFormat


def open_lab(
    lab: Source, settings: Overrides | None = None, *, calibration: str | Path = "auto"
) -> "OpenLab":
    """Take hold of a lab's radios. Use the result in a `with` block, or `close` it.

    `lab` is a shipped name, a file or a dictionary, and `settings` overrides its dotted keys.
    `calibration` is "auto", "off" or a file, as in a campaign. An earlier lab in this process
    that holds any of these radios is closed.
    """
    spec = load_lab(lab, settings)
    if spec.kind == "ideal":
        raise InputError(f"{spec.name}: has no radios; open a lab such as emulated-pluto")
    wanted = {"antennas": spec.tx.elements, "users": 1, "calibration": calibration}
    return OpenLab(Session(spec, Document.of(wanted, "open_lab").validate(Campaign)))


@dataclass(frozen=True, eq=False)
class SoundedChannel:
    """One receiver's paths from the calibrated array, strongest first and relative to that one."""

    gains: Complex  # (paths, elements), on the scale of what `exchange` returns
    delays_s: Real
    unexplained: float  # the share of the power, noise aside, that no path accounts for

    @property
    def response(self) -> Complex:
        """(elements,), at the carrier. With no late echo, `exchange` gives `response @ samples`."""
        return np.asarray(self.gains.sum(axis=0))


class OpenLab:
    """The transmitter radiates only during a call, however that call ends."""

    def __init__(self, session: Session) -> None:
        self._session = session
        session.connect()
        atexit.register(session.close)
        # A cell that runs again drops its last lab, whose emulator and nodes must not pile up.
        weakref.finalize(self, session.give_way).atexit = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Attenuate the transmitter fully, and let go of the radios."""
        atexit.unregister(self._session.close)
        self._session.close()

    @property
    def settings(self) -> Lab:
        """The lab file, as it was understood."""
        return self._session.lab

    @property
    def elements(self) -> int:
        return self.settings.tx.elements

    @property
    def receivers(self) -> list[str]:
        return [spec.name for spec in self.settings.receivers]

    @property
    def chip_rate_hz(self) -> float:
        """The rate of the samples that `exchange` takes and returns."""
        return self.settings.chip_rate_hz

    def calibrate(self) -> Calibration | None:
        """Measure the elements' errors now, and correct them from here on. None for one element."""
        return self._session.calibrate()

    def sound(self) -> dict[str, SoundedChannel]:
        """Measure the channel from each element to each receiver, in a room that keeps still."""
        layout, session = SoundingFormat.suited(self.elements, OVERLAP, 1, 0, False), self._session
        session.require_room(layout.length, "a sounding")
        soundings = session.broadcast(
            layout.chips,
            power=1.0,
            request=lambda number, n: messages.Sound(session.run, n, session.air, layout, number),
            expected=messages.Sounded,
            read=lambda _, reply: reply.message.sounding,
        )
        return {name: self._channel(sounding) for name, sounding in soundings.items()}

    def exchange(
        self, samples: ArrayLike, *, level_db: float = 0, block: int = 1024
    ) -> dict[str, Complex]:
        """Send (elements, n) samples, and return the n that each receiver heard, by its name.

        Both are at one sample a chip, centred on the carrier. What is returned is aligned in time
        and frequency with what was sent, and scaled so that element 0 has a gain of 1.

        The strongest element is sent at the lab's back-off, or `level_db` below it. Pilots are
        put in after every `block` samples, and taken out again.
        """
        waveform, session = self._checked(samples), self._session
        if not level_db <= 0:
            raise InputError(f"level_db: can only lower the level, found {level_db}")
        if block < 1:
            raise InputError(f"block: should be at least 1, found {block}")
        burst = WaveformBurst(waveform.shape[1], block)
        session.require_room(burst.layout.length, f"samples: a waveform of {burst.samples}")
        peak = float(np.abs(waveform).max()) or 1.0  # first, so that no square can overflow
        size = peak * math.sqrt(np.mean(np.abs(waveform / peak) ** 2, axis=1).max()) or 1.0

        def recover(number: int, reply: Envelope) -> Complex | None:
            heard = reply.message.level.with_samples(reply.payload)
            baseband = to_baseband(heard.samples, heard.sample_rate_hz, heard.lo_hz, session.air)
            return burst.recover(baseband, number)

        heard = session.broadcast(
            lambda number: burst.chips(waveform / size, number),
            power=self.elements,
            request=lambda _, length: messages.Grab(session.run, length),
            expected=messages.Grabbed,
            read=recover,
            level_db=level_db,
        )
        return {name: size * own.astype(complex) for name, own in heard.items()}

    def _checked(self, samples: ArrayLike) -> Complex:
        try:
            waveform = np.atleast_2d(np.asarray(samples, dtype=complex))
        except (TypeError, ValueError) as error:
            raise InputError(f"samples: are not an array of numbers: {error}") from None
        if waveform.ndim != 2 or len(waveform) != self.elements or not waveform.size:
            raise InputError(
                f"samples: {self.settings.name} needs the shape ({self.elements}, n), a row for "
                f"each element, not {np.shape(samples)}"
            )
        if not np.isfinite(waveform).all():
            raise InputError("samples: some are not finite")
        return waveform

    def _channel(self, sounding: Sounding) -> SoundedChannel:
        paths = sounding.as_multipath(cells=1)
        gains = paths.gains / paths.gains[:, 0].sum()
        return SoundedChannel(gains, paths.delays / self.chip_rate_hz, sounding.unexplained)
