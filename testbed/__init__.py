"""Multi-user OTFS with Tomlinson-Harashima precoding, from the equations to the bench."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from testbed import aliases

if TYPE_CHECKING:
    from hil.errors import EquipmentError, InputError
    from testbed.api.campaigns import run
    from testbed.api.lab import OpenLab, open_lab
    from testbed.api.profiles import channel_profile
    from testbed.api.results import Run, load
    from testbed.channels.saving import save_channel
    from testbed.coding.ldpc import Ldpc
    from testbed.downlink import Downlink
    from testbed.phy.channel import ChannelPath
    from testbed.phy.grid import Grid
    from testbed.phy.random_channel import ChannelModel, pick_group
    from testbed.precoding.base import Precoder
    from testbed.receiving.base import Detection, Detector, Estimate, Estimator, Observation
    from testbed.receiving.chain import Chain
    from testbed.receiving.framing import Framing, Pilot
    from testbed.receiving.taps import Taps
    from testbed.receiving.waveforms import Waveform
    from testbed.scheduling.base import Scheduler

__all__ = [
    "Chain",
    "ChannelModel",
    "ChannelPath",
    "Detection",
    "Detector",
    "Downlink",
    "EquipmentError",
    "Estimate",
    "Estimator",
    "Framing",
    "Grid",
    "InputError",
    "Ldpc",
    "Observation",
    "OpenLab",
    "Pilot",
    "Precoder",
    "Run",
    "Scheduler",
    "Taps",
    "Waveform",
    "channel_profile",
    "load",
    "open_lab",
    "pick_group",
    "run",
    "save_channel",
]

# Imported on first use, so that `testbed --help` does not wait for SciPy.
_HOMES = {
    "hil.errors": ["EquipmentError", "InputError"],
    "testbed.api.campaigns": ["run"],
    "testbed.api.lab": ["OpenLab", "open_lab"],
    "testbed.api.results": ["Run", "load"],
    "testbed.channels.saving": ["save_channel"],
    "testbed.coding.ldpc": ["Ldpc"],
    "testbed.downlink": ["Downlink"],
    "testbed.phy.channel": ["ChannelPath"],
    "testbed.phy.grid": ["Grid"],
    "testbed.phy.random_channel": ["ChannelModel", "pick_group"],
    "testbed.precoding.base": ["Precoder"],
    "testbed.api.profiles": ["channel_profile"],
    "testbed.receiving.base": ["Detection", "Detector", "Estimate", "Estimator", "Observation"],
    "testbed.receiving.chain": ["Chain"],
    "testbed.receiving.framing": ["Framing", "Pilot"],
    "testbed.receiving.taps": ["Taps"],
    "testbed.receiving.waveforms": ["Waveform"],
    "testbed.scheduling.base": ["Scheduler"],
}

aliases.install()


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(home), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
