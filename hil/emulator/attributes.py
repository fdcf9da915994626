"""What a board does when an attribute is written: ranges, steps, errnos and side effects."""

import errno
import math
import re
from collections.abc import Callable
from contextlib import suppress

from hil.emulator.commands import refusal
from hil.emulator.context import Context, Device
from hil.radios.boards import Board

_LO_STEP_HZ = 2.384  # the synthesiser's resolution, so an LO reads back a little off
_LOWEST_RATE_WITHOUT_FIR = 2_083_333
_HIGHEST_RATE_WITH_LONG_FIR = 30_720_000  # one that decimates by 4
_AD9363_HIGHEST_LO_HZ, _AD9363_BANDWIDTH_HZ, _AD9361_BANDWIDTH_HZ = 3.8e9, 20e6, 40e6
_FPGA_DIVISOR = 8
_NUMBERS = {"scale", "frequency", "phase", "raw", "sampling_frequency", "enable", "polarity"}
_NUMBERS |= {"on_raw", "off_raw", "burst_count", "frame_length_ms", "sync_external"}
_NUMBERS |= {"frame_length_raw", "startup_delay_raw", "startup_delay_ms", "on_ms", "off_ms"}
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
        self._cores = {
            "out": context.device(board.tx_device),
            "in": context.device(board.rx_device),
        }
        chip = context.device(board.chips[0])
        # By direction: the chip's rate over the rate of its buffers.
        self.divisors = {side: _divisor(chip, core, side) for side, core in self._cores.items()}
        rates = _range(chip, "out_voltage0", "sampling_frequency", board.sample_rate_hz)
        has_long_fir = rates[0] < _LOWEST_RATE_WITHOUT_FIR / 3
        self._highest_rate = board.sample_rate_hz[1] if has_long_fir else rates[1]

    def write(self, device: Device, scope: str, name: str, text: str) -> None:
        device.get(scope, name)
        if (
            name.endswith(("_available", "_path_rates"))
            or name in ("label", "state")
            or scope == "in_temp0"
        ):
            raise refusal(errno.EACCES)
        if device.name in self._board.chips:
            asleep = device.get("", "ensm_mode") == "sleep"
            if asleep and name != "ensm_mode" and scope != "debug":
                raise refusal()
            if rule := getattr(self, f"_set_{name}", None):
                rule(device, scope, text)
                return
        elif name == "sampling_frequency" and scope in device.formats:
            self._switch_fpga_filter(device, scope, text)
            return
        if name in _NUMBERS:
            _number(text, 0, 1 if name == "scale" else 1e10)
        device.attributes[scope][name] = text

    def _chip(self, device: Device) -> int:
        return self._board.chips.index(device.name)

    def _set_frequency(self, device: Device, scope: str, text: str) -> None:
        hertz = _number(text, *_range(device, scope, "frequency", self._board.lo_hz), whole=True)
        device.attributes[scope]["frequency"] = str(round(round(hertz / _LO_STEP_HZ) * _LO_STEP_HZ))
        if self._board.family == "adrv9009" or scope == "out_altvoltage1":
            self._retuned(self._chip(device))

    def _set_sampling_frequency(self, device: Device, _scope: str, text: str) -> None:
        if self._board.profile_rates_hz:
            raise refusal()
        low, high = self._board.sample_rate_hz[0], self._highest_rate
        if not device.number("in_out", "voltage_filter_fir_en"):
            low = _LOWEST_RATE_WITHOUT_FIR
        rate = _number(text, low, high, whole=True)
        for direction in self._cores:
            self._set_rate(device, direction, round(rate))
        self._retuned(self._chip(device))

    def _set_rf_bandwidth(self, device: Device, scope: str, text: str) -> None:
        if self._board.profile_rates_hz:
            raise refusal()
        highest_lo_hz = _range(device, "out_altvoltage0", "frequency", self._board.lo_hz)[1]
        is_ad9363 = highest_lo_hz <= _AD9363_HIGHEST_LO_HZ
        widest = _AD9363_BANDWIDTH_HZ if is_ad9363 else _AD9361_BANDWIDTH_HZ
        hertz = min(max(_number(text, 0, math.inf), 200e3), widest)  # silently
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
        loaded = re.match(r"FIR Rx: \d+,([24])", device.get("", "filter_fir_config"))
        decimation = int(loaded[1]) if enabled and loaded else 1
        highest = _HIGHEST_RATE_WITH_LONG_FIR if decimation == 4 else self._highest_rate
        rates = f"[{_LOWEST_RATE_WITHOUT_FIR // decimation} 1 {highest:.0f}]"
        self._share(device, "", "sampling_frequency_available", rates)

    def _set_filter_fir_config(self, device: Device, _scope: str, text: str) -> None:
        taps = len(re.findall(r"^-?\d+,-?\d+$", text, re.MULTILINE))
        if not 0 < taps <= 128:
            raise refusal()
        factor = found[1] if (found := re.search(r"DEC (\d)", text)) else 1
        device.attributes[""]["filter_fir_config"] = f"FIR Rx: {taps},{factor} Tx: {taps},{factor}"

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
            self._set_rate(device, direction, rate)
            self._share(device, direction, "rf_bandwidth", str(round(rate / 1.2288)))
        self._share(device, "out", "hardwaregain", "-10.000000 dB")  # the chip starts afresh
        self._retuned(self._chip(device))

    def _set_calibrate(self, device: Device, _scope: str, text: str) -> None:
        switches = [device.number("", f"calibrate_{side}_qec_en") for side in ("tx", "rx")]
        if _number(text, 0, 1) and all(switches):
            self._calibrated(self._chip(device))

    def _switch_fpga_filter(self, core: Device, scope: str, text: str) -> None:
        """A core runs at its chip's rate, or at an eighth of it if the FPGA has the filter."""
        chip, direction = self._context.device(self._board.chips[0]), scope.partition("_")[0]
        rate = round(chip.number(f"{direction}_voltage0", "sampling_frequency"))
        divisors = {rate: 1}
        if "sampling_frequency_available" in core.attributes[scope]:
            divisors[rate // _FPGA_DIVISOR] = _FPGA_DIVISOR
        if (wanted := round(_number(text, 1, math.inf))) not in divisors:
            raise refusal()
        self.divisors[direction] = divisors[wanted]
        self._set_rate(chip, direction, rate)

    def _set_rate(self, chip: Device, direction: str, rate: int) -> None:
        core = self._cores[direction]
        self._share(chip, direction, "sampling_frequency", str(rate))
        self._share(core, direction, "sampling_frequency", str(rate // self.divisors[direction]))
        choices = f"{rate} {rate // _FPGA_DIVISOR}"
        self._share(core, direction, "sampling_frequency_available", choices)

    def _share(self, device: Device, direction: str, name: str, value: str) -> None:
        """Some attributes are one setting for all of a device's channels."""
        for scope, values in device.attributes.items():
            if scope.startswith(direction) and name in values:
                values[name] = value


def _range(
    chip: Device, scope: str, name: str, default: tuple[float, float]
) -> tuple[float, float]:
    """The limits that a context states, which in a saved one may not be its model's."""
    stated = chip.attributes.get(scope, {}).get(f"{name}_available", "")
    found = re.fullmatch(r"\[(\d+) \d+ (\d+)\]", stated)
    return (float(found[1]), float(found[2])) if found else default


def _divisor(chip: Device, core: Device, direction: str) -> int:
    with suppress(OSError, ValueError, IndexError):  # a saved context may lack either rate
        core_rate = core.number(next(iter(core.formats), ""), "sampling_frequency")
        if core_rate < chip.number(f"{direction}_voltage0", "sampling_frequency") / 2:
            return _FPGA_DIVISOR
    return 1


def _number(text: str, low: float, high: float, *, whole: bool = False) -> float:
    try:
        value = int(text) if whole else float(text.removesuffix(" dB"))
    except ValueError:
        raise refusal() from None
    if not low <= value <= high:
        raise refusal()
    return value
