"""The context of each kind of board, as it is after a boot."""

from hil.emulator.context import Context, Device
from hil.emulator.impairments import NOMINAL_REFERENCE_HZ
from hil.lab.schema import RadioSpec
from hil.radios.boards import Board
from hil.radios.tdd import ENGINE, PINS, PINS_LABEL

TDD_ENGINE = ENGINE

_XO_RANGE_HZ = 8000


def boot(
    spec: RadioSpec,
    serial: str,
    rate_hz: float | None = None,
    xo_correction_hz: float = NOMINAL_REFERENCE_HZ,
) -> Context:
    """`rate_hz` is for a board whose device tree has been given another profile."""
    board, is_pluto = spec.board, spec.model.startswith("pluto")
    transceiver = _adrv9009 if board.family == "adrv9009" else _ad936x
    rate = f"{rate_hz or board.boot_rate_hz:.0f}"
    tones = board.channels // (1 + len(board.other_dds_devices))
    devices = [
        *(transceiver(name, board, rate) for name in board.chips),
        _dac(board.tx_device, board.channels, tones, rate),
        *(_dac(name, 0, tones, rate) for name in board.other_dds_devices),
        _adc(board, rate),
    ]
    if board.family == "adrv9009":
        devices.append(Device("axi-adrv9009-rx-obs-hpc"))
    else:
        low, high = xo_correction_hz - _XO_RANGE_HZ, xo_correction_hz + _XO_RANGE_HZ
        for chip in devices[: len(board.chips)]:
            chip.attributes[""]["xo_correction"] = f"{xo_correction_hz:.0f}"
            chip.attributes[""]["xo_correction_available"] = f"[{low:.0f} 1 {high:.0f}]"
    if is_pluto:
        pin = {"label": PINS_LABEL.upper(), "raw": "0"}
        devices += [_tdd_engine(), Device(PINS, {"out_voltage0": pin})]
    model = "Analog Devices PlutoSDR Rev.C" if is_pluto else board.title
    attributes = {"hw_model": f"{model} (emulated)", "hw_serial": serial, "fw_version": "v0.39"}
    return Context(attributes, devices)


def _ad936x(name: str, board: Board, rate: str) -> Device:
    low, high = board.lo_hz
    shared = {
        "sampling_frequency": rate,
        "sampling_frequency_available": f"[2083333 1 {board.sample_rate_hz[1]:.0f}]",
        "rf_bandwidth": "18000000",
        "rf_bandwidth_available": "[200000 1 56000000]",
    }
    device = Device(name, labels={"out_altvoltage0": "RX_LO", "out_altvoltage1": "TX_LO"})
    device.attributes = {
        "": {
            "ensm_mode": "fdd",
            "ensm_mode_available": "sleep wait alert fdd pinctrl pinctrl_fdd_indep",
            "calib_mode": "auto",
            "calib_mode_available": "auto manual manual_tx_quad tx_quad rf_dc_offs",
            "multichip_sync": "ERROR",  # it can only be written
            "filter_fir_config": "FIR Rx: 0,0 Tx: 0,0",
            "tx_path_rates": "BBPLL:983040000 DAC:122880000 T2:61440000 T1:30720000 TF:15360000 "
            "TXSAMP:3840000",
        },
        "debug": {"loopback": "0", "direct_reg_access": "0x0"},
        "in_out": {"voltage_filter_fir_en": "0"},
        "in_temp0": {"input": "36000"},
    }
    for scope, frequency in (("out_altvoltage0", "2400000000"), ("out_altvoltage1", "2450000000")):
        available = f"[{low:.0f} 1 {high:.0f}]"
        device.attributes[scope] = {
            "frequency": frequency,
            "frequency_available": available,
            "powerdown": "0",
        }
    for channel in range(min(2, board.channels)):
        device.attributes[f"out_voltage{channel}"] = shared | {
            "hardwaregain": "-10.000000 dB",
            "hardwaregain_available": "[-89.750000 0.250000 0.000000]",
        }
        device.attributes[f"in_voltage{channel}"] = shared | {
            "hardwaregain": "71.000000 dB",
            "hardwaregain_available": "[-3 1 71]",
            "gain_control_mode": "slow_attack",
            "gain_control_mode_available": "manual fast_attack slow_attack hybrid",
            "quadrature_tracking_en": "1",
        }
    return device


def _adrv9009(name: str, _board: Board, rate: str) -> Device:
    shared = {
        "sampling_frequency": rate,
        "rf_bandwidth": str(round(int(rate) / 1.2288)),
        "quadrature_tracking_en": "0",
        "powerdown": "0",
    }
    calibrations = "tx_qec", "tx_lol", "rx_qec", "rx_phase_correction"
    switches = (f"calibrate_{name}_en" for name in calibrations)
    device = Device(name, labels={"out_altvoltage0": "TRX_LO"})
    device.attributes = {
        "": dict.fromkeys((*switches, "calibrate"), "0")
        | {"ensm_mode": "radio_on", "ensm_mode_available": "radio_on radio_off"}
        | {"profile_config": "default", "jesd204_fsm_ctrl": "1"},
        "debug": {"direct_reg_access": "0x0"},
        "in_temp0": {"input": "62000"},
        "out_altvoltage0": {"frequency": "2400000000"},
    }
    for channel in range(2):
        device.attributes[f"out_voltage{channel}"] = shared | {"hardwaregain": "-10.000000 dB"}
        device.attributes[f"in_voltage{channel}"] = shared | {
            "hardwaregain": "30.000000 dB",
            "gain_control_mode": "manual",
            "gain_control_mode_available": "manual slow_attack",
        }
    return device


def _core(name: str, scopes: list[str], layout: str, rate: str) -> Device:
    rates = {"sampling_frequency": rate, "sampling_frequency_available": f"{rate} {int(rate) // 8}"}
    attributes = {scope: dict(rates) for scope in scopes} | {"debug": {"direct_reg_access": "0x0"}}
    return Device(name, attributes, formats=dict.fromkeys(scopes, layout))


def _dac(name: str, channels: int, channels_with_tones: int, rate: str) -> Device:
    device = _core(name, [f"out_voltage{n}" for n in range(2 * channels)], "le:S16/16>>0", rate)
    for n in range(4 * channels_with_tones):
        part, scope = "IQ"[n // 2 % 2], f"out_altvoltage{n}"
        device.labels[scope] = f"TX{n // 4 + 1}_{part}_F{n % 2 + 1}"
        device.attributes[scope] = {
            "frequency": "1000000",
            "phase": "90000" if part == "I" else "0",
            "raw": "1",
            "scale": "0.250000",
        }
    return device


def _adc(board: Board, rate: str) -> Device:
    if board.family == "adrv9009":
        scopes = [f"in_voltage{n}_{part}" for n in range(board.channels) for part in "iq"]
    else:
        scopes = [f"in_voltage{n}" for n in range(2 * board.channels)]
    return _core(board.rx_device, scopes, f"le:S{board.adc_bits}/16>>0", rate)


def _tdd_engine() -> Device:
    own = ["enable", "sync_soft", "sync_external", "state", "burst_count"]
    own += ["frame_length_ms", "frame_length_raw", "startup_delay_ms", "startup_delay_raw"]
    gate = ("enable", "polarity", "on_raw", "off_raw", "on_ms", "off_ms")
    gates = {f"out_channel{n}": dict.fromkeys(gate, "0") for n in range(3)}
    return Device("adi-iio-fakedev", {"": dict.fromkeys(own, "0")} | gates, label=TDD_ENGINE)
