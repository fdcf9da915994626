"""Locks that the kernel releases however their holder ends."""

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path

from hil.errors import SetupError
from hil.posix import require_posix

_give_way: ContextVar[Callable[[], None] | None] = ContextVar("give_way", default=None)
_holders: dict[tuple[int, Path], Callable[[], None]] = {}  # by process, since a fork copies this


@contextmanager
def locked(path: Path, refusal: Exception) -> Iterator[None]:
    """Hold an existing file or folder, or raise `refusal` if another process does."""
    require_posix()
    import fcntl

    descriptor = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise refusal from None
        yield
    finally:
        os.close(descriptor)


@contextmanager
def giving_way(let_go: Callable[[], None]) -> Iterator[None]:
    """For radios that are locked inside: a later call in this process may `let_go` of them."""
    token = _give_way.set(let_go)
    try:
        yield
    finally:
        _give_way.reset(token)


def radio_lock(name: str, uri: str) -> AbstractContextManager[None]:
    """Keep other runs on this host, whoever starts them, away from a radio."""
    address = uri.replace("localhost", "127.0.0.1").removesuffix(":30431")
    return _named_lock(address, SetupError(f"{name} ({uri}): another run is using this radio"))


def serial_lock(name: str, serial: str, identity: str) -> AbstractContextManager[None]:
    """The same for a run that knows the radio by another address."""
    refusal = SetupError(f"{name} (serial {serial}): another run is using this radio")
    return _named_lock(f"serial {identity}", refusal)


@contextmanager
def _named_lock(key: str, refusal: Exception) -> Iterator[None]:
    digest = hashlib.sha256(key.encode()).hexdigest()[:16]
    path = Path(tempfile.gettempdir()) / f"otfs-testbed-radio-{digest}.lock"
    if not path.exists():
        os.close(os.open(path, os.O_CREAT | os.O_RDONLY | os.O_NOFOLLOW, 0o444))
        path.chmod(0o444)
    own = os.getpid(), path
    if let_go := _holders.get(own):
        let_go()
    with locked(path, refusal):
        if let_go := _give_way.get():
            _holders[own] = let_go
        try:
            yield
        finally:
            _holders.pop(own, None)
