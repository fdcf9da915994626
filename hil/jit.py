"""Numba kernels that cost nothing to import and compile once for an installation."""

import functools
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

# Everything in fastmath but the promises that no value is NaN or infinite.
_FAST_MATH = {"nsz", "arcp", "contract", "reassoc"}

_under_way: list[None] = []  # an entry for each kernel that is being loaded or compiled


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile `function` at its first call. A kernel cannot call another kernel."""
    compiled = functools.cache(lambda: _healing(_compile(function)))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        result: R = compiled()(*args, **kwargs)
        return result

    return call


def is_compiling() -> bool:
    """Whether any thread of this process is waiting for a kernel. Time-outs must excuse that."""
    return bool(_under_way)


@contextmanager
def _compiling() -> Iterator[None]:
    _under_way.append(None)
    try:
        yield
    finally:
        _under_way.pop()


def _healing(dispatcher: Any) -> Any:
    """Compile afresh where a cache file is damaged, as a power cut or a full disk leaves one."""
    cache = dispatcher._cache
    load, save = cache.load_overload, cache.save_overload

    def load_or_forget(*arguments: Any) -> Any:
        try:
            return load(*arguments)
        except Exception:  # unpickling can raise anything
            with suppress(OSError):
                cache.flush()
            return None

    def save_if_possible(*arguments: Any) -> None:
        with suppress(OSError, EOFError, UnpicklingError):  # the cache only saves time
            save(*arguments)

    cache.load_overload, cache.save_overload = load_or_forget, save_if_possible
    dispatcher.compile = _compiling()(dispatcher.compile)
    return dispatcher


@_compiling()
def _compile(function: Callable[..., Any]) -> Any:
    import numba

    jit = functools.partial(numba.njit, nogil=True, fastmath=_FAST_MATH, error_model="numpy")
    try:
        return jit(cache=True)(function)
    except RuntimeError:
        # Numba can write neither beside the source nor in the user's home.
        folder = Path(tempfile.gettempdir()) / f"otfs-testbed-kernels-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        numba.config.CACHE_DIR = str(folder)
        # The cache holds machine code, so a folder that someone else made is not trusted.
        return jit(cache=folder.lstat().st_uid == os.getuid())(function)
