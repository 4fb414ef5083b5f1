"""Solve a long span into a folder, a day at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.cuda.availability import cupy_installed
from gnss_tomo_gpu.compute.threads import thread_count
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.netcdf import write_result
from gnss_tomo_gpu.physics.time import format_time, utc_time
from gnss_tomo_gpu.run.catalog import Catalog
from gnss_tomo_gpu.run.engine import Progress
from gnss_tomo_gpu.run.file_engine import FileEngine
from gnss_tomo_gpu.run.folder import RunFolder
from gnss_tomo_gpu.run.inputs import Inputs
from gnss_tomo_gpu.run.result import epoch_table
from gnss_tomo_gpu.run.schedule import Timing
from gnss_tomo_gpu.run.workers import solve_in_processes, solve_on_cluster
from gnss_tomo_gpu.settings import Settings, merged_settings

EPOCHS_A_PROCESS = 100


@dataclass(frozen=True)
class Reanalysis:
    """What a run did."""

    written: list[Path]
    skipped: list[Path]
    """Finished earlier, from the same input."""
    epochs: pd.DataFrame
    """The status, counts and residuals of each epoch of the files written."""


def reanalyse(
    inputs: Inputs,
    out: str | PathLike[str],
    *,
    start: Any = None,
    end: Any = None,
    overwrite: bool = False,
    client: Any = None,
    processes: int | None = 1,
    settings: Settings | None = None,
    progress: Callable[[int], Progress] | None = None,
    **options: Any,
) -> Reanalysis:
    """Write one NetCDF file a day into the folder ``out``, in memory that does not grow with the span.

    Days that are finished, and whose input has not changed, are skipped. A folder that holds a run with other
    settings is refused. ``overwrite`` redoes every day asked for, and replaces such a run whole. ``client`` is a Dask
    ``Client`` or a scheduler's address. Without one, days are shared among local ``processes``: None chooses their
    number, and more than one needs a script's usual ``__main__`` guard. The other arguments are as in `solve`.
    """
    settings = merged_settings(settings, options)
    timing, start = Timing.of(settings), None if start is None else utc_time("start", start)
    processes = None if processes is None else checks.integer("processes", processes, at_least=1)
    inputs = Inputs.of(inputs)
    inputs.require_delays()
    inputs.require_apart_from(Path(out))
    with RunFolder.opened(Path(out), "solve", settings, start, overwrite) as folder:
        catalog = Catalog(inputs, folder.stored_catalog())
        for change in catalog.changed_files():
            catalog.add(*change)
        span = catalog.delay_span()
        assert span is not None  # a kind of input with no files has been refused
        epochs = timing.epochs(span, timing.nearest_epoch(span[0], folder.anchor) if start is None else start, end)
        selection = catalog.select(timing.span_of(epochs))
        if absent := [kind for kind in ("slants", "tropo", "orbits") if selection.get(kind) == []]:
            raise InputError(
                f"the {absent[0]} files hold nothing from {format_time(epochs[0])} to {format_time(epochs[-1])}"
            )
        local = FileEngine(stations := catalog.stations() if folder.stations is None else folder.stations, settings)
        folder.store_catalog(catalog.as_mapping())

        days, skipped = _days_to_solve(folder, catalog, timing, epochs, overwrite)
        advance = progress(sum(map(len, days))) if progress else None

        jobs = ((catalog.select(timing.span_of(times)), times) for times in days)
        processes = _usual_processes(settings, days) if processes is None else min(processes, len(days))
        elsewhere = days and (client is not None or processes > 1)
        if not elsewhere:
            results: Iterator[Any] = (local.solve(*job, advance) for job in jobs)
        elif client is None:
            results = solve_in_processes(processes, stations, settings, jobs)
        else:
            results = solve_on_cluster(client, stations, settings, jobs)
        written, tables = [], []
        for result in results:
            times = result["time"].to_numpy()
            result.attrs["input_fingerprint"] = catalog.fingerprint(timing.span_of(times))
            folder.begin(stations)
            write_result(result, folder.file_for(times[0]))
            written.append(folder.file_for(times[0]))
            tables.append(epoch_table(result))
            if advance and elsewhere:
                advance(len(times))
    return Reanalysis(sorted(written), skipped, pd.concat(tables).sort_index() if tables else pd.DataFrame())


def _days_to_solve(
    folder: RunFolder, catalog: Catalog, timing: Timing, epochs: np.ndarray, overwrite: bool
) -> tuple[list[np.ndarray], list[Path]]:
    days, skipped = [], []
    for wanted in np.split(epochs, np.flatnonzero(np.diff(epochs.astype("datetime64[D]"))) + 1):
        stored_times, attributes = folder.header_for(wanted[0])
        times = np.union1d(wanted, stored_times)  # a shorter span must not cost a day the epochs that it has
        finished = len(times) == len(stored_times) and attributes.get("input_fingerprint") == catalog.fingerprint(
            timing.span_of(times)
        )
        if finished and not overwrite:
            skipped.append(folder.file_for(wanted[0]))
        else:
            days.append(times)
    return days, skipped


def _usual_processes(settings: Settings, days: list[np.ndarray]) -> int:
    """One a core, if each gets enough epochs to repay its start; but only one where there may be a GPU to share."""
    if settings.backend != "cpu" and cupy_installed():
        return 1
    return min(thread_count(), len(days), sum(map(len, days)) // EPOCHS_A_PROCESS)
