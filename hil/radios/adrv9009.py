"""ADRV9009, ZU11EG and FMComms8."""

import time
from dataclasses import replace

from hil.errors import SetupError
from hil.lab.schema import ReceiverSpec
from hil.radios.driver import RATE_TOLERANCE_HZ, Direction, Radio
from hil.radios.protocol import Readback, Tuning

_SLOW_OPERATION_S = 30
_LO_SETTLING_S = 0.03
_CALIBRATIONS = ("tx_qec", "tx_lol", "rx_qec", "rx_phase_correction")


class Adrv9009(Radio):
    def tune_receiver(self, tuning: Tuning, port: int) -> Readback:
        """A receiver that states neither a rate nor a profile keeps the rate that it has."""
        spec = self.spec
        if isinstance(spec, ReceiverSpec) and not (spec.sample_rate_hz or spec.profile):
            found_hz = self.io.read(self.board.chips[0], "in_voltage0", "sampling_frequency")
            tuning = replace(tuning, sample_rate_hz=max(tuning.sample_rate_hz, found_hz))
        return super().tune_receiver(tuning, port)

    def _lo_channel(self, direction: Direction) -> str:
        return "out_altvoltage0"  # one LO serves both directions

    def _tune(self, tuning: Tuning, direction: Direction) -> None:
        channel = f"{direction}_voltage0"
        found = self.io.read(self.board.chips[0], channel, "sampling_frequency")
        reloaded = abs(found - tuning.sample_rate_hz) > RATE_TOLERANCE_HZ
        if reloaded:
            self._load_profile(found, tuning.sample_rate_hz)
        for chip in self.board.chips:
            self.io.expect(
                chip, channel, "sampling_frequency", tuning.sample_rate_hz, RATE_TOLERANCE_HZ
            )
        if self._set_lo(tuning.lo_hz, direction) or reloaded:
            time.sleep(_LO_SETTLING_S)
            self._run_calibrations()
        for port in range(self.board.channels):  # a board boots with this off
            self.io.ensure(*self._port(port, direction), "quadrature_tracking_en", 1, 0)

    def _load_profile(self, found_hz: float, wanted_hz: float) -> None:
        profile = self.spec.profile
        if profile is None or not profile.is_file():
            remedy = f"name one under `profile`, or set sample_rate_hz to {found_hz / 1e6:g} MS/s"
            if profile:
                remedy = f"{profile} does not exist"
            raise SetupError(
                f"{self.spec.name}: runs at {found_hz / 1e6:g} MS/s, and only a profile can "
                f"change that to {wanted_hz / 1e6:g}; {remedy}"
            )
        with self.io.patient(_SLOW_OPERATION_S), self.io.doing(f"load {profile}"):
            self.io.device.profile = str(profile)
            if len(self.board.chips) > 1:
                self.io.device.mcs_chips()
        if self._owns_transmitter:
            # A profile restarts the chips and the converter cores with their default levels.
            self._zero_dds()
            self._attenuate()

    def _run_calibrations(self) -> None:
        """The chip's own quadrature, leakage and phase calibrations hold for one LO only."""
        with self.io.patient(_SLOW_OPERATION_S):
            for chip in self.board.chips:
                for name in _CALIBRATIONS:
                    self.io.ensure(chip, "", f"calibrate_{name}_en", 1, 0)
                self.io.write(chip, "", "calibrate", 1)
