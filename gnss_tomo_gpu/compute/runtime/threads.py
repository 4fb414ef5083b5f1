"""Run work on every core.

The kernels release the GIL, so plain Python threads drive them. Unlike Numba's own parallel loops, that is safe
to call from several threads at once, and after a fork.
"""

import itertools
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from gnss_tomo_gpu.notices import carrying_listeners

Item = TypeVar("Item")
Result = TypeVar("Result")

_local = threading.local()
_blas_lock = threading.Lock()
_blas_limits: list[AbstractContextManager[None]] = []


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_most_threads(), "gnss-tomo")


def _most_threads() -> int:
    """As Numba counts them, without importing it."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    given = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(int(given), 1) if given.isdigit() else cores


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def thread_count() -> int:
    """Threads that the caller may use: ``NUMBA_NUM_THREADS`` or ``numba.set_num_threads``, and 1 inside a task."""
    limit, numba = getattr(_local, "limit", 2**31), sys.modules.get("numba")
    if limit == 1:
        return 1
    return min(limit, int(numba.get_num_threads()) if numba else _most_threads())


@contextmanager
def limited_threads(limit: int) -> Iterator[None]:
    """Let the calling thread's kernels use no more than this many threads."""
    before, _local.limit = getattr(_local, "limit", 2**31), limit
    try:
        yield
    finally:
        _local.limit = before


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (SciPy has a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, so that it does not fight ours for the cores. The last caller out restores it."""
    with _blas_lock:
        _blas_limits.append(_blas().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop().__exit__(None, None, None)


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """``[function(item) for item in items]``, shared between the caller and the pool."""
    helpers = min(thread_count(), len(items)) - 1 if len(items) > 1 else 0
    if helpers < 1:
        return [function(item) for item in items]
    results: dict[int, Result] = {}
    tickets, failed = itertools.count(), threading.Event()

    def work() -> None:
        try:
            with limited_threads(1):
                while not failed.is_set() and (ticket := next(tickets)) < len(items):
                    results[ticket] = function(items[ticket])
        except BaseException:
            failed.set()
            raise

    futures = [_pool().submit(carrying_listeners(work)) for _ in range(helpers)]
    try:
        work()
    finally:
        errors = [future.exception() for future in futures if not future.cancel()]
    for error in filter(None, errors):
        raise error
    return [results[ticket] for ticket in range(len(items))]


def map_if_heavy(function: Callable[[Item], Result], items: Sequence[Item], heavy: bool) -> list[Result]:
    """`parallel_map`, unless the items are mostly Python: threads would then spend their time passing the GIL."""
    return parallel_map(function, items) if heavy else [function(item) for item in items]


def spans(count: int, smallest: int, largest: int = 2**62) -> list[slice]:
    """Cut ``range(count)`` into a few spans a thread, each long enough to repay its dispatch."""
    pieces = min(max(count // smallest, 1), 4 * thread_count())
    pieces -= pieces % thread_count() if pieces > thread_count() else 0  # so that the threads finish together
    length = max(min(-(-count // pieces), largest), 1)
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def start_helper(module: str, function: str) -> subprocess.Popen[bytes]:
    """A process of one thread that calls a function, for work that holds the GIL.

    It is a plain command, and not one of multiprocessing, so that a script needs no main guard.
    """
    settings = {
        "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
        "NUMBA_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"import {module}; {module}.{function}()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | settings,
    )
