"""Loading the air's kernels before any client waits for them: libiio gives up after 5 s."""

from functools import cache

import numpy as np

from hil.emulator.commands import Command
from hil.emulator.dma import Playback, Recording
from hil.emulator.world import World
from hil.lab import Lab

_SAMPLES = 256


@cache
def warm_up() -> None:
    """Send a few samples from a scratch Pluto to itself."""
    pluto = {"name": "pluto", "model": "pluto"}
    world = World(Lab.model_validate({"transmitter": {"radios": [pluto]}, "receivers": [pluto]}))
    board = world.boards["pluto"]
    board.write(board.chip(0), "out_altvoltage1", "frequency", "2400000000")
    sending = Command("OPEN", board.model.tx_device, size=_SAMPLES, mask="3", cyclic=True)
    playback = world.open(board, sending)
    assert isinstance(playback, Playback)
    world.push(board, playback, np.full(2 * _SAMPLES, 1000, dtype=np.int16).tobytes())
    world.clock.sleep_until(playback.origin)
    recording = world.open(board, Command("OPEN", board.model.rx_device, size=_SAMPLES, mask="3"))
    assert isinstance(recording, Recording)
    world.capture(board, recording)
