"""After one request, both ends of a link may send unasked, until the client asks something else."""

import time
from collections.abc import Callable
from typing import Any

import zmq

from hil.link.wire import Envelope, Failure, MalformedError, decode, encode


class ConversationEndedError(Exception):
    """The client has moved on, or has gone."""


class Conversation:
    """The server's end. Its messages carry the ticket of the request that began it."""

    def __init__(self, socket: "zmq.Socket[bytes]", peer: bytes, ticket: bytes) -> None:
        self._socket, self._peer, self._ticket = socket, peer, ticket
        self._heard_at = time.monotonic()
        self.next_request: list[bytes] | None = None  # that ended it, and is still to be answered

    def tell(self, envelope: Envelope) -> None:
        self._socket.send_multipart([self._peer, *encode(self._ticket, envelope)])

    def listen(self, expected: Any, wait_s: float, patience_s: float) -> Any | None:
        """The client's next message, if it comes within `wait_s`. Other clients are turned away."""
        while self._socket.poll(round(1e3 * wait_s)):
            peer, *frames = received = self._socket.recv_multipart()
            ticket = frames[1][:64] if len(frames) > 1 else b""
            if peer != self._peer:
                busy = Envelope(Failure("is following another's stream", permanent=False))
                self._socket.send_multipart([peer, *encode(ticket, busy)])
                continue
            if ticket != self._ticket:
                self.next_request = received
                raise ConversationEndedError
            self._heard_at = time.monotonic()
            try:
                return decode(frames, expected).message
            except MalformedError as error:
                self.tell(Envelope(Failure(str(error))))
                raise ConversationEndedError from None
        if time.monotonic() - self._heard_at > patience_s:
            raise ConversationEndedError
        return None


Session = Callable[[Conversation], None]  # a handler's reply to a request that begins one
