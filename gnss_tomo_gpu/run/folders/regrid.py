"""The grid of a folder. Its first stations lay it, and it is laid anew when the network has outgrown it."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.errors import InputError, format_names
from gnss_tomo_gpu.io.formats.gtx import load_geoid
from gnss_tomo_gpu.io.results.netcdf import Header, read_header, write_result
from gnss_tomo_gpu.mesh.domain import Domain, QualityFlag
from gnss_tomo_gpu.notices import warn, withheld
from gnss_tomo_gpu.physics.station_names import match_names
from gnss_tomo_gpu.run.folders.catalog import Catalog
from gnss_tomo_gpu.run.folders.file_engine import FileEngine
from gnss_tomo_gpu.run.folders.folder import RunFolder
from gnss_tomo_gpu.run.folders.ledger import Ledger
from gnss_tomo_gpu.settings import Settings

FINER, WIDER, MORE = 0.8, 1.5, 2.0  # the spacing, the area and the stations of a network that has outgrown its grid

SolveEach = Callable[[FileEngine, list[np.ndarray]], Iterable[xr.Dataset]]
"""Gives the result of each group of epochs, in any order."""


def engine_for(
    folder: RunFolder, catalog: Catalog, solve_each: SolveEach, overwrite: bool, is_whole: bool
) -> FileEngine:
    """On the folder's grid. If a better one is due, every stored epoch is first solved again on that.

    A run ``is_whole`` if it was given no start or end.
    """
    settings, recorded = folder.settings, folder.stations
    if recorded is None:
        folder.planned_stations = catalog.stations(settings)
        return FileEngine(folder.planned_stations, settings, None, looks_ahead=folder.looks_ahead)
    is_worth_a_look = catalog.has_read or overwrite or settings.exclude
    faults = _faults_of_grid(recorded, catalog, settings, overwrite) if is_worth_a_look else []
    if faults:
        try:
            engine = _regridded(folder, catalog, solve_each, may_be_poorer=overwrite and is_whole)
        except InputError as error:
            warn(f"{'; '.join(faults)}. It keeps its grid, since {error}; solve into a new folder for a better one")
        else:
            warn(f"{'; '.join(faults)}. So every epoch was solved again, on a new grid")
            return engine
    return FileEngine(recorded, settings, folder.stored_ground(), looks_ahead=folder.looks_ahead)


def _faults_of_grid(recorded: pd.DataFrame, catalog: Catalog, settings: Settings, overwrite: bool) -> list[str]:
    """Those that call for a new one. Today's coordinates are warned of as on a first run."""
    catalog.complete_survey()
    faults = _outgrown(recorded, catalog.stations(settings, also_known=recorded.index), settings)
    errors_m = catalog.survey.height_errors_m(recorded[recorded["doubt"] == QualityFlag.NONE])
    if wrong := list(errors_m.index[errors_m != 0]):
        fault = f"this folder's ground was made with heights that do not fit the delays, of {format_names(wrong)}"
        if overwrite:
            return [*faults, fault]
        warn(f"{fault}; solve into a new folder, or give --overwrite")
    return faults


def _outgrown(recorded: pd.DataFrame, today: pd.DataFrame, settings: Settings) -> list[str]:
    """How stations that have joined would change the grid, if they clearly would."""
    joined = today.drop(list(match_names(today.index, recorded.index)))
    if joined.empty:
        return []
    geoid = load_geoid(settings.geoid)
    with withheld():  # the engine gives them
        old, new = (Domain(stations, settings, geoid) for stations in (recorded, pd.concat([recorded, joined])))
    old_m2, new_m2 = (np.prod(domain.inner[1] - domain.inner[0]) for domain in (old, new))
    old_count, new_count = len(old.station_positions), len(new.station_positions)
    old_km, new_km = old.spacing_m / 1000, new.spacing_m / 1000
    changes = {
        f"{new_count} stations, not {old_count}": new_count >= MORE * old_count,
        f"a spacing of {new_km:.0f} km, not {old_km:.0f}": new_km <= FINER * old_km,
        f"{new_m2 / old_m2:.1f} times the area": new_m2 >= WIDER * old_m2,
    }
    clear = " and ".join(text for text, is_clear in changes.items() if is_clear)
    return [f"the network has outgrown this folder's grid: a new one would have {clear}"] if clear else []


def _regridded(folder: RunFolder, catalog: Catalog, solve_each: SolveEach, may_be_poorer: bool) -> FileEngine:
    """The new results wait in a hidden folder until all are there. Raises InputError if any would be poorer."""
    ledger = Ledger(folder, catalog, overwrite=False)
    headers = {path: header for path in folder.results() if len((header := read_header(path)).times)}
    if any(map(ledger.has_lost_input, headers.values())):
        raise InputError("the input of some finished epochs is gone")
    with withheld():  # they have been given
        catalog.complete_survey(whole=True)
        stations = catalog.stations(folder.settings)
    engine = FileEngine(stations, folder.settings, None, looks_ahead=folder.looks_ahead)
    with folder.replacing_results(stations) as staging:
        for result in solve_each(engine, [header.times for header in headers.values()]):
            times = result["time"].to_numpy()
            path = folder.file_for(times[0])
            earlier = None if may_be_poorer else folder.stored_result(times[0])
            if earlier is not None and (poorer := ledger.poorer_epochs(result, earlier, headers[path])):
                raise InputError(f"some finished epochs would have less input ({next(iter(poorer.values()))})")
            write_result(ledger.with_record(result, Header.none(), times), staging / path.name)
    return engine
