"""Precoders: the table of their names, and plug-ins."""

import importlib
import importlib.util
import sys
from functools import cache
from pathlib import Path
from types import ModuleType

from testbed.precoding.base import Precoder
from testbed.precoding.closed import ClosedThp, FullThp
from testbed.precoding.defined import DEFINED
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


def find_precoder(name: str, folder: Path = Path()) -> type[Precoder]:
    """A built-in name, `file.py:Class` (relative to `folder`) or `package.module:Class`."""
    if name in PRECODERS:
        return PRECODERS[name]
    if name in DEFINED:
        return DEFINED[name].kind
    source, _, attribute = name.rpartition(":")
    if not source:
        raise ValueError(
            f"unknown precoder {name!r}; choose from {', '.join(PRECODERS)}, or give file.py:Class"
        )
    try:
        if source.endswith(".py"):
            module = _import_file((folder / source).resolve())
        else:
            module = importlib.import_module(source)
    except Exception as error:
        raise ValueError(f"cannot load {source}: {type(error).__name__}: {error}") from error
    found = getattr(module, attribute, None)
    if not (isinstance(found, type) and issubclass(found, Precoder)):
        raise ValueError(f"{source} has no subclass of testbed.Precoder named {attribute!r}")
    return found


@cache
def _import_file(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"testbed_plugin_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise ImportError(path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
