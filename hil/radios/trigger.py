"""Starting several Plutos together, by gating their transmit DMA with one pulse."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from hil.errors import SetupError
from hil.radios.board_io import BoardIo

# Written by name: `adi.tddn` keeps one list of channels for all its instances.
_ENGINE = "iio-axi-tdd-0"
_PULSE_OUT, _RX_GATE, _TX_GATE = "out_channel0", "out_channel1", "out_channel2"
_PULSE_CLOCKS = 10


class SharedTrigger:
    """The first board sends the pulse; all of them, itself included, wait for it."""

    def __init__(self, boards: Sequence[BoardIo]) -> None:
        self._boards = boards
        for io in boards:
            if io.find(_ENGINE) is None:
                raise SetupError(
                    f"{io.spec.name}: firmware {io.firmware} has no TDD engine; update to v0.39 "
                    "or later, or use `alignment: streaming`"
                )

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Buffers pushed inside start together at the end."""
        for io in self._boards:
            self._arm(io)
        yield
        self._boards[0].write(_ENGINE, "", "sync_soft", 1)

    def release(self) -> None:
        """Leave every gate open, as after a boot."""
        for io in self._boards:
            io.write(_ENGINE, "", "enable", 0)
            self._gate(io, _TX_GATE, open_at_rest=True)
            io.write(_ENGINE, "", "enable", 1)  # the outputs change only while it is enabled
            io.write(_ENGINE, "", "enable", 0)

    def _arm(self, io: BoardIo) -> None:
        io.write(_ENGINE, "", "enable", 0)
        for name, value in (("startup_delay_ms", 0), ("frame_length_ms", 1), ("burst_count", 1)):
            io.ensure(_ENGINE, "", name, value, 1e-3)
        io.ensure(_ENGINE, "", "sync_external", 1, 0)
        self._gate(io, _PULSE_OUT, open_at_rest=False)
        self._gate(io, _RX_GATE, open_at_rest=True)
        self._gate(io, _TX_GATE, open_at_rest=False)
        io.write(_ENGINE, "", "enable", 1)

    @staticmethod
    def _gate(io: BoardIo, channel: str, open_at_rest: bool) -> None:
        width = 0 if open_at_rest else _PULSE_CLOCKS
        settings = {"on_raw": 0, "off_raw": width, "polarity": open_at_rest, "enable": 1}
        for name, value in settings.items():
            io.ensure(_ENGINE, channel, name, int(value), 0)
