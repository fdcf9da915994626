"""A process that pays once for imports and kernels, and forks each `Child` from itself.

The controller could not fork them safely: it has threads, sockets and a run folder's lock. The
standard library's fork server would run the user's script again in each child.
"""

import gc
import os
import pkgutil
import runpy
import select
import signal
import socket
import sys
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

from hil.processes import PARENT, Order


def serve(orders: socket.socket) -> Order:
    """Returns only in a child. The server ends when its parent closes `orders`.

    An order comes as four descriptors: a line, and the child's standard streams. The line brings
    the `Order` and then any signals, and takes back the child's process id and then its status.
    """
    children: dict[Connection, int] = {}
    ended, wake = socket.socketpair()
    wake.setblocking(False)
    signal.set_wakeup_fd(wake.fileno())
    signal.signal(signal.SIGCHLD, lambda *_: None)
    while True:
        watched: list[socket.socket | Connection] = [ended, orders]
        watched += [line for line in children if not line.closed]
        ready = select.select(watched, [], [])[0]
        if ended in ready:
            ended.recv(4096)
        for line in children.keys() & ready:
            _pass_signal(line, children[line])
        _report_ends(children)
        if orders in ready:
            if not (descriptors := socket.recv_fds(orders, 1, 4)[1]):
                sys.exit()
            line, streams = Connection(descriptors[0]), descriptors[1:]
            order: Order = line.recv()
            _preload(order)
            order.environment[PARENT] = str(os.getpid())
            if not (pid := os.fork()):
                signal.set_wakeup_fd(-1)
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                for unwanted in (*watched, wake, line):
                    unwanted.close()
                _become(order, streams)
                return order
            children[line] = pid
            _tell(line, pid)
            for descriptor in streams:
                os.close(descriptor)


def _pass_signal(line: Connection, pid: int) -> None:
    try:
        os.kill(pid, line.recv())
    except (EOFError, OSError):
        line.close()  # nobody wants this child any more
        os.kill(pid, signal.SIGTERM)


def _report_ends(children: dict[Connection, int]) -> None:
    for line, pid in list(children.items()):
        ended, status = os.waitpid(pid, os.WNOHANG)
        if ended:
            _tell(line, os.waitstatus_to_exitcode(status))
            del children[line]
            line.close()


def _tell(line: Connection, number: int) -> None:
    with suppress(OSError):
        line.send(number)


def _preload(order: Order) -> None:
    for name in order.preload:
        with suppress(Exception):  # the child will meet the same fault, and can report it
            if callable(found := pkgutil.resolve_name(name)):
                found()
    sys.stdout.flush()
    gc.freeze()  # or a child's collector would copy the memory that they share


def _become(order: Order, streams: list[int]) -> None:
    # In its own group, a child that is frozen when the server ends is hung up on by the kernel.
    os.setpgid(0, 0)
    for standard, descriptor in enumerate(streams):
        os.dup2(descriptor, standard)
        os.close(descriptor)
    os.environ.clear()
    os.environ.update(order.environment)
    with suppress(OSError):
        os.chdir(order.folder)
    with suppress(OSError):  # so that `top` tells the children apart
        Path("/proc/self/comm").write_bytes(order.name.encode())
    sys.argv[1:] = order.arguments


if __name__ == "__main__":
    gc.set_threshold(50_000)
    module = serve(socket.socket(fileno=int(sys.argv[1]))).module
    runpy.run_module(module, run_name="__main__", alter_sys=True)
