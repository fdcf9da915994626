"""One file on its way to one user: cut into pieces, put together again, and checked."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np

from hil.errors import InputError
from hil.files.atomic import write_atomically
from testbed.coding.encoder import Cargo
from testbed.coding.repeats import Outbox, Piece
from testbed.coding.schemes import Scheme

MAX_BYTES = 256 << 20  # both ends are held in memory, and this takes an hour on the air
PATIENCE = 64  # bursts in a row that may bring nothing

_PASSES = 3  # over the whole file, if a wrong piece slips through its CRC


class Delivery:
    """What arrives is made only of what the node decoded. Nothing is written before it is whole."""

    def __init__(self, source: Path, target: Path, patience: int = PATIENCE) -> None:
        self.source, self.target, self._patience = source, target, patience
        self._content = _read(source)
        self.sha256 = hashlib.sha256(self._content).hexdigest()
        self.outbox = Outbox(len(self._content))
        self.bursts = 0  # until it arrived, or was given up
        self.arrived = False
        self.failure: str | None = None
        self._received = bytearray(len(self._content))
        self._in_flight: dict[int, list[Piece]] = {}  # by lane
        self._idle, self._passes = 0, 1

    @property
    def finished(self) -> bool:
        return self.arrived or self.failure is not None

    def begin(self) -> None:
        """Find out now, and not after the transfer, whether the file can be written."""
        try:
            self.target.parent.mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=self.target.parent).close()
        except OSError as error:
            raise InputError(f"{self.target.parent}: cannot be written: {error.strerror}") from None
        if self.target.is_dir():
            raise InputError(f"{self.target}: is a folder; choose another --out")
        if self.outbox.done:
            self._check_and_save()

    def cargo(self, scheme: Scheme, cells: int, lane: int = 0) -> Cargo:
        """For the next burst. If that is made more than once, the last one counts."""
        pieces = [] if self.finished else self.outbox.pieces(scheme, cells, lane)
        self._in_flight[lane] = pieces
        octets = np.frombuffer(self._content, dtype=np.uint8)
        return Cargo(
            tuple(piece.block for piece in pieces),
            [np.unpackbits(octets[piece.span.start : piece.span.stop]) for piece in pieces],
            tuple(piece.attempt for piece in pieces),
        )

    def settle(self, decoded: Sequence[bytes | None] | None, lane: int = 0) -> None:
        """Take what the node made of each piece of the lane's burst, or None if it lost it."""
        if self.finished:
            return
        pieces, before = self._in_flight.pop(lane, []), self.outbox.delivered
        if decoded is None or len(decoded) != len(pieces):
            self.outbox.settle(pieces, None, lane)
        else:
            pairs = zip(pieces, decoded, strict=True)
            passed = [self._place(piece, octets) for piece, octets in pairs]
            self.outbox.settle(pieces, passed, lane)
        self.count_burst(fruitful=self.outbox.delivered > before)

    def count_burst(self, fruitful: bool = False) -> None:
        """One that might have brought this user something."""
        self.bursts += 1
        self._idle = 0 if fruitful else self._idle + 1
        if self.outbox.done:
            self._check_and_save()
        elif self._idle >= self._patience:
            self.failure = (
                f"nothing came through in {self._idle} bursts; raise snr_db, lower code.rate or "
                "choose another precoder, and on radios check the levels with `testbed doctor`"
            )

    def _place(self, piece: Piece, octets: bytes | None) -> bool:
        if octets is None or len(octets) != len(piece.span):
            return False
        self._received[piece.span.start : piece.span.stop] = octets
        return True

    def _check_and_save(self) -> None:
        if hashlib.sha256(self._received).hexdigest() == self.sha256:
            write_atomically(self.target, bytes(self._received))
            self.arrived = True
        elif self._passes < _PASSES:
            self._passes += 1
            self.outbox.start_again()
        else:
            self.failure = f"what arrived had the wrong SHA-256, {_PASSES} times over"


def _read(path: Path) -> bytes:
    """All at once, so that a file which changes meanwhile is still sent as it was."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path}: is over {MAX_BYTES >> 20} MiB; send it in parts")
    return content
