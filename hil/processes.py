"""Child processes that never outlive their parent."""

import atexit
import gc
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from multiprocessing import Pipe
from pathlib import Path
from typing import Self

from hil.errors import EquipmentError
from hil.usage import processor_s

PARENT = "OTFS_TESTBED_PARENT"

_START_TIMEOUT_S = 90
_WORKING_SHARE = 0.005  # of a core; a process that only waits takes less
_GRACE_S = 2.0


@dataclass(frozen=True)
class Order:
    """What the fork server needs to start a child."""

    name: str
    module: str
    arguments: tuple[str, ...]
    preload: tuple[str, ...]
    environment: dict[str, str]
    folder: str


class Child:
    """`python -m module arguments` with `text` for its input, stopped when the context is left.

    Before it is forked, each `module` in `preload` is imported and each `module:function` called.
    That is paid for once, however many children this process starts.
    """

    def __init__(
        self, name: str, module: str, *arguments: str, text: str, preload: tuple[str, ...] = ()
    ) -> None:
        self.name, self._text = name, text
        self._order = Order(name, module, arguments, preload, _environment(), _folder())
        self._unread = b""
        self._pid: int | None = None
        self._ending: str | None = None
        self._busy_s = 0.0

    def __enter__(self) -> Self:
        with ExitStack() as ours, ExitStack() as theirs:
            self._errors = ours.enter_context(tempfile.TemporaryFile())
            source = theirs.enter_context(tempfile.TemporaryFile())
            source.write(self._text.encode())
            source.seek(0)
            self._output, printed = os.pipe()
            ours.callback(os.close, self._output)
            theirs.callback(os.close, printed)
            self._line, far_end = Pipe()
            ours.enter_context(self._line)
            theirs.enter_context(far_end)
            self._server = _ForkServer.running()
            self._server.send([far_end.fileno(), source.fileno(), printed, self._errors.fileno()])
            self._line.send(self._order)
            self._cleanup = ours.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with self._cleanup:
            self._note_busy()
            for number in (signal.SIGTERM, signal.SIGKILL):
                self._signal(number)
                # One that is not forked yet gets its signal then, and need not be waited for.
                if self._has_ended() or self._pid is None or self._has_ended(_GRACE_S):
                    break

    @property
    def busy_s(self) -> float:
        """Its processor time so far, or when it was last seen."""
        self._note_busy()
        return self._busy_s

    def ask_to_stop(self) -> None:
        self._signal(signal.SIGTERM)

    def read_line(self) -> str:
        """The next line that it prints while starting. Compiling may take as long as it needs."""
        while b"\n" not in self._unread:
            before = self.busy_s + self._server.busy_s
            if not select.select([self._output], [], [], _START_TIMEOUT_S)[0]:
                if self.busy_s + self._server.busy_s - before < _WORKING_SHARE * _START_TIMEOUT_S:
                    raise EquipmentError(f"{self.name}: did not start within {_START_TIMEOUT_S} s")
            elif data := os.read(self._output, 4096):
                self._unread += data
            else:
                self._has_ended(_GRACE_S)
                self.check()
        line, _, self._unread = self._unread.partition(b"\n")
        return line.decode()

    def check(self) -> None:
        """Raise, with its last words, if it has ended."""
        if self._has_ended():
            self._errors.seek(0)
            last = self._errors.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise EquipmentError(f"{self.name}: its process ended {self._ending}. {last}".strip())

    def _note_busy(self) -> None:
        if not self._has_ended() and self._pid:
            self._busy_s = max(self._busy_s, processor_s(self._pid))

    def _signal(self, number: int) -> None:
        with suppress(OSError):  # it has ended
            self._line.send(number)

    def _has_ended(self, patience_s: float = 0) -> bool:
        try:
            while self._ending is None and self._line.poll(patience_s):
                if self._pid is None:
                    self._pid = self._line.recv()
                else:
                    self._ending = f"with status {self._line.recv()}"
        except (EOFError, OSError):
            self._ending = "with the one that started it"
        return self._ending is not None


class _ForkServer:
    """This process's end of `hil.fork_server`, which is kept for the next child."""

    _latest: Self | None = None
    _lock = threading.Lock()

    @classmethod
    def running(cls) -> Self:
        with cls._lock:
            if cls._latest is None or cls._latest._process.poll() is not None:
                cls._latest = cls()
            return cls._latest

    def __init__(self) -> None:
        self._orders, far_end = socket.socketpair()
        with far_end:
            # -P: a folder named `calibration` in the working directory must not shadow the package.
            # In its own group it misses the terminal's Ctrl-C, so we set the order of shutdown.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "hil.fork_server", str(far_end.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[far_end.fileno()],
                env=_environment(),
                process_group=0,
            )
        atexit.register(self._stop)

    @property
    def busy_s(self) -> float:
        return processor_s(self._process.pid)

    def send(self, descriptors: list[int]) -> None:
        socket.send_fds(self._orders, [b"."], descriptors)

    def _stop(self) -> None:
        with self._orders, self._process as process:
            process.kill()


def _environment() -> dict[str, str]:
    return os.environ | {"OPENBLAS_NUM_THREADS": "1"}


def _folder() -> str:
    try:
        return str(Path.cwd())
    except FileNotFoundError:
        return "/"


def tune_process() -> None:
    """Call first in a program that may be a `Child`."""
    # The collector would spend a third of a short command's time on modules that are never freed.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if parent := os.environ.pop(PARENT, None):
        end_with_parent(int(parent))


def end_with_parent(parent: int) -> None:
    """Stop, cleanly if possible, once that process is gone."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_GRACE_S)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
