"""Precoders: the table of their names, and plug-ins."""

from pathlib import Path

from testbed.plugins import PluginKind
from testbed.precoding.base import Precoder
from testbed.precoding.closed import ClosedThp, FullThp
from testbed.precoding.linear import MaximumRatio, ZeroForcing
from testbed.precoding.mmse import MmseThp, Rzf
from testbed.precoding.ofdm import OfdmZeroForcing
from testbed.precoding.ofdm_rzf import OfdmRzf
from testbed.precoding.thp import LeanThp, Thp

PRECODERS: dict[str, type[Precoder]] = {
    "none": Precoder,
    "thp": Thp,
    "thp-lean": LeanThp,
    "thp-closed": ClosedThp,
    "thp-full": FullThp,
    "zf": ZeroForcing,
    "mrt": MaximumRatio,
    "ofdm-zf": OfdmZeroForcing,
    "thp-mmse": MmseThp,
    "rzf": Rzf,
    "ofdm-rzf": OfdmRzf,
}
PRECODER = PluginKind("precoder", Precoder, PRECODERS)


def find_precoder(name: str | type[Precoder], folder: Path = Path()) -> type[Precoder]:
    """A built-in name, `file.py:Class` (relative to `folder`) or `package.module:Class`."""
    return PRECODER.find(name, folder)
