"""Pluto, AD9361 boards and FMComms5."""

from hil.radios.driver import RATE_TOLERANCE_HZ, Direction, Radio
from hil.radios.protocol import Tuning


class Ad936x(Radio):
    def _lo_channel(self, direction: Direction) -> str:
        return "out_altvoltage1" if direction == "out" else "out_altvoltage0"

    def _tune(self, tuning: Tuning, direction: Direction) -> None:
        io, chips, channel = self.io, self.board.chips, f"{direction}_voltage0"
        rate = round(tuning.sample_rate_hz)
        found = [io.read(chip, channel, "sampling_frequency") for chip in chips]
        if any(abs(value - rate) > RATE_TOLERANCE_HZ for value in found):
            with io.doing(f"set the sample rate to {rate}"):
                io.device.sample_rate = rate  # also loads a FIR to suit, on every chip
        # Wide open, so that the analogue filter adds no tilt: the FIR does the selecting.
        bandwidth = round(min(2 * rate, self.board.bandwidth_hz))
        for chip in chips:
            io.expect(chip, channel, "sampling_frequency", rate, RATE_TOLERANCE_HZ)
            if io.read(chip, channel, "rf_bandwidth") != bandwidth:
                io.write(chip, channel, "rf_bandwidth", bandwidth)
        # Another program may have left the FPGA's own divide-by-8 filter on.
        core = self.board.tx_device if direction == "out" else self.board.rx_device
        chip_rate = io.read(chips[0], channel, "sampling_frequency")
        io.ensure(core, channel, "sampling_frequency", chip_rate, RATE_TOLERANCE_HZ)
        self._set_lo(tuning.lo_hz, direction)
