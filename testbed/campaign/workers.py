"""Running ideal draws on all cores or on a Dask cluster, with results in a fixed order."""

import multiprocessing
import os
import pickle
import signal
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any, TypeVar, Union

from threadpoolctl import threadpool_limits

from hil.errors import EquipmentError, InputError
from hil.processes import end_with_parent
from testbed.channels.files import ChannelFile, supply
from testbed.channels.path_table import PathTable

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
Tables = dict[str, PathTable]  # of channel files, by their digests
Cluster = Union[str, "Client"]  # a Dask scheduler's address, or a client of it

PATIENCE_S = 20  # with a cluster that has no workers
_kept: Tables = {}  # in a local worker


@dataclass(frozen=True)
class _Workers:
    submit: Callable[[Callable[[], Any]], Any]  # returns a future
    result: Callable[[Any], Any]
    slots: int


def local_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_order(
    tasks: Iterable[Callable[[], T] | None],
    workers: int,
    dask: Cluster | None = None,
    files: Iterable[ChannelFile] = (),
) -> Generator[T, None, None]:
    """Each task's result. Tasks are taken lazily, only a few ahead of the results.

    After a None, no task is taken until all the results so far have been.
    The `files` that they use are sent to each worker once.
    """
    # A worker of somebody's process pool may have no children.
    if not dask and (workers == 1 or multiprocessing.current_process().daemon):
        with threadpool_limits(1):
            yield from (task() for task in tasks if task)
        return
    running: deque[Future[T]] = deque()
    tables = {file.digest: file.table for file in files}
    with _cluster(dask, tables) if dask else _pool(workers, tables) as pool:
        try:
            for task in tasks:
                if task:
                    running.append(pool.submit(task))
                while len(running) >= (2 * pool.slots if task else 1):
                    yield pool.result(running.popleft())
            while running:
                yield pool.result(running.popleft())
        finally:
            for future in running:
                future.cancel()


@contextmanager
def _pool(workers: int, tables: Tables) -> Iterator[_Workers]:
    context = multiprocessing.get_context("spawn")  # a fork would inherit the folder's lock
    try:
        with ProcessPoolExecutor(workers, context, _start_worker, (os.getpid(), tables)) as pool:
            yield _Workers(lambda task: pool.submit(_work, task), Future.result, workers)
    except BrokenExecutor:
        raise EquipmentError("a worker process was killed, perhaps for lack of memory") from None


@contextmanager
def _cluster(dask: Cluster, tables: Tables) -> Iterator[_Workers]:
    with _client(dask) as client:
        from distributed import KilledWorker

        name = f"dask: the cluster at {client.scheduler.address}"
        # The result of a task, so that the scheduler can make it again for a worker that is new.
        sent = client.submit(pickle.loads, pickle.dumps(tables), pure=False)

        slots = max(2, sum(client.nthreads().values()))

        def result(future: Any) -> Any:
            idle_s = 0
            while idle_s < PATIENCE_S:
                with suppress(TimeoutError):
                    return future.result(timeout=1)
                if future.done():
                    return future.result()
                idle_s = 0 if client.nthreads() else idle_s + 1
            raise EquipmentError(f"{name} has had no workers for {PATIENCE_S} s; start some")

        try:
            yield _Workers(partial(client.submit, _work, tables=sent, pure=False), result, slots)
        except KilledWorker as error:
            raise EquipmentError(
                f"{name}: its workers keep dying on one draw; they may lack memory, or a plug-in "
                f"may crash them. See the log of {error.last_worker.address}"
            ) from None
        except ModuleNotFoundError as error:
            raise EquipmentError(f"{name} lacks a package: {error}") from None
        except (CancelledError, OSError) as error:
            raise EquipmentError(f"{name} has stopped answering: {error}") from None


@contextmanager
def _client(dask: Cluster) -> Iterator["Client"]:
    """One that the caller gave stays open."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--dask needs dask.distributed; install the `dask` extra") from None
    if isinstance(dask, Client):
        if dask.status != "running":
            raise InputError(f"dask: the client is {dask.status}")
        yield dask
        return
    try:
        client = Client(dask, timeout="10s", set_as_default=False)
    except TypeError:
        raise InputError(f"dask: expected an address or a client, found {dask!r:.60}") from None
    except (OSError, ValueError) as error:
        raise EquipmentError(f"dask: cannot reach the scheduler at {dask}: {error}") from None
    with client:
        yield client


def _start_worker(parent: int, tables: Tables) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the controller to handle
    end_with_parent(parent)
    _kept.update(tables)


@cache
def _limit_threads() -> None:
    threadpool_limits(1)


def _work(task: Callable[[], T], tables: Tables = _kept) -> T:
    """BLAS sums in another order with more threads, and results must not depend on that."""
    _limit_threads()
    supply(tables)
    return task()
