"""Hearing of failed handshakes, which ZMQ otherwise keeps to itself."""

import os
from typing import Self

import zmq
from zmq.utils.monitor import parse_monitor_message

# The other end said no, or spoke with keys where we have none, or the reverse.
_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
# It hung up: as it does on a message sealed for another's key, but so does a tunnel to nothing.
_DROPPED = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL


class Handshakes:
    """Counts a socket's failures since its last success. Enter it before it connects or binds."""

    def __init__(self, socket: "zmq.Socket[bytes]") -> None:
        self._socket = socket
        self.refused = self.dropped = 0
        self.any_succeeded = False

    def __enter__(self) -> Self:
        events = _REFUSED | _DROPPED | zmq.EVENT_HANDSHAKE_SUCCEEDED
        self._monitor = self._socket.get_monitor_socket(events, f"inproc://{os.urandom(8).hex()}")
        return self

    def __exit__(self, *_: object) -> None:
        self.update()  # ZMQ blocks on a monitor whose queue is full
        self._socket.disable_monitor()
        self._monitor.close(linger=0)

    def update(self) -> bool:
        """Take in what has happened. True if that includes a failure."""
        news = False
        while self._monitor.poll(0):
            event = parse_monitor_message(self._monitor.recv_multipart())["event"]
            if event & _REFUSED:
                self.refused, news = self.refused + 1, True
            elif event & _DROPPED:
                self.dropped, news = self.dropped + 1, True
            else:
                self.refused, self.dropped, self.any_succeeded = 0, 0, True
        return news
