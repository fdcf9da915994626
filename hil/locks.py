"""Locks that the kernel releases however their holder ends."""

import fcntl
import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from hil.errors import SetupError


@contextmanager
def locked(path: Path, refusal: Exception) -> Iterator[None]:
    """Hold an existing file or folder, or raise `refusal` if another process does."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise refusal from None
        yield
    finally:
        os.close(descriptor)


def radio_lock(name: str, uri: str) -> AbstractContextManager[None]:
    """Keep other runs on this host, whoever starts them, away from a radio."""
    address = uri.replace("localhost", "127.0.0.1").removesuffix(":30431")
    return _named_lock(address, SetupError(f"{name} ({uri}): another run is using this radio"))


def serial_lock(name: str, serial: str, identity: str) -> AbstractContextManager[None]:
    """The same for a run that knows the radio by another address."""
    refusal = SetupError(f"{name} (serial {serial}): another run is using this radio")
    return _named_lock(f"serial {identity}", refusal)


def _named_lock(key: str, refusal: Exception) -> AbstractContextManager[None]:
    digest = hashlib.sha256(key.encode()).hexdigest()[:16]
    path = Path(tempfile.gettempdir()) / f"otfs-testbed-radio-{digest}.lock"
    if not path.exists():
        os.close(os.open(path, os.O_CREAT | os.O_RDONLY | os.O_NOFOLLOW, 0o444))
        path.chmod(0o444)
    return locked(path, refusal)
