"""Multi-user OTFS with Tomlinson-Harashima precoding, from the equations to the bench."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.coding.ldpc import Ldpc
    from testbed.downlink import Downlink
    from testbed.phy.channel import ChannelPath
    from testbed.phy.grid import Grid
    from testbed.phy.random_channel import ChannelModel, pick_group
    from testbed.precoding.base import Precoder

__all__ = [
    "ChannelModel",
    "ChannelPath",
    "Downlink",
    "Grid",
    "Ldpc",
    "Precoder",
    "pick_group",
]

# Imported on first use, so that `testbed --help` does not wait for SciPy.
_HOMES = {
    "ChannelModel": "phy.random_channel",
    "ChannelPath": "phy.channel",
    "Downlink": "downlink",
    "Grid": "phy.grid",
    "Ldpc": "coding.ldpc",
    "Precoder": "precoding.base",
    "pick_group": "phy.random_channel",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
