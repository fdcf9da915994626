"""Making sure that Ctrl-C, Ctrl-Z and SIGTERM never leave a radio on."""

import _thread
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from types import FrameType

from hil.posix import require_posix

_Handler = Callable[[int, FrameType | None], object]
_Guard = Callable[[], AbstractContextManager[object]]

_suspension_guards: list[_Guard] = []


@contextmanager
def _handled(handler: _Handler, *numbers: signal.Signals) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield  # handlers only ever run in the main thread
        return
    heeded = [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]
    previous = {number: signal.signal(number, handler) for number in heeded}
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old)


def _terminate_soon() -> None:
    def send() -> None:
        time.sleep(0.001)
        os.kill(os.getpid(), signal.SIGTERM)

    _thread.start_new_thread(send, ())  # `threading` takes locks, which a handler must not


@contextmanager
def terminate_like_interrupt() -> Iterator[None]:
    """Inside, SIGTERM and a closed terminal raise KeyboardInterrupt, and none gets lost."""
    previous = sys.unraisablehook

    def raise_again(unraisable: "sys.UnraisableHookArgs") -> None:
        # Python drops what is raised in `__del__`, and that is where libiio closes its buffers.
        if unraisable.exc_type is KeyboardInterrupt:
            _terminate_soon()
        else:
            previous(unraisable)

    def interrupt(_number: int, frame: FrameType | None) -> None:
        # It also drops what is raised in that hook, and on a busy host the signal is back by then.
        if any(caller.f_code is raise_again.__code__ for caller, _ in traceback.walk_stack(frame)):
            _terminate_soon()
        else:
            raise KeyboardInterrupt

    require_posix()
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with _handled(interrupt, signal.SIGTERM, signal.SIGHUP):
        sys.unraisablehook = raise_again
        try:
            yield
        finally:
            sys.unraisablehook = previous


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the block has ended."""
    held: list[int] = []
    numbers = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
    try:
        with _handled(lambda number, _: held.append(number), *numbers):
            yield
    finally:
        if held:
            signal.raise_signal(held[0])


@contextmanager
def around_suspension(guard: _Guard) -> Iterator[None]:
    """Inside, Ctrl-Z enters `guard()` before the process stops, and `fg` leaves it."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if in_main_thread and signal.getsignal(signal.SIGTSTP) == signal.SIG_DFL:
        signal.signal(signal.SIGTSTP, _suspend)
    _suspension_guards.append(guard)
    try:
        yield
    finally:
        _suspension_guards.remove(guard)
        if (
            in_main_thread
            and not _suspension_guards
            and signal.getsignal(signal.SIGTSTP) is _suspend
        ):
            signal.signal(signal.SIGTSTP, signal.SIG_DFL)


def _suspend(_number: int, _frame: FrameType | None) -> None:
    with ExitStack() as stack:
        for guard in list(_suspension_guards):
            stack.enter_context(guard())
        signal.raise_signal(signal.SIGSTOP)
