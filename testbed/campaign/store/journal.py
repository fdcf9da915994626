"""The run's journal: an SQLite file in which a draw is either whole or absent."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Self

import msgspec

from hil.errors import InputError
from testbed.campaign.store.records import DrawOutput, DrawResult, Event, Order, Snapshot

_TABLES = """
CREATE TABLE IF NOT EXISTS draws (
    point INTEGER, draw INTEGER, bit_errors INTEGER, checked INTEGER, result TEXT,
    PRIMARY KEY (point, draw));
CREATE INDEX IF NOT EXISTS unchecked ON draws (point) WHERE NOT checked;
CREATE TABLE IF NOT EXISTS orders (
    point INTEGER, draw INTEGER, user INTEGER, number INTEGER, how TEXT,
    PRIMARY KEY (point, draw, user));
CREATE INDEX IF NOT EXISTS numbers ON orders (number);
CREATE TABLE IF NOT EXISTS snapshots (point INTEGER PRIMARY KEY, snapshot TEXT);
CREATE TABLE IF NOT EXISTS events (event TEXT);
"""


def _json(value: object) -> str:
    return msgspec.json.encode(value).decode()


class Journal:
    """A draw is `checked` once the calibration that it used has passed a later check."""

    def __init__(self, path: Path, *, writable: bool) -> None:
        self._path, self._writable = path, writable

    def __enter__(self) -> Self:
        try:
            self._db = self._open_to_write() if self._writable else self._open_to_read()
        except sqlite3.OperationalError:
            raise  # the disk's fault, not the file's
        except sqlite3.DatabaseError as error:
            cause = f"is damaged ({error}); it has been left as it is"
            raise InputError(f"{self._path}: {cause}") from None
        self._db.execute("PRAGMA cache_size = -512")
        return self

    def __exit__(self, *_: object) -> None:
        if self._writable:
            with suppress(sqlite3.OperationalError):  # with a reader about, it stays as it is
                self._db.execute("PRAGMA busy_timeout = 0")
                self._db.execute("PRAGMA journal_mode = DELETE")  # one file, readable anywhere
        self._db.close()

    def _open_to_write(self) -> sqlite3.Connection:
        db = sqlite3.connect(self._path)
        db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;" + _TABLES)
        return db

    def _open_to_read(self) -> sqlite3.Connection:
        if self._path.exists():
            # A run that was killed as it closed leaves a step for SQLite to undo, which is a write.
            mode = "rw" if Path(f"{self._path}-journal").exists() else "ro"
            db = sqlite3.connect(f"{self._path.absolute().as_uri()}?mode={mode}", uri=True)
            db.execute("BEGIN")  # one consistent view of a run that is still going
            if db.execute("SELECT 1 FROM sqlite_master WHERE name = 'events'").fetchone():
                return db
            db.close()
        db = sqlite3.connect(":memory:")  # the run ended before its first draw
        db.executescript(_TABLES)
        return db

    def add(self, outputs: Iterable[DrawOutput], *, checked: bool = True) -> None:
        """All or none. Adding a draw twice is an error."""
        with self._db:
            for output in outputs:
                key = output.point, output.draw
                row = *key, bit_errors(output.result), checked, _json(output.result)
                self._db.execute("INSERT INTO draws VALUES (?, ?, ?, ?, ?)", row)
                for order in filter(None, (recording.order for recording in output.recordings)):
                    entry = *key, order.content.user, getattr(order, "number", None), _json(order)
                    self._db.execute("INSERT INTO orders VALUES (?, ?, ?, ?, ?)", entry)
                if output.snapshot:
                    picture = output.point, _json(output.snapshot)
                    self._db.execute("REPLACE INTO snapshots VALUES (?, ?)", picture)

    def log(self, event: Event) -> None:
        with self._db:
            self._db.execute("INSERT INTO events VALUES (?)", (_json(event),))

    def confirm(self) -> None:
        with self._db:
            self._db.execute("UPDATE draws SET checked = 1 WHERE NOT checked")

    def discard_unchecked(self) -> None:
        with self._db:
            doomed = "SELECT point, draw FROM draws WHERE NOT checked"
            self._db.execute(f"DELETE FROM orders WHERE (point, draw) IN ({doomed})")
            self._db.execute(f"DELETE FROM snapshots WHERE (point, 0) IN ({doomed})")
            self._db.execute("DELETE FROM draws WHERE NOT checked")

    def set_aside(self, point: int) -> None:
        """Move a point's draws to tables that no result is made from."""
        with self._db:
            self._db.execute("BEGIN")
            for table in ("draws", "orders", "snapshots"):
                aside, rows = f"superseded_{table}", f"FROM {table} WHERE point = {point:d}"
                self._db.execute(f"CREATE TABLE IF NOT EXISTS {aside} AS SELECT * {rows} LIMIT 0")
                self._db.execute(f"INSERT INTO {aside} SELECT * {rows}")
                self._db.execute(f"DELETE {rows}")

    def unchecked(self) -> list[tuple[int, int]]:
        return self._db.execute("SELECT point, draw FROM draws WHERE NOT checked").fetchall()

    def counts(self) -> dict[int, tuple[int, int]]:
        """(draws, bit errors) for each point that has any."""
        rows = self._db.execute("SELECT point, COUNT(*), SUM(bit_errors) FROM draws GROUP BY point")
        return {point: (draws, errors) for point, draws, errors in rows}

    def results(self, point: int, first_draw: int = 0) -> Iterator[tuple[int, DrawResult]]:
        query = "SELECT draw, result FROM draws WHERE point = ? AND draw >= ? ORDER BY draw"
        for draw, text in self._db.execute(query, (point, first_draw)):
            yield draw, msgspec.json.decode(text, type=DrawResult)

    def orders(self, point: int, draw: int) -> list[Order]:
        query = "SELECT how FROM orders WHERE point = ? AND draw = ? ORDER BY user"
        rows = self._db.execute(query, (point, draw))
        return [msgspec.json.decode(text, type=Order) for (text,) in rows]

    def recorded(self) -> Iterator[tuple[int, int, int | None]]:
        """(point, draw, burst number) of each burst that has recordings."""
        return iter(self._db.execute("SELECT DISTINCT point, draw, number FROM orders"))

    def next_number(self) -> int:
        """A burst number above any that has been recorded."""
        [highest] = self._db.execute("SELECT COALESCE(MAX(number), 0) FROM orders").fetchone()
        return int(highest) + 1

    def snapshots(self) -> dict[int, Snapshot]:
        rows = self._db.execute("SELECT point, snapshot FROM snapshots ORDER BY point")
        return {point: msgspec.json.decode(text, type=Snapshot) for point, text in rows}

    def events(self) -> list[Event]:
        rows = self._db.execute("SELECT event FROM events")
        return [msgspec.json.decode(text, type=Event) for (text,) in rows]


def bit_errors(result: DrawResult) -> int:
    return sum(user.tally.bit_errors for user in result.users if user.tally)
