"""Locks, signals and child processes are POSIX's here, so Windows gets a plain refusal."""

from hil.errors import SetupError


def require_posix() -> None:
    try:
        import fcntl  # noqa: F401
    except ImportError:
        raise SetupError("otfs-testbed needs a POSIX system, such as Linux or WSL") from None
