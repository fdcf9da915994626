"""Tables, and turning failures into exit statuses."""

import logging
import sqlite3
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum

import typer

from hil.errors import EquipmentError, InputError
from hil.posix import require_posix
from hil.signals import terminate_like_interrupt
from testbed.api.printing import say as say
from testbed.api.printing import say_event as say_event


class Status(IntEnum):
    EXPECTATION_FAILED = 1
    BAD_INPUT = 2
    EQUIPMENT_FAILED = 3
    BUG = 70
    INTERRUPTED = 130


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def say_table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    from testbed.report.formatting import as_text

    say("\n".join(as_text(headings, rows)))


@contextmanager
def reporting_failures(afterword: str = "") -> Iterator[None]:
    """`afterword` follows a failure that leaves something to resume."""

    def failure(status: Status, *lines: str) -> typer.Exit:
        say("\n".join(filter(None, lines)), aside=True)
        return typer.Exit(status)

    logging.basicConfig(format="%(message)s")
    try:
        require_posix()
    except EquipmentError as error:
        raise failure(Status.EQUIPMENT_FAILED, str(error)) from None
    try:
        with terminate_like_interrupt():
            yield
    except (typer.Exit, BrokenPipeError):
        raise
    except InputError as error:
        raise failure(Status.BAD_INPUT, str(error)) from None
    except EquipmentError as error:
        raise failure(Status.EQUIPMENT_FAILED, str(error), afterword) from None
    except (OSError, sqlite3.OperationalError) as error:
        cause = f"disk: {error}. Check that it has room and can be written."
        raise failure(Status.EQUIPMENT_FAILED, cause, afterword) from None
    except KeyboardInterrupt:
        raise failure(Status.INTERRUPTED, "Interrupted.", afterword) from None
    except Exception:
        cause = f"{traceback.format_exc()}This is a bug in otfs-testbed."
        raise failure(Status.BUG, cause, afterword) from None
