"""The asking end of a link."""

import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import zmq

from hil.errors import EquipmentError, SetupError
from hil.link.handshakes import Handshakes
from hil.link.keys import key_pair, public_key
from hil.link.wire import (
    COMPILING,
    MAX_REPLY_BYTES,
    Bytes,
    Envelope,
    Failure,
    MalformedError,
    Message,
    decode,
    encode,
)

_POLL_MS = 100
_LONGEST_LOOK_S = 0.5
_HANG_UPS = 5  # in a row, a tenth of a second apart

# Peers that have taken these keys. If one hangs up, it is restarting behind a tunnel.
_known: set[tuple[str, Path | None]] = set()


class Client:
    """Each request has a ticket and a deadline, so a late reply is never taken for another's."""

    def __init__(
        self,
        name: str,
        endpoint: str,
        timeout_s: float,
        keys: Path | None = None,
        check_alive: Callable[[], None] | None = None,
    ) -> None:
        self.name, self._endpoint, self._timeout_s = name, endpoint, timeout_s
        self._keys, self._check_alive = keys, check_alive
        self._ticket = b""

    def __enter__(self) -> Self:
        keys = self._keys and (*key_pair(self._keys, "controller"), public_key(self._keys, "node"))
        socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
        self._socket = socket
        socket.linger, socket.maxmsgsize, socket.ipv6 = 0, MAX_REPLY_BYTES, "[" in self._endpoint
        if keys:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = keys
        with ExitStack() as stack:
            stack.callback(socket.close, linger=100)  # long enough for a parting message
            self._handshakes = stack.enter_context(Handshakes(socket))
            try:
                socket.connect(self._endpoint)
            except zmq.ZMQError as error:
                cause = f"cannot connect to {self._endpoint}: {error}"
                raise SetupError(f"{self.name}: {cause}") from None
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def send(self, request: Message) -> None:
        """Ask without waiting, so that several peers can work at once."""
        self._ticket = os.urandom(8)
        self.tell(request)

    def tell(self, message: Message) -> None:
        """Add to the conversation that the last request began."""
        try:
            self._socket.send_multipart(encode(self._ticket, Envelope(message)), zmq.NOBLOCK)
        except zmq.Again:
            self._check_keys()
            raise EquipmentError(
                f"{self.name} ({self._endpoint}): refuses the connection"
            ) from None

    def receive(self, expected: Any, extra_s: float = 0) -> Envelope:
        """The reply to the last request."""
        patience = self._timeout_s + extra_s
        waited, looked = 0.0, time.monotonic()
        while waited < patience:
            # Time for which this process was stopped is not the peer's fault.
            waited += min(time.monotonic() - looked, _LONGEST_LOOK_S)
            looked = time.monotonic()
            answered = self._socket.poll(_POLL_MS)
            self._check_keys()
            if not answered:
                self.check_alive()
                continue
            frames = [frame.buffer for frame in self._socket.recv_multipart(copy=False)]
            if len(frames) > 1 and frames[1] == self._ticket:
                return self._open(frames, expected)
            if len(frames) > 1 and frames[1] == self._ticket + COMPILING:
                waited, looked = 0.0, time.monotonic()
        raise EquipmentError(
            f"{self.name} ({self._endpoint}): no answer within {patience:g} s; check that it is "
            "running"
        )

    def overhear(self, expected: Any, wait_s: float = 0) -> Envelope | None:
        """The peer's next message in that conversation, if it comes within `wait_s`."""
        while self._socket.poll(math.ceil(1e3 * wait_s)):
            frames = self._socket.recv_multipart()
            if len(frames) > 1 and frames[1] == self._ticket:
                return self._open(frames, expected)
        return None

    def check_alive(self) -> None:
        if self._check_alive:
            self._check_alive()

    def ask(self, request: Message, expected: Any, extra_s: float = 0) -> Envelope:
        self.send(request)
        return self.receive(expected, extra_s)

    def _check_keys(self) -> None:
        handshakes, peer = self._handshakes, (self._endpoint, self._keys)
        handshakes.update()
        if handshakes.any_succeeded:
            _known.add(peer)
        if handshakes.refused:
            cause = "refuses our keys" if self._keys else "needs keys, and the lab file has none"
        elif handshakes.dropped >= _HANG_UPS and peer not in _known:
            cause = "hangs up at once: its keys are not ours, or a tunnel leads nowhere"
        else:
            return
        raise SetupError(
            f"{self.name} ({self._endpoint}): {cause}; give both hosts' lab files `keys` from the "
            "same `testbed keys` folder"
        )

    def _open(self, frames: Sequence[Bytes], expected: Any) -> Envelope:
        try:
            reply = decode(frames, expected | Failure)
        except MalformedError as error:
            raise SetupError(f"{self.name}: {error}") from None
        if isinstance(failure := reply.message, Failure):
            named = failure.cause.startswith(self.name)
            kind = SetupError if failure.permanent else EquipmentError
            raise kind(failure.cause if named else f"{self.name}: {failure.cause}")
        return reply
