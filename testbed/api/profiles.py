"""The 3GPP channel profiles, for a program that has no campaign."""

from typing import Any

from pydantic import ValidationError

from hil.errors import InputError
from testbed.channels.profiles import ProfileModel
from testbed.channels.spec import ChannelSpec
from testbed.phy.grid import Grid


def channel_profile(
    name: str, grid: Grid, bandwidth_hz: float, carrier_hz: float, **keys: Any
) -> ProfileModel:
    """A model whose `draw` gives paths for a `Downlink`. `keys` are those under `channel`.

    >>> eva = channel_profile("EVA", Grid(64, 16), 960e3, 4e9, speed="500 km/h")
    >>> round(eva.max_delay, 2), round(eva.max_doppler, 2)
    (2.41, 1.98)
    """
    if not (bandwidth_hz > 0 and carrier_hz > 0):
        raise InputError("channel_profile: the bandwidth and the carrier must be above zero")
    try:
        spec = ChannelSpec.model_validate({"profile": str(name), **keys})
    except ValidationError as error:
        first = error.errors()[0]
        cause = first.get("ctx", {}).get("error")
        key = ".".join(map(str, first["loc"] or getattr(cause, "key", ())))
        raise InputError(f"channel_profile: {key}: {cause or first['msg']}") from None
    model = spec.model_on(bandwidth_hz, grid.cells, carrier_hz)
    assert isinstance(model, ProfileModel)
    return model
