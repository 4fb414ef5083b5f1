"""Solve a long span into a folder, a day at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.cuda.availability import gpu_count
from gnss_tomo_gpu.compute.runtime.threads import thread_count
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.inversion.stacks import ranges
from gnss_tomo_gpu.inversion.status import WITH_FIELD
from gnss_tomo_gpu.memory import available_bytes, require_memory
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.time import Time, format_time, utc_time
from gnss_tomo_gpu.run.engine import Progress
from gnss_tomo_gpu.run.folders.catalog import Catalog
from gnss_tomo_gpu.run.folders.file_engine import FileEngine
from gnss_tomo_gpu.run.folders.folder import RunFolder, held
from gnss_tomo_gpu.run.folders.ledger import Ledger, Stored
from gnss_tomo_gpu.run.folders.regrid import engine_for
from gnss_tomo_gpu.run.folders.spill import with_tables_as_files
from gnss_tomo_gpu.run.folders.workers import WORKER_BYTES, leave_if_unguarded, solve_in_processes, solve_on_cluster
from gnss_tomo_gpu.run.inputs.given import Inputs
from gnss_tomo_gpu.run.inputs.schedule import Timing
from gnss_tomo_gpu.run.inputs.unused import warn_of_plan, warn_unused
from gnss_tomo_gpu.run.results.overview import Overview
from gnss_tomo_gpu.settings import Settings, merged_settings

if TYPE_CHECKING:
    import distributed

EPOCHS_A_PROCESS = 100
LONGEST_GAP_DAYS = 31  # in the delays, whose days are still written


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
    include: Sequence[str] = (),
    client: "str | distributed.Client | None" = None,
    processes: int | None = 1,
    settings: Settings | None = None,
    progress: Callable[[int], Progress] | None = None,
    **options: object,
) -> Reanalysis:
    """Write one NetCDF file a day into the folder ``out``, in memory that does not grow with the span.

    Days that are finished, and whose input has not changed, are skipped. An epoch is never replaced by one made from
    less input, and a folder that holds a run with other settings is refused. ``overwrite`` redoes every epoch asked
    for, and replaces such a run whole. Stations stay excluded from a folder until they are named in ``include``.

    ``client`` is a Dask ``Client`` or a scheduler's address. Without one, days are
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

    with held(Path(out)) as noted:
        folder = RunFolder(Path(out), "solve", settings, start, overwrite, include, noted)
        catalog = Catalog(with_tables_as_files(inputs, folder.path, settings), folder.stored_catalog())
        catalog.add_changes()
        warn_of_plan(inputs, settings, options, catalog.has_directions(settings.own_residuals))
        epochs = _epochs(catalog, Timing.of(settings), folder.anchor, start, end)
        solve_each = partial(_solved_days, catalog=catalog, client=client, processes=processes, progress=progress)
        local = engine_for(folder, catalog, solve_each, overwrite, is_whole=start is None and end is None)
        catalog.survey.check_gradients(local.engine.stations, settings)
        folder.store_catalog(catalog)

        ledger = Ledger(folder, catalog, overwrite)
        days = np.split(epochs, np.flatnonzero(np.diff(epochs.astype("datetime64[D]"))) + 1)
        due = [times for times in map(ledger.due, days) if len(times)]
        overviews = {}
        for path, result, _ in _stored_days(partial(solve_each, local), due, ledger, folder, catalog):
            overviews[path] = Overview.of(result)
            folder.store_warnings()

        ledger.warn_of_kept(ledger.kept)
        overview = Overview.joined(list(overviews.values())) if overviews else None
        if overview:
            overview.warn(inputs.given())
            folder.store_warnings()  # a run that wrote nothing has nothing to say of the results
        skipped = {folder.file_for(day[0]) for day in days} - overviews.keys()
    table = overview.epochs if overview else pd.DataFrame()
    return Reanalysis(sorted(overviews), sorted(skipped), table, ledger.kept, overview)


def _stored_days(
    solve: Callable[[list[np.ndarray]], Iterable[xr.Dataset]],
    days: list[np.ndarray],
    ledger: Ledger,
    folder: RunFolder,
    catalog: Catalog,
) -> Iterator[Stored]:
    """A day with no field is no reason to delete an earlier run, so it waits until another has."""
    postponed = []
    for result in solve(days):
        if folder.replaces_a_run and not np.isin(result["status"], WITH_FIELD).any():
            postponed.append(result["time"].to_numpy())
        elif stored := ledger.store(result):
            yield stored
    if postponed and folder.replaces_a_run:
        raise InputError.in_file(
            folder.path, f"no epoch could be solved, so its earlier run stays. {catalog.describe_spans()}"
        )
    if postponed:
        yield from _stored_days(solve, postponed, ledger, folder, catalog)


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
    is_near = _is_near_delays(epochs, catalog.spans(catalog.delay_kind))
    if not is_near.all():
        far = epochs[~is_near].astype("datetime64[D]")
        fault = f"left out {len(np.unique(far)):,} days between {far[0]} and {far[-1]} that are far from any delays"
        warn(f"{fault}; check --start, --end and the files' dates. {catalog.describe_spans()}")
    return epochs[is_near]


def _is_near_delays(epochs: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Whether an epoch's day is next to one that some files' spans reach, or in a short gap between two."""
    firsts, lasts = np.unique(spans.astype("datetime64[D]").astype(np.int64), axis=0).T
    reached = np.concatenate([[-np.inf], np.unique(ranges(firsts, lasts + 1 - firsts)), [np.inf]])
    days = epochs.astype("datetime64[D]").astype(np.int64)
    after = reached.searchsorted(days)
    since, until = days - reached[after - 1], reached[after] - days
    return (np.minimum(since, until) <= 1) | (since + until <= LONGEST_GAP_DAYS)


def _solved_days(
    local: FileEngine,
    days: list[np.ndarray],
    catalog: Catalog,
    client: object,
    processes: int | None,
    progress: Callable[[int], Progress] | None,
) -> Iterator[xr.Dataset]:
    engine, advance = local.engine, progress(sum(map(len, days))) if progress else None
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
