"""A server that speaks iiod's network protocol for one board, on loopback."""

import errno
import socket
import socketserver
import threading
import time
from contextlib import suppress

from hil.emulator.board import EmulatedBoard
from hil.emulator.commands import MAX_LINE, Command, parse_command, refusal
from hil.emulator.dma import Playback, Recording
from hil.emulator.world import World
from hil.radios.boards import BYTES_PER_SAMPLE

_MAX_ATTRIBUTE_BYTES = 1 << 16
_CLOSING_S = 0.5  # for a context that its client has just closed to be seen to go


class IiodServer(socketserver.ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = True
    request_queue_size = 32

    def __init__(self, world: World, board: EmulatedBoard, port: int = 0) -> None:
        self.world, self.board = world, board
        self.connections: set[socket.socket] = set()
        self.only_context = threading.Lock()
        self.unaware_until: dict[socket.socket, float] = {}  # that these clients have gone
        super().__init__(("127.0.0.1", port), _Connection)

    @property
    def uri(self) -> str:
        return f"ip:127.0.0.1:{self.server_address[1]}"

    def server_close(self) -> None:
        super().server_close()
        self.drop_link(0)

    def drop_link(self, held_s: float) -> None:
        for connection in list(self.connections):
            self.unaware_until[connection] = time.monotonic() + held_s
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)


class _Connection(socketserver.StreamRequestHandler):
    """A client's connection. Each of its buffers opens one more."""

    server: IiodServer
    disable_nagle_algorithm = True  # or every attribute takes 40 ms

    def handle(self) -> None:
        self._world, self._board = self.server.world, self.server.board
        self._buffer: Playback | Recording | None = None
        self._mask = ""
        self._has_only_context = False
        self._unread = memoryview(b"")
        self.server.connections.add(self.connection)
        try:
            while line := self.rfile.readline(MAX_LINE + 1):
                if line.strip() and not self._answer(line):
                    break
        except ConnectionError:
            pass
        finally:
            self.server.connections.discard(self.connection)
            time.sleep(max(0, self.server.unaware_until.pop(self.connection, 0) - time.monotonic()))
            self._release()
            if self._has_only_context:
                self.server.only_context.release()

    def _answer(self, line: bytes) -> bool:
        try:
            command = parse_command(line)
            if command.verb == "EXIT":
                return False
            getattr(self, f"_{command.verb.lower()}")(command)
        except ConnectionError:
            raise
        except OSError as error:
            self._reply(-(error.errno or errno.EIO))
        return True

    def _reply(self, number: int) -> None:
        self.wfile.write(b"%d\n" % number)

    def _reassure(self) -> None:
        """libiio skips empty lines before a reply, and each one starts its time-out afresh."""
        self.wfile.write(b"\n")

    def _reply_with(self, payload: bytes) -> None:
        self.wfile.write(b"%d\n%s\n" % (len(payload), payload))

    def _take(self, size: int) -> bytes:
        data = self.rfile.read(size)
        if len(data) < size:
            raise ConnectionResetError
        return data

    def _print(self, _: Command) -> None:
        if self._world.lab.emulation.faults.one_context and not self._has_only_context:
            self._has_only_context = self.server.only_context.acquire(timeout=_CLOSING_S)
            if not self._has_only_context:
                raise refusal(errno.EBUSY)
        self._reply_with(self._board.context.to_xml())

    def _version(self, _: Command) -> None:
        # The client insists on a tag of seven characters.
        self.wfile.write(b"%d.%d.emulate\n" % self._board.iiod_version)

    def _timeout(self, _: Command) -> None:
        self._reply(0)

    def _gettrig(self, command: Command) -> None:
        self._board.context.device(command.device)
        raise refusal(errno.ENOENT)

    def _set(self, command: Command) -> None:
        if not 1 <= command.size <= 64:
            raise refusal()
        self._board.set_kernel_buffers(self._board.context.device(command.device), command.size)
        self._reply(0)

    def _read(self, command: Command) -> None:
        self._reply_with(self._world.read(self._board, command).encode() + b"\0")

    def _write(self, command: Command) -> None:
        if command.size > _MAX_ATTRIBUTE_BYTES:
            raise ConnectionAbortedError  # the payload cannot be skipped, so the dialogue is lost
        text = self._take(command.size).rstrip(b"\0").decode(errors="replace").strip()
        self._world.write(self._board, command, text)
        self._reply(command.size)

    def _open(self, command: Command) -> None:
        if self._buffer:
            raise refusal(errno.EBUSY)
        self._buffer, self._mask = self._world.open(self._board, command), command.mask
        self._reply(0)

    def _close(self, _: Command) -> None:
        if self._buffer is None:
            raise refusal(errno.ENXIO)
        self._release()
        self._reply(0)

    def _release(self) -> None:
        if self._buffer:
            self._world.close(self._board, self._buffer)
        self._buffer, self._unread = None, memoryview(b"")

    def _writebuf(self, command: Command) -> None:
        if not isinstance(playback := self._buffer, Playback):
            raise refusal(errno.EBADF)
        if command.size != playback.length * len(playback.ports) * BYTES_PER_SAMPLE:
            raise refusal()
        self._reply(0)
        self._world.push(self._board, playback, self._take(command.size), self._reassure)
        self._reply(command.size)

    def _readbuf(self, command: Command) -> None:
        if not isinstance(recording := self._buffer, Recording):
            raise refusal(errno.EBADF)
        left, mask = command.size, f"{self._mask}\n".encode()
        while left:
            if not self._unread:
                self._unread = self._world.capture(self._board, recording, self._reassure)
            data, self._unread = self._unread[:left], self._unread[left:]
            self.wfile.write(b"%d\n%s" % (len(data), mask))
            self.wfile.write(data)
            left, mask = left - len(data), b""
