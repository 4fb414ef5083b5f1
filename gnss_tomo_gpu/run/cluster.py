"""Solve days on the workers of a Dask cluster. They read the input and return the result; only the client writes."""

import itertools
import queue
import threading
import uuid
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.compute.threads import limited_threads
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.run.catalog import Selection
from gnss_tomo_gpu.run.file_engine import FileEngine
from gnss_tomo_gpu.settings import Settings
from gnss_tomo_gpu.version import __version__

CONNECT_SECONDS = 20

_one_day_at_a_time = threading.Lock()  # a day uses all of a worker's threads
_engines: dict[str, FileEngine] = {}


def solve_on_cluster(
    scheduler: Any, stations: pd.DataFrame, settings: Settings, jobs: Iterable[tuple[Selection, np.ndarray]]
) -> Iterator[xr.Dataset]:
    """Results as they finish. ``scheduler`` is an address or a Client. Dask reruns the day of a worker that dies."""
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask: run pip install '.[cluster]' in the gnss-tomo-gpu checkout") from None

    run, jobs, running = (uuid.uuid4().hex, __version__, stations, settings), iter(jobs), set[Any]()
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    with ExitStack() as stack:
        client = scheduler
        if isinstance(scheduler, str):
            try:
                client = stack.enter_context(
                    distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
                )
            except (OSError, ValueError) as error:
                raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
        if not client.nthreads():
            warnings.warn("the scheduler has no workers yet; waiting for one", stacklevel=2)
        stack.callback(lambda: client.cancel(list(running)))
        while True:
            # Few days are in flight, so that finished ones do not pile up in memory.
            room = max(2 * len(client.nthreads()), 2) - len(running)
            for job in itertools.islice(jobs, max(room, 0)):
                running.add(future := client.submit(_solve_day, run, job, pure=False))
                future.add_done_callback(finished.put)
            if not running:
                return
            running.remove(future := finished.get())
            result, messages = future.result()
            for message in messages:
                warnings.warn(message, stacklevel=2)
            yield result


def _solve_day(
    run: tuple[str, str, pd.DataFrame, Settings], job: tuple[Selection, np.ndarray]
) -> tuple[xr.Dataset, list[Any]]:
    from distributed import get_worker

    name, version, stations, settings = run
    if version != __version__:
        raise InputError(f"a worker has gnss-tomo-gpu {__version__}, and the client {version}")
    with (
        _one_day_at_a_time,
        limited_threads(get_worker().state.nthreads),
        warnings.catch_warnings(record=True) as caught,
    ):
        if name not in _engines:
            _engines.clear()
            _engines[name] = FileEngine(stations, settings)
        return _engines[name].solve(*job), [warning.message for warning in caught]
