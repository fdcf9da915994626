"""Loading pyadi-iio, which only labs with radios need."""

import ctypes.util
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType

from hil.errors import SetupError

ADVICE = (
    "Install it with `sudo apt-get install libiio0` (Debian, Ubuntu) or "
    "`conda install -c conda-forge 'libiio<1'`, and keep the binding at `pylibiio<1`. "
    "The ideal lab works without it."
)
_LIBRARY = "libiio.so.0"


def load_iio() -> tuple[ModuleType, ModuleType]:
    """The modules `adi` and `iio`."""
    try:
        with _preferring_version_0():
            import adi
            import iio
    except (ImportError, OSError, AttributeError, TypeError) as error:
        # A missing or mismatched library shows as any of these.
        raise SetupError(f"libiio 0.2x cannot be loaded ({error}). {ADVICE}") from None
    if iio.version[0] >= 1:
        raise SetupError(f"libiio {iio.version[0]}.x cuts cyclic buffers short; use 0.2x. {ADVICE}")
    return adi, iio


@contextmanager
def _preferring_version_0() -> Iterator[None]:
    """The binding takes whichever libiio `find_library` names, and that is the newest."""
    find_library = ctypes.util.find_library

    def find(name: str) -> str | None:
        found = find_library(name)
        if name == "iio" and found and ".so.0" not in found:
            with suppress(OSError):
                ctypes.CDLL(_LIBRARY)
                return _LIBRARY
        return found

    ctypes.util.find_library = find
    try:
        yield
    finally:
        ctypes.util.find_library = find_library
