"""The answering end of a link."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import zmq
from zmq.auth.thread import ThreadAuthenticator

from hil.errors import EquipmentError, InputError, SetupError
from hil.jit import is_compiling
from hil.link.conversation import Conversation, ConversationEndedError, Session
from hil.link.handshakes import Handshakes
from hil.link.keys import is_loopback, key_pair, public_key
from hil.link.wire import (
    COMPILING,
    MAX_REQUEST_BYTES,
    Done,
    Envelope,
    Failure,
    MalformedError,
    decode,
    encode,
)

ANY_LOCAL_PORT = "tcp://127.0.0.1:0"

_EXCUSE_EVERY_S = 0.05
_COMPLAIN_EVERY_S = 10  # a client that is turned away may try ten times a second

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _OnlyKey:
    key: bytes

    def callback(self, _domain: str, key: bytes) -> bool:
        return key == self.key


class Server:
    """Answers requests one at a time. No message, however malformed, stops it."""

    def __init__(self, endpoint: str = ANY_LOCAL_PORT, keys: Path | None = None) -> None:
        if keys is None and not is_loopback(endpoint):
            raise InputError(
                f"{endpoint} is open to other hosts, so it needs keys: run `testbed keys DIR` "
                "and set `keys: DIR` in the lab file"
            )
        self.endpoint, self._keys = endpoint.replace("localhost", "127.0.0.1"), keys
        self._complained_at = -math.inf

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            context = zmq.Context()
            stack.callback(context.term)
            self._socket = socket = stack.enter_context(context.socket(zmq.ROUTER))
            socket.linger, socket.maxmsgsize, socket.rcvhwm = 0, MAX_REQUEST_BYTES, 16
            socket.ipv6 = "[" in self.endpoint
            if self._keys:
                socket.curve_publickey, socket.curve_secretkey = key_pair(self._keys, "node")
                socket.curve_server = True
                controller = _OnlyKey(public_key(self._keys, "controller"))
                authenticator = ThreadAuthenticator(context)
                authenticator.start()
                stack.callback(authenticator.stop)
                authenticator.configure_curve_callback(credentials_provider=controller)
            self._handshakes = stack.enter_context(Handshakes(socket))
            try:
                socket.bind(self.endpoint)
            except zmq.ZMQError as error:
                raise SetupError(f"cannot listen on {self.endpoint}: {error.strerror}") from None
            self.endpoint = socket.getsockopt_string(zmq.LAST_ENDPOINT)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def serve(
        self,
        requests: Any,
        handle: Callable[[Any], Envelope | Session],
        stop: threading.Event | None = None,
    ) -> None:
        """Pass each request of the union `requests` to `handle`, until `stop` is set."""
        waiting, ended = None, b""
        while not (stop and stop.is_set()):
            self._log_strangers()
            if not (waiting or self._socket.poll(100)):
                continue
            (peer, *frames), waiting = waiting or self._socket.recv_multipart(), None
            ticket = frames[1][:64] if len(frames) > 1 else b""
            if ticket and ticket == ended:
                continue  # the client did not know yet that their conversation was over
            conversation = Conversation(self._socket, peer, ticket)
            try:
                with self._excusing_kernels(peer, ticket):
                    reply = handle(decode(frames, requests).message)
                if not isinstance(reply, Envelope):
                    ended = ticket
                    reply(conversation)
                    continue
            except ConversationEndedError:
                waiting = conversation.next_request
                reply = Envelope(Failure("has stopped following the stream", permanent=False))
            except (EquipmentError, MalformedError, InputError) as error:
                log.warning("%s", error)
                passing = isinstance(error, EquipmentError) and not isinstance(error, SetupError)
                reply = Envelope(Failure(str(error), permanent=not passing))
            except Exception as error:
                log.exception("a request failed")
                reply = Envelope(Failure(f"{type(error).__name__}: {error}"))
            self._socket.send_multipart([peer, *encode(ticket, reply)], copy=False)

    def _log_strangers(self) -> None:
        if self._handshakes.update() and time.monotonic() - self._complained_at > _COMPLAIN_EVERY_S:
            self._complained_at = time.monotonic()
            # One that sees the mismatch first hangs up before we can refuse it.
            event = "turned a client away" if self._handshakes.refused else "a client hung up"
            cause = f"its keys must match {self._keys}" if self._keys else "we have no `keys`"
            log.warning("%s: %s at the handshake: %s", self.endpoint, event, cause)

    @contextmanager
    def _excusing_kernels(self, peer: bytes, ticket: bytes) -> Iterator[None]:
        """Inside, the client is told to go on waiting for as long as a kernel compiles."""
        done = threading.Event()

        def excuse() -> None:
            while not done.wait(_EXCUSE_EVERY_S):
                if is_compiling():
                    frames = encode(ticket + COMPILING, Envelope(Done()))
                    self._socket.send_multipart([peer, *frames])

        thread = threading.Thread(target=excuse, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
