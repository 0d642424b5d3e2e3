"""Worker processes that take over from threads once work proves long.

Threads start at once and share memory, but Python's lock lets them overlap only inside the solver: two gave 1.0 to
1.4 times the speed of one. A process overlaps fully, but takes two seconds and 250 MB to start.
"""

import math
import os
import signal
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar

from popfit.errors import NoResultError

Task = TypeVar("Task")
Result = TypeVar("Result")

LONG_SECONDS = 8.0  # of one kind of task, done and foreseen
IDLE_SECONDS = 20  # after which the processes end

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Crew:
    """`size` processes beside this one. Where a task runs depends on the clock; its result does not."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._lock, self._free = threading.Lock(), threading.Semaphore(size)
        self._last_active = -math.inf
        self._running = 0
        self._reset()

    def _reset(self) -> None:
        self._spent: dict[object, float] = defaultdict(float)
        self._executor: Any = None

    def run(self, function: Callable[[Task], Result], task: Task, kind: object, waiting: int) -> Result:
        """`function(task)`, in a free process or else here. `waiting` more tasks of its `kind` are to follow."""
        began = time.monotonic()
        with self._lock:
            if not self._running and began - self._last_active > IDLE_SECONDS:
                self._reset()
            self._running += 1
            executor = self._executor  # even while it starts: a second thread here would only slow the first
        try:
            if executor is not None and self._free.acquire(blocking=False):
                return self._elsewhere(executor, function, task)
            result = function(task)
        finally:
            with self._lock:
                self._running, self._last_active = self._running - 1, time.monotonic()
        self._account(kind, time.monotonic() - began, waiting)
        return result

    def dismiss(self) -> None:
        """Give back the processes' memory now."""
        with self._lock:
            if not self._running:
                if self._executor is not None:
                    self._executor.shutdown(kill_workers=True)
                self._reset()

    def _account(self, kind: object, seconds: float, waiting: int) -> None:
        with self._lock:
            self._spent[kind] += seconds
            if self._executor is None and self._spent[kind] + seconds * waiting >= LONG_SECONDS:
                # loky, unlike multiprocessing, needs no `if __name__ == "__main__"` and works from a notebook.
                from loky import ProcessPoolExecutor

                self._executor = ProcessPoolExecutor(
                    self.size,
                    timeout=IDLE_SECONDS,
                    initializer=_prepare,
                    initargs=(os.getpid(),),
                    env=_ONE_THREAD,
                )

    def _elsewhere(self, executor: Any, function: Callable[[Task], Result], task: Task) -> Result:
        from loky import BrokenProcessPool

        try:
            return executor.submit(function, task).result()
        except BrokenProcessPool as error:
            with self._lock:
                self._reset()
            raise NoResultError(
                "A worker process died, most often for lack of memory. Run again with --jobs 1."
            ) from error
        finally:
            self._free.release()


def _prepare(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to answer

    def watch() -> None:  # a worker must not outlive a killed run
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    if os.name == "posix":  # Windows does not re-parent orphans; there the idle timeout ends them
        threading.Thread(target=watch, daemon=True).start()
