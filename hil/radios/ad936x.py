"""Boards with AD936x chips: the Pluto, its clones, and the evaluation boards."""

import time

from hil.radios.driver import RATE_TOLERANCE_HZ, Direction, Radio
from hil.radios.protocol import Tuning

_INTERFACE_DELAYS = 0x006, 0x007  # registers
_SYNC_STEPS = 6


class Ad936x(Radio):
    def _lo_channel(self, direction: Direction) -> str:
        return "out_altvoltage1" if direction == "out" else "out_altvoltage0"

    def _tune(self, tuning: Tuning, direction: Direction) -> None:
        io, chips, channel = self.io, self.board.chips, f"{direction}_voltage0"
        rate = round(tuning.sample_rate_hz)
        found = [io.read(chip, channel, "sampling_frequency") for chip in chips]
        new_rate = any(abs(value - rate) > RATE_TOLERANCE_HZ for value in found)
        if not new_rate and not all(io.read(c, "in_out", "voltage_filter_fir_en") for c in chips):
            new_rate = True
            self.repairs.append("the FIR filter was off")
        if new_rate:
            with io.doing(f"set the sample rate to {rate}"):
                io.device.sample_rate = rate  # also loads a FIR to suit, on every chip
        # Wide open, so that the analogue filter adds no tilt: the FIR does the selecting.
        bandwidth = round(min(2 * rate, self.board.bandwidth_hz))
        for chip in chips:
            io.expect(chip, channel, "sampling_frequency", rate, RATE_TOLERANCE_HZ)
            if io.read(chip, channel, "rf_bandwidth") != bandwidth:
                io.write(chip, channel, "rf_bandwidth", bandwidth)
        if (self._set_lo(tuning.lo_hz, direction) or new_rate) and len(chips) > 1:
            self._synchronise_chips()

    def _synchronise_chips(self) -> None:
        """Line up the chips' sample clocks. pyadi-iio does so only if libad9361 is installed."""
        io, chips = self.io, self.board.chips
        first, *others = chips
        for chip in others:
            for register in _INTERFACE_DELAYS:
                io.copy_register(register, first, chip)
        group = "" if io.has(first, "", "multichip_sync") else "debug"  # in older kernels
        modes = {chip: io.text(chip, "", "ensm_mode") for chip in chips}
        for chip in chips:
            io.write(chip, "", "ensm_mode", "alert")
        for step in range(_SYNC_STEPS):
            for chip in (*others, first):  # the first chip drives the sync line
                io.write(chip, group, "multichip_sync", step)
            time.sleep(0.001)
        for chip, mode in modes.items():
            io.write(chip, "", "ensm_mode", mode)
