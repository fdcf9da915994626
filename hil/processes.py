"""Child processes that never outlive their parent."""

import atexit
import gc
import os
import select
import signal
import subprocess
import sys
import tempfile
import threading
import time
from typing import Self

from hil.errors import EquipmentError
from hil.usage import processor_s

_PARENT = "OTFS_TESTBED_PARENT"
_START_TIMEOUT_S = 90
_GRACE_S = 2.0


class Child:
    """`python -m module arguments` with `text` for its input, stopped when the context is left."""

    def __init__(self, name: str, module: str, *arguments: str, text: str) -> None:
        self.name, self._text = name, text
        # -P: a folder named `calibration` in the working directory must not shadow the package.
        self._command = [sys.executable, "-P", "-m", module, *arguments]
        self._unread = b""

    def __enter__(self) -> Self:
        self._errors = tempfile.TemporaryFile()
        environment = os.environ | {_PARENT: str(os.getpid()), "OPENBLAS_NUM_THREADS": "1"}
        with tempfile.TemporaryFile() as source:
            source.write(self._text.encode())
            source.seek(0)
            # In its own group it misses the terminal's Ctrl-C, so the parent sets the order of
            # shutdown; and if it is frozen when the parent dies, the kernel hangs up on it.
            self._process = subprocess.Popen(
                self._command,
                stdin=source,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                env=environment,
                process_group=0,
            )
        return self

    def __exit__(self, *_: object) -> None:
        with self._errors, self._process as process:
            self.ask_to_stop()
            try:
                process.wait(_GRACE_S)
            except subprocess.TimeoutExpired:
                process.kill()

    @property
    def busy_s(self) -> float:
        """Its processor time so far."""
        return processor_s(self._process.pid)

    def ask_to_stop(self) -> None:
        self._process.terminate()

    def read_line(self) -> str:
        """The next line that it prints while starting."""
        assert self._process.stdout is not None
        descriptor = self._process.stdout.fileno()
        while b"\n" not in self._unread:
            if not select.select([descriptor], [], [], _START_TIMEOUT_S)[0]:
                raise EquipmentError(f"{self.name}: did not start within {_START_TIMEOUT_S} s")
            if not (data := os.read(descriptor, 4096)):
                self._process.wait()
                self.check()
            self._unread += data
        line, _, self._unread = self._unread.partition(b"\n")
        return line.decode()

    def check(self) -> None:
        """Raise, with its last words, if it has ended."""
        if (status := self._process.poll()) is not None:
            self._errors.seek(0)
            last = self._errors.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise EquipmentError(
                f"{self.name}: its process ended with status {status}. {last}".strip()
            )


def tune_process() -> None:
    """Call first in a program that may be a `Child`."""
    # The collector would spend a third of a short command's time on modules that are never freed.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if parent := os.environ.pop(_PARENT, None):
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
