"""Solve a long span into a folder, a day at a time."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.cuda.availability import gpu_count
from gnss_tomo_gpu.compute.threads import thread_count
from gnss_tomo_gpu.errors import DataWarning, InputError
from gnss_tomo_gpu.memory import available_bytes, require_memory
from gnss_tomo_gpu.physics.time import Time, format_time, utc_time
from gnss_tomo_gpu.run.engine import Progress
from gnss_tomo_gpu.run.folders.archive import Archive
from gnss_tomo_gpu.run.folders.catalog import Catalog
from gnss_tomo_gpu.run.folders.file_engine import FileEngine
from gnss_tomo_gpu.run.folders.folder import RunFolder
from gnss_tomo_gpu.run.folders.retention import warn_of_kept
from gnss_tomo_gpu.run.folders.review import review_stations, warn_of_wrong_ground
from gnss_tomo_gpu.run.folders.spill import with_tables_as_files
from gnss_tomo_gpu.run.folders.workers import WORKER_BYTES, leave_if_unguarded, solve_in_processes, solve_on_cluster
from gnss_tomo_gpu.run.inputs import Inputs
from gnss_tomo_gpu.run.overview import Overview
from gnss_tomo_gpu.run.schedule import Timing
from gnss_tomo_gpu.run.unused import warn_of_plan, warn_unused
from gnss_tomo_gpu.settings import Settings, merged_settings

if TYPE_CHECKING:
    import distributed

EPOCHS_A_PROCESS = 100


@dataclass(frozen=True)
class Reanalysis:
    """What a run did."""

    written: list[Path]
    skipped: list[Path]
    """Finished earlier, from the same input or from more."""
    epochs: pd.DataFrame
    """The status, counts and residuals of each epoch that was solved and written."""
    kept: dict[np.datetime64, str] = field(default_factory=dict)
    """The finished epochs that were not replaced, each with what the input lacks now."""
    overview: Overview | None = field(default=None, repr=False)
    """What the summary is made from."""


def reanalyse(
    inputs: Inputs,
    out: str | PathLike[str],
    *,
    start: Time | None = None,
    end: Time | None = None,
    overwrite: bool = False,
    client: "str | distributed.Client | None" = None,
    processes: int | None = 1,
    settings: Settings | None = None,
    progress: Callable[[int], Progress] | None = None,
    **options: object,
) -> Reanalysis:
    """Write one NetCDF file a day into the folder ``out``, in memory that does not grow with the span.

    Days that are finished, and whose input has not changed, are skipped. An epoch is never replaced by one made from
    less input, and a folder that holds a run with other settings is refused. ``overwrite`` redoes every epoch asked
    for, and replaces such a run whole. ``client`` is a Dask ``Client`` or a scheduler's address. Without one, days are
    shared among local ``processes``: None chooses their number, and more than one needs a script's usual ``__main__``
    guard. The other arguments are as in `solve`.
    """
    leave_if_unguarded()
    settings = merged_settings(settings, options)
    start = None if start is None else utc_time("start", start)
    processes = None if processes is None else checks.integer("processes", processes, at_least=1)
    inputs = Inputs.of(inputs)
    inputs.require_delays()
    inputs.require_apart_from(Path(out))
    if client is not None and processes not in (None, 1):
        warn_unused("processes", "the scheduler's workers solve the days")

    with RunFolder.opened(Path(out), "solve", settings, start, overwrite) as folder:
        catalog = Catalog(with_tables_as_files(inputs, folder.path, settings), folder.stored_catalog())
        has_new_input = catalog.add_changes()
        warn_of_plan(inputs, settings, options, catalog.has_directions(settings.own_residuals))
        epochs = _epochs(catalog, Timing.of(settings), folder.anchor, start, end)
        if (stations := folder.stations) is None:
            stations = catalog.stations(settings)
        elif has_new_input or overwrite or settings.exclude:
            stations = _reviewed(
                stations, folder, catalog, settings, replaces_all=overwrite and folder.has_only(epochs)
            )
        catalog.survey.check_gradients(stations, settings)
        local = FileEngine(stations, folder.as_begun(settings), folder.stored_ground())
        folder.store_catalog(catalog)

        archive = Archive(folder, catalog, stations, settings)
        days = archive.plan(epochs, overwrite)
        advance = progress(sum(map(len, days))) if progress else None
        for result in _solved_days(local, catalog, days, client, processes, advance):
            archive.store(result)
        for times in archive.postponed_days():
            archive.store(local.solve(catalog.select(local.engine.timing.span_of(times)), times))

        warn_of_kept(archive.kept)
        overview = Overview.joined(archive.overviews) if archive.overviews else None
        if overview:
            overview.warn(inputs.given())
            folder.store_warnings()  # a run that wrote nothing has nothing to say of the results
    table = overview.epochs if overview else pd.DataFrame()
    return Reanalysis(sorted(archive.written), sorted(archive.skipped), table, archive.kept, overview)


def _reviewed(
    recorded: pd.DataFrame, folder: RunFolder, catalog: Catalog, settings: Settings, replaces_all: bool
) -> pd.DataFrame:
    """The stations for a run that carries on. A ground made with wrong heights is made anew, if nothing rests on it."""
    wrong = review_stations(catalog, recorded, settings)
    if not (wrong and replaces_all):
        warn_of_wrong_ground(wrong)
        return recorded
    folder.start_afresh()
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the review has given them
        return catalog.stations(settings)


def _epochs(
    catalog: Catalog, timing: Timing, anchor: np.datetime64, start: np.datetime64 | None, end: Time | None
) -> np.ndarray:
    span = catalog.span(catalog.delay_kind)
    if span is None:
        raise InputError("the tropo files hold a PPP program's gradients, positions or residuals, but no zenith delays")
    epochs = timing.epochs(span, timing.nearest_epoch(span[0], anchor) if start is None else start, end)
    selection = catalog.select(timing.span_of(epochs))
    if absent := [kind for kind in ("slants", "tropo", "orbits") if selection.get(kind) == []]:
        asked = f"from {format_time(epochs[0])} to {format_time(epochs[-1])}"
        raise InputError(f"the {absent[0]} files hold nothing {asked}. {catalog.describe_spans()}")
    return epochs


def _solved_days(
    local: FileEngine,
    catalog: Catalog,
    days: list[np.ndarray],
    client: object,
    processes: int | None,
    advance: Progress | None,
) -> Iterator[xr.Dataset]:
    engine = local.engine
    jobs = ((catalog.select(engine.timing.span_of(times)), times) for times in days)
    if days and client is not None:
        results = solve_on_cluster(client, engine, jobs)
    elif days and (count := _process_count(local, days, processes)) > 1:
        results = solve_in_processes(count, _gpu_count(engine.settings), engine, jobs)
    else:
        yield from (local.solve(*job, advance) for job in jobs)
        return
    for result in results:
        yield result
        if advance:
            advance(result.sizes["time"])


def _process_count(local: FileEngine, days: list[np.ndarray], asked: int | None) -> int:
    """As asked; or one a GPU, and one a core if each gets enough epochs to repay its start. All must fit in memory."""
    engine = local.engine
    each_bytes = WORKER_BYTES + engine.least_bytes(max(map(len, days)))
    if asked is not None:
        count = min(asked, len(days))
        if count > 1:
            require_memory(count * each_bytes, f"running {count} processes", "fewer processes")
        return count
    if len(days) == 1:
        return 1
    worthwhile = 0 if engine.settings.backend == "cuda" else sum(map(len, days)) // EPOCHS_A_PROCESS
    wanted = max(_gpu_count(engine.settings), min(thread_count(), worthwhile))
    return min(wanted, len(days), available_bytes() // (2 * each_bytes))


def _gpu_count(settings: Settings) -> int:
    return 0 if settings.backend == "cpu" else gpu_count()
