"""The two kinds of failure that a user can act on, and trying again after one."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

T = TypeVar("T")


class InputError(ValueError):
    """A file, key or argument is wrong. The message says where and what to do."""


class EquipmentError(RuntimeError):
    """A radio, node or library failed. The message starts with its name."""


class SetupError(EquipmentError):
    """The equipment is wrong for the job, so trying again cannot help."""


def retry(attempt: Callable[[], T], passing: type[Exception], attempts: int) -> T:
    """The first result. Only the last attempt's `passing` error is raised."""
    for _ in range(attempts - 1):
        with suppress(passing):
            return attempt()
    return attempt()
