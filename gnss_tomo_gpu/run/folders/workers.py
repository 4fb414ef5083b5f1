"""Solve days in other processes: local ones, or the workers of a Dask cluster.

Workers read the input and return the result. Only the caller writes, so a worker that dies harms nothing.
"""

import itertools
import multiprocessing
import os
import queue
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from multiprocessing.context import SpawnContext, SpawnProcess
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.compute.runtime.dispatch import leave_gpus_to_others
from gnss_tomo_gpu.compute.runtime.threads import limited_threads, thread_count
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.notices import warn, withheld
from gnss_tomo_gpu.run.engine import Engine
from gnss_tomo_gpu.run.folders.file_engine import FileEngine
from gnss_tomo_gpu.run.folders.listing import Selection
from gnss_tomo_gpu.run.inputs.ground import Ground
from gnss_tomo_gpu.settings import Settings
from gnss_tomo_gpu.version import __version__

CONNECT_SECONDS = 20
WORKER_BYTES = 200 * 2**20  # the libraries of one process
_WORKER_NAME = "gnss-tomo-worker"
_UNGUARDED_STATUS = 86

Job = tuple[Selection, np.ndarray]

_one_day_at_a_time = threading.Lock()  # a day uses all of a worker's threads
_engines: dict[str, FileEngine] = {}


@dataclass(frozen=True)
class _Run:
    """What a worker needs to build the caller's engine."""

    name: str
    version: str
    stations: pd.DataFrame
    settings: Settings
    ground: Ground

    @classmethod
    def of(cls, engine: Engine) -> "_Run":
        return cls(uuid.uuid4().hex, __version__, engine.stations, engine.settings, engine.ground)


_Day = tuple[xr.Dataset, list[Warning]]


class _WorkerContext(SpawnContext):
    """Gives each of its processes a GPU or none, and remembers them, so that it can tell why one died."""

    def __init__(self, gpus: Sequence[str | None]) -> None:
        self._gpus = itertools.cycle(gpus)
        self._workers: list[SpawnProcess] = []

    def Process(self, target: Callable[..., None], args: tuple[object, ...]) -> SpawnProcess:  # type: ignore[override]
        self._workers.append(SpawnProcess(target=_work_on, args=(next(self._gpus), target, *args), name=_WORKER_NAME))
        return self._workers[-1]

    def cause_of_death(self) -> Exception:
        statuses = {worker.exitcode for worker in self._workers}
        if _UNGUARDED_STATUS in statuses:
            return InputError('several processes need the script\'s work to be under: if __name__ == "__main__":')
        return ChildProcessError(
            f"a worker process died (exit status {' or '.join(map(str, statuses))}), perhaps for want of memory. "
            "The finished days are safe; run again with fewer processes"
        )


def solve_in_processes(count: int, gpu_count: int, engine: Engine, jobs: Iterable[Job]) -> Iterator[xr.Dataset]:
    """Results as they finish. Unlike threads, processes also run the Python between the kernels side by side."""
    run = _Run.of(engine)
    threads = max(1, thread_count() // count)
    context = _WorkerContext(_share_out_gpus(count, gpu_count, engine.settings.backend))
    pool = ProcessPoolExecutor(count, context, _end_with_parent)
    try:
        yield from _as_finished(lambda job: pool.submit(_solve_day, run, job, threads), jobs, lambda: count)
    except BrokenProcessPool:
        pool.shutdown()
        raise context.cause_of_death() from None
    finally:
        pool.shutdown(cancel_futures=True)


def _share_out_gpus(count: int, gpu_count: int, backend: str) -> list[str | None]:
    """Each process's GPU, as CUDA_VISIBLE_DEVICES names it. Under ``auto``, those beyond the GPUs use the CPU."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = visible.split(",")[:gpu_count] if visible else [str(number) for number in range(gpu_count)]
    if backend == "cuda" and gpus:
        return [gpus[worker % len(gpus)] for worker in range(count)]
    return [gpus[worker] if worker < len(gpus) else None for worker in range(count)]


def _work_on(gpu: str | None, work: Callable[..., None], *arguments: object) -> None:
    if gpu is None:
        leave_gpus_to_others()
    else:
        os.environ["CUDA_VISIBLE_DEVICES"] = gpu  # unlike choosing a device, it makes no context
    work(*arguments)


def leave_if_unguarded() -> None:
    """End a worker that has reached the call which started it, as it does in a script with no main guard."""
    if multiprocessing.current_process().name == _WORKER_NAME:
        os._exit(_UNGUARDED_STATUS)


def solve_on_cluster(scheduler: Any, engine: Engine, jobs: Iterable[Job]) -> Iterator[xr.Dataset]:
    """Results as they finish. ``scheduler`` is an address or a Client. Dask reruns the day of a worker that dies."""
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask: run pip install '.[cluster]' in the gnss-tomo-gpu checkout") from None

    run = _Run.of(engine)
    with ExitStack() as stack:
        try:
            connect = partial(distributed.Client, timeout=CONNECT_SECONDS, set_as_default=False)
            client = stack.enter_context(connect(scheduler)) if isinstance(scheduler, str) else scheduler
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
        if not client.nthreads():
            warn("the scheduler has no workers yet; waiting for one", UserWarning)
        yield from _as_finished(
            lambda job: client.submit(_solve_day, run, job, pure=False), jobs, lambda: len(client.nthreads())
        )


def _as_finished(
    submit: Callable[[Job], Future[_Day]], jobs: Iterable[Job], workers: Callable[[], int]
) -> Iterator[xr.Dataset]:
    """Few days are in flight at a time, so that finished ones do not pile up in memory."""
    finished: queue.SimpleQueue[Future[_Day]] = queue.SimpleQueue()
    waiting, running = iter(jobs), set[Future[_Day]]()
    try:
        while True:
            for job in itertools.islice(waiting, max(2 * max(workers(), 1) - len(running), 0)):
                running.add(future := submit(job))
                future.add_done_callback(finished.put)
            if not running:
                return
            running.remove(future := finished.get())
            result, messages = future.result()
            for message in messages:
                warn(message)
            yield result
    finally:
        for future in running:
            future.cancel()


def _end_with_parent() -> None:
    """A pool's workers would otherwise wait for ever after their parent is killed."""

    def watch(parent: multiprocessing.process.BaseProcess) -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, args=[multiprocessing.parent_process()], daemon=True).start()


def _solve_day(run: _Run, job: Job, threads: int | None = None) -> _Day:
    if run.version != __version__:
        raise InputError(f"a worker has gnss-tomo-gpu {__version__}, and the client {run.version}")
    if threads is None:
        from distributed import get_worker

        threads = get_worker().state.nthreads
    with _one_day_at_a_time, limited_threads(threads), withheld(Warning) as caught:
        if run.name not in _engines:
            _engines.clear()
            _engines[run.name] = FileEngine(run.stations, run.settings, run.ground)
        return _engines[run.name].solve(*job), caught
