"""Putting right what other programs leave behind on a board. It keeps all that until a reboot."""

from collections.abc import Callable

from hil.radios.board_io import BoardIo
from hil.radios.trigger import engine_was_used, gates_may_be_shut, open_gates

# (channel, attribute, the value after a boot, what any other value means)
_AS_BOOTED = {
    "ad936x": [
        ("debug", "loopback", "0", "loopback was on"),
        ("out_altvoltage0", "powerdown", "0", "the receive LO was powered down"),
        ("out_altvoltage1", "powerdown", "0", "the transmit LO was powered down"),
        ("", "ensm_mode", "fdd", "ensm_mode was {}"),
        ("", "calib_mode", "auto", "calib_mode was {}"),
        ("in_voltage0", "quadrature_tracking_en", "1", "quadrature tracking was off"),
        ("in_voltage1", "quadrature_tracking_en", "1", "quadrature tracking was off"),
        ("in_voltage0", "rf_dc_offset_tracking_en", "1", "DC offset tracking was off"),
        ("in_voltage0", "bb_dc_offset_tracking_en", "1", "DC offset tracking was off"),
    ],
    "adrv9009": [
        ("", "ensm_mode", "radio_on", "ensm_mode was {}"),
        ("out_voltage0", "powerdown", "0", "a transmit channel was powered down"),
        ("out_voltage1", "powerdown", "0", "a transmit channel was powered down"),
        ("in_voltage0", "powerdown", "0", "a receive channel was powered down"),
        ("in_voltage1", "powerdown", "0", "a receive channel was powered down"),
    ],
}


def put_right(io: BoardIo, attenuate: Callable[[], None]) -> list[str]:
    """Attenuate the board, and set it as it boots in all that would spoil a run.

    Returns what was wrong.
    """
    changes = [
        (chip, channel, name, wanted, meaning.format(found))
        for chip in io.board.chips
        for channel, name, wanted, meaning in _AS_BOOTED[io.board.family]
        if io.has(chip, channel, name) and (found := io.text(chip, channel, name)) != wanted
    ]
    for chip in io.board.chips:
        if io.text(chip, "", "ensm_mode") == "sleep":  # in which it refuses a gain
            io.write(chip, "", "ensm_mode", "alert")  # awake, and not yet sending
    attenuate()
    for chip, channel, name, wanted, _ in changes:
        io.write(chip, channel, name, wanted)
        if name == "calib_mode":  # the chip has been skipping this calibration
            io.write(chip, channel, name, "tx_quad")
    wrong = [meaning for *_, meaning in changes]
    if gates_may_be_shut(io):
        if engine_was_used(io):
            wrong.append("the TDD engine was holding back its buffers")
        open_gates(io)
    return list(dict.fromkeys(wrong))


def describe_repairs(radio: str, repaired: str) -> str:
    return (
        f"{radio} was not as it boots: {repaired}. Another program, or a run that was cut off, "
        "left it so, and it has been put right"
    )
