"""The one seam through which work is spread: local threads, local processes or a Dask cluster."""

import atexit
import operator
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import partial
from typing import Any

from popfit.errors import InputError, NoResultError
from popfit.processes import Crew, Result, Task
from popfit.progress import track

MOST_PROCESSES = 60  # Windows can wait for no more at once
CONNECT_SECONDS = 5
WORKER_WAIT_SECONDS = 600  # a batch queue can take minutes to start the first worker


@dataclass(frozen=True)
class _Pool:
    jobs: int | None = None  # None: every core
    client: Any = None  # a distributed.Client


_pool: ContextVar[_Pool] = ContextVar("pool", default=_Pool())  # noqa: B039 (frozen)
_crews: dict[int, Crew] = {}  # by the number of jobs


@contextmanager
def workers(jobs: int | None = None, scheduler: Any = None) -> Iterator[None]:
    """Run the block's parallel work on `jobs` local cores, or on a Dask `scheduler` (address or Client).

    With neither, the choice made by an enclosing block stands; the default is every local core.
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs must be 1 or more, not {jobs}. Leave it out to use every core.")
    with ExitStack() as stack:
        if isinstance(scheduler, str):
            scheduler = stack.enter_context(_connect(scheduler))
        if jobs is not None or scheduler is not None:
            stack.callback(_pool.reset, _pool.set(_Pool(jobs, scheduler)))
        yield


def tracked_map(label: str, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
    """`parallel_map`, with a progress bar that counts the tasks."""
    with track(label, len(tasks)) as advance:
        for result in parallel_map(function, tasks):
            yield result
            advance()


def parallel_map(function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
    """Yield `function(task)` in task order. Both must pickle."""
    pool, queue = _pool.get(), list(tasks)
    run = partial(_run_alone, function)
    jobs = pool.jobs or _core_count()
    if pool.client is not None:
        yield from _on_cluster(pool.client, run, queue)
    elif jobs == 1 or len(queue) < 2:
        yield from map(run, queue)
    else:
        from threadpoolctl import threadpool_limits

        crew = _crews.setdefault(jobs, Crew(min(jobs, _core_count(), MOST_PROCESSES + 1) - 1 or 1))
        kind = getattr(getattr(function, "func", function), "__qualname__", "")
        # Each task gets the caller's context, so it can show progress.
        calls = [
            partial(copy_context().run, crew.run, run, task, kind, len(queue) - done)
            for done, task in enumerate(queue, start=1)
        ]
        with threadpool_limits(1), ThreadPoolExecutor(min(jobs, crew.size + 1)) as threads:
            yield from threads.map(operator.call, calls)


def threaded_map(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """On this computer's cores, for tasks of milliseconds that run in compiled code and so leave Python free."""
    jobs = min(_pool.get().jobs or _core_count(), _core_count(), len(tasks))
    if jobs < 2:
        return list(map(function, tasks))
    with ThreadPoolExecutor(jobs) as threads:
        return list(
            threads.map(operator.call, [partial(copy_context().run, function, task) for task in tasks])
        )


@atexit.register
def dismiss_processes() -> None:
    for crew in list(_crews.values()):
        crew.dismiss()


def _run_alone(function: Callable[[Task], Result], task: Task) -> Result:
    """The cores are taken already, so work that a task spreads again stays where it is."""
    with workers(jobs=1):
        return function(task)


def _core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError('A scheduler needs Dask. In popfit\'s folder, run: pip install ".[dask]"') from error
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at '{address}' ({error}). Check that it is running and that the "
            "address has the form tcp://HOST:PORT, or leave the scheduler out to use this computer."
        ) from error


def _on_cluster(client: Any, run: Callable[[Task], Result], queue: list[Task]) -> Iterator[Result]:
    from distributed import KilledWorker

    from popfit.progress import track

    futures = [client.submit(partial(run, task), key=f"popfit-{uuid.uuid4().hex}") for task in queue]
    try:
        for future in futures:
            while not _finishes_within(future, seconds=2):
                if not client.nthreads():
                    with track("Waiting for a Dask worker"):
                        _wait_for_worker(client)
            yield future.result()
    except KilledWorker as error:
        raise NoResultError(
            "The same task killed several Dask workers, most often for lack of memory. Give them more."
        ) from error
    finally:
        client.cancel([future for future in futures if not future.done()])


def _finishes_within(future: Any, seconds: float) -> bool:
    try:
        future.exception(timeout=seconds)
    except TimeoutError:
        return False
    return True


def _wait_for_worker(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
    except TimeoutError as error:
        raise NoResultError(
            f"The Dask scheduler has had no worker for {WORKER_WAIT_SECONDS} s. Start one and run again."
        ) from error
