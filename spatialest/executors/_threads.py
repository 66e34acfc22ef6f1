"""Count cores, start threads, and keep BLAS's own threads from competing with them."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ContextDecorator, contextmanager
from dataclasses import replace
from functools import cache
from numbers import Integral
from typing import Any

import joblib
from threadpoolctl import ThreadpoolController

from spatialest.executors._base import SERIAL, WorkerPool
from spatialest.executors._joblib_backend import is_inside_worker


def available_cores() -> int:
    """Return the cores within the CPU affinity, a container's quota and a joblib worker's share."""
    cores = joblib.cpu_count()
    # joblib tells each worker process its share through this variable. It may list nested levels.
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    if limit.isdigit() and int(limit) > 0:
        return min(cores, int(limit))
    if is_inside_worker():  # A worker thread is not told its share.
        return 1
    return cores


def count_workers(n_jobs: int | None, cores: int) -> int:
    """Return the number of workers that ``n_jobs`` asks for: -1 is all cores, -2 all but one."""
    if n_jobs is None:
        return 1
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a non-zero integer (-1 for all cores), not {n_jobs!r}.")
    if n_jobs > 0:
        return int(n_jobs)
    return max(cores + 1 + int(n_jobs), 1)


@cache
def _blas_controller() -> ThreadpoolController:
    """Return the controller of NumPy's and SciPy's BLAS. Finding them is slow, so it is cached."""
    import scipy.linalg  # noqa: F401  SciPy has its own BLAS, which must be loaded to be found.

    return ThreadpoolController().select(user_api="blas")


class _OneBlasThread(ContextDecorator):
    """A context manager and decorator that holds BLAS to one thread.

    BLAS's own threads spin while they wait for each other, and so slow down several times over when
    another process shares the cores. All linear algebra therefore runs under this limit.

    The limit belongs to the process, and several threads may be inside at once. So the first to
    enter sets it, and the last to leave restores it.
    """

    def __init__(self) -> None:
        self._n_entered = 0
        self.renew_lock()

    def renew_lock(self) -> None:
        """Replace the lock. After a fork, a thread that the child lacks may hold the old one."""
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if self._n_entered == 0:
                self._limiter = _blas_controller().limit(limits=1)
            self._n_entered += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._n_entered -= 1
            if self._n_entered == 0:
                self._limiter.restore_original_limits()


one_blas_thread = _OneBlasThread()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_blas_thread.renew_lock)


@contextmanager
def thread_pool(n_threads: int) -> Iterator[WorkerPool]:
    """Yield a pool of threads, with BLAS held to one thread in each.

    The threads end with the block, so that a later fork finds none. joblib's thread backend is not
    used, because it polls every 10 ms, which is longer than most tasks here take.
    """
    with one_blas_thread:
        if n_threads == 1:
            yield SERIAL
            return
        threads = ThreadPoolExecutor(n_threads, thread_name_prefix="spatialest")

        def imap(function: Callable[[Any], Any], items: list[Any]) -> Iterator[Any]:
            if len(items) > 1:
                return threads.map(function, items)
            return map(function, items)

        try:
            yield replace(SERIAL, imap=imap, n_workers=n_threads)
        finally:
            threads.shutdown(cancel_futures=True)


def start_threads(n_jobs: int | None) -> AbstractContextManager[WorkerPool]:
    """Return a `thread_pool` of ``n_jobs`` threads, for tasks that must share their arrays."""
    return thread_pool(count_workers(n_jobs, available_cores()))
