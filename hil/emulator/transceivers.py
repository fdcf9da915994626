"""The state of a board's transceiver chips: what is switched on, calibrated and synchronised."""

import numpy as np

from hil.emulator.context import Context, Device
from hil.emulator.impairments import Flaws
from hil.radios.boards import Board

DIGITAL_LOOPBACK = "1"

_ACTIVE = {"out": ("fdd", "tx", "radio_on"), "in": ("fdd", "rx", "radio_on")}
_INTERFACE_DELAYS = 0x006, 0x007  # registers that each chip tunes for itself as it boots
_SYNC_STEPS = [(chip, step) for step in range(6) for chip in (1, 0)]


class Transceivers:
    def __init__(
        self, context: Context, board: Board, flaws: Flaws, rng: np.random.Generator
    ) -> None:
        self._chips = [context.device(name) for name in board.chips]
        self._board, self._flaws, self._rng = board, flaws, rng
        self.registers = [
            dict.fromkeys(_INTERFACE_DELAYS, 0x0B + index) for index in range(len(self._chips))
        ]
        self._second_chip_late = 0.0  # samples
        self._sync_steps: list[tuple[int, int]] = []
        self._note_settings()

    def is_on(self, port: int, direction: str) -> bool:
        """Whether this port is connected to its antenna."""
        chip = self._chips[port // 2]
        own_lo = direction == "out" and self._board.family == "ad936x"
        switches = f"out_altvoltage{int(own_lo)}", f"{direction}_voltage{port % 2}"
        # Digital loopback bypasses both radios. The other kind feeds the DAC from the ADC.
        looped = self.loopback(port)
        return (
            chip.get("", "ensm_mode") in _ACTIVE[direction]
            and not any(_setting(chip, scope, "powerdown") == "1" for scope in switches)
            and (looped == "0" or (direction == "in" and looped != DIGITAL_LOOPBACK))
        )

    def loopback(self, port: int) -> str:
        value = _setting(self._chips[port // 2], "debug", "loopback")
        return value if value in (DIGITAL_LOOPBACK, "2") else "0"

    def lag_samples(self, port: int) -> float:
        """How much later than the first chip's this port's samples leave."""
        return self._second_chip_late if port >= 2 else 0.0

    def retuned(self, chip: int) -> None:
        flaws = self._flaws
        if self._board.family == "adrv9009":
            flaws.uncalibrated_chips.add(chip)
            flaws.leaky_chips.add(chip)
            return
        if _setting(self._chips[chip], "", "calib_mode") in ("auto", ""):
            flaws.uncalibrated_chips.discard(chip)
        else:
            flaws.uncalibrated_chips.add(chip)
        if len(self._chips) > 1:
            self._second_chip_late, self._sync_steps = self._rng.uniform(0.25, 1), []

    def written(self, chip: int, name: str, text: str) -> None:
        """What follows from a write that the chip has accepted."""
        device = self._chips[chip]
        if name == "calibrate" and float(text) and device.number("", "calibrate_tx_lol_en"):
            self._flaws.leaky_chips.discard(chip)
        elif name == "multichip_sync":
            self._synchronise(chip, int(text))
        self._note_settings()

    def _synchronise(self, chip: int, step: int) -> None:
        resting = all(device.get("", "ensm_mode") == "alert" for device in self._chips)
        self._sync_steps = [*self._sync_steps, (chip, step)][-len(_SYNC_STEPS) :] if resting else []
        if self._sync_steps == _SYNC_STEPS and self.registers[0] == self.registers[1]:
            self._second_chip_late = 0.0

    def _note_settings(self) -> None:
        if xo_correction := _setting(self._chips[0], "", "xo_correction"):
            self._flaws.xo_correction_hz = float(xo_correction)
        for port in range(self._board.channels):
            for row, direction in enumerate(("out", "in")):
                chip, scope = self._chips[port // 2], f"{direction}_voltage{port % 2}"
                tracking = _setting(chip, scope, "quadrature_tracking_en")
                self._flaws.untracked[row, port] = tracking == "0"


def _setting(chip: Device, scope: str, name: str) -> str:
    """Empty if this kind of chip has no such attribute."""
    return chip.attributes.get(scope, {}).get(name, "")
