"""What a board does when an attribute is written: ranges, steps, errnos and side effects."""

import errno
import math
import re
from collections.abc import Callable

from hil.emulator.commands import refusal
from hil.emulator.context import Context, Device
from hil.radios.boards import Board

_LO_STEP_HZ = 2.384  # the synthesiser's resolution, so an LO reads back a little off
_LOWEST_RATE_WITHOUT_FIR = 2_083_333
_NUMBERS = {"scale", "frequency", "phase", "raw", "sampling_frequency", "enable", "polarity"}
_NUMBERS |= {"on_raw", "off_raw", "burst_count", "frame_length_ms", "sync_external"}
_NUMBERS |= {"powerdown", "loopback", "quadrature_tracking_en"}


class Attributes:
    """Writes to one board. `retuned(chip)` and `calibrated(chip)` report what they set off."""

    def __init__(
        self,
        context: Context,
        board: Board,
        retuned: Callable[[int], None],
        calibrated: Callable[[int], None],
    ) -> None:
        self._context, self._board = context, board
        self._retuned, self._calibrated = retuned, calibrated

    def write(self, device: Device, scope: str, name: str, text: str) -> None:
        device.get(scope, name)
        if (
            name.endswith(("_available", "_path_rates"))
            or name in ("label", "state")
            or scope == "in_temp0"
        ):
            raise refusal(errno.EACCES)
        if device.name in self._board.chips and (rule := getattr(self, f"_set_{name}", None)):
            rule(device, scope, text)
            return
        if name in _NUMBERS:
            _number(text, 0, 1 if name == "scale" else 1e10)
        device.attributes[scope][name] = text

    def _chip(self, device: Device) -> int:
        return self._board.chips.index(device.name)

    def _set_frequency(self, device: Device, scope: str, text: str) -> None:
        hertz = _number(text, *self._board.lo_hz, whole=True)
        device.attributes[scope]["frequency"] = str(round(round(hertz / _LO_STEP_HZ) * _LO_STEP_HZ))
        if self._board.family == "adrv9009" or scope == "out_altvoltage1":
            self._retuned(self._chip(device))

    def _set_sampling_frequency(self, device: Device, _scope: str, text: str) -> None:
        if self._board.profile_rates_hz:
            raise refusal()
        low, high = self._board.sample_rate_hz
        if not device.number("in_out", "voltage_filter_fir_en"):
            low = _LOWEST_RATE_WITHOUT_FIR
        rate = _number(text, low, high, whole=True)
        self._share(device, "", "sampling_frequency", f"{rate:.0f}")
        self._retuned(self._chip(device))

    def _set_rf_bandwidth(self, device: Device, scope: str, text: str) -> None:
        if self._board.profile_rates_hz:
            raise refusal()
        hertz = min(max(_number(text, 0, math.inf), 200e3), self._board.bandwidth_hz)  # silently
        self._share(device, scope.partition("_")[0], "rf_bandwidth", f"{hertz:.0f}")

    def _set_hardwaregain(self, device: Device, scope: str, text: str) -> None:
        board = self._board
        if scope.startswith("out"):
            step, gain = board.tx_gain_step_db, _number(text, board.min_tx_gain_db, 0)
        elif device.get(scope, "gain_control_mode") != "manual":
            raise refusal(errno.EOPNOTSUPP)
        else:
            step = 0.5 if board.family == "adrv9009" else 1
            lo_hz = device.number("out_altvoltage0", "frequency")
            gain = _number(text, *board.rx_gain_range_db(lo_hz))
        device.attributes[scope]["hardwaregain"] = f"{round(gain / step) * step:.6f} dB"

    def _set_gain_control_mode(self, device: Device, scope: str, text: str) -> None:
        if text not in device.get(scope, "gain_control_mode_available").split():
            raise refusal()
        device.attributes[scope]["gain_control_mode"] = text

    def _set_ensm_mode(self, device: Device, _scope: str, text: str) -> None:
        if text not in device.get("", "ensm_mode_available").split():
            raise refusal()
        device.attributes[""]["ensm_mode"] = text

    def _set_calib_mode(self, device: Device, _scope: str, text: str) -> None:
        if text not in device.get("", "calib_mode_available").split():
            raise refusal()
        if text == "tx_quad":
            self._calibrated(self._chip(device))
        elif text.startswith(("auto", "manual")):  # the others run once, and leave the mode
            device.attributes[""]["calib_mode"] = text

    def _set_xo_correction(self, device: Device, _scope: str, text: str) -> None:
        low, _, high = map(float, device.get("", "xo_correction_available").strip("[]").split())
        hertz = _number(text, low, high, whole=True)
        if hertz != device.number("", "xo_correction"):
            device.attributes[""]["xo_correction"] = f"{hertz:.0f}"
            self._retuned(self._chip(device))  # every synthesiser is set again

    def _set_multichip_sync(self, _device: Device, _scope: str, text: str) -> None:
        _number(text, 0, 5 if self._board.family == "ad936x" else 11, whole=True)

    def _set_voltage_filter_fir_en(self, device: Device, scope: str, text: str) -> None:
        enabled = _number(text, 0, 1, whole=True)
        rate = device.number("in_voltage0", "sampling_frequency")
        if not enabled and rate < _LOWEST_RATE_WITHOUT_FIR:
            raise refusal()
        device.attributes[scope]["voltage_filter_fir_en"] = f"{enabled:.0f}"

    def _set_filter_fir_config(self, device: Device, _scope: str, text: str) -> None:
        taps = len(re.findall(r"^-?\d+,-?\d+$", text, re.MULTILINE))
        if not 0 < taps <= 128:
            raise refusal()
        device.attributes[""]["filter_fir_config"] = f"FIR Rx: {taps},4 Tx: {taps},4"

    def _set_profile_config(self, device: Device, _scope: str, text: str) -> None:
        rates = {}
        for direction, pattern in (
            ("in", r"<rxOutputRate_kHz=(\d+)>"),
            ("out", r"<txInputRate_kHz=(\d+)>"),
        ):
            found = re.search(pattern, text)
            if not found or 1e3 * int(found[1]) not in self._board.profile_rates_hz:
                raise refusal()
            rates[direction] = 1000 * int(found[1])
        for direction, rate in rates.items():
            self._share(device, direction, "sampling_frequency", str(rate))
            self._share(device, direction, "rf_bandwidth", str(round(rate / 1.2288)))
        self._share(device, "out", "hardwaregain", "-10.000000 dB")  # the chip starts afresh
        self._retuned(self._chip(device))

    def _set_calibrate(self, device: Device, _scope: str, text: str) -> None:
        switches = [device.number("", f"calibrate_{side}_qec_en") for side in ("tx", "rx")]
        if _number(text, 0, 1) and all(switches):
            self._calibrated(self._chip(device))

    def _share(self, chip: Device, direction: str, name: str, value: str) -> None:
        """Some attributes are one setting for all channels, and for the converter cores too."""
        cores = [self._context.device(n) for n in (self._board.tx_device, self._board.rx_device)]
        for device in (chip, *cores):
            for scope, values in device.attributes.items():
                if scope.startswith(direction) and name in values:
                    values[name] = value


def _number(text: str, low: float, high: float, *, whole: bool = False) -> float:
    try:
        value = int(text) if whole else float(text.removesuffix(" dB"))
    except ValueError:
        raise refusal() from None
    if not low <= value <= high:
        raise refusal()
    return value
