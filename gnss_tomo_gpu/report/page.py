"""Put a report together, and write it."""

import json
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.inversion.status import WITH_FIELD, Status
from gnss_tomo_gpu.io.atomic import atomic_path, check_writable
from gnss_tomo_gpu.io.files import Paths
from gnss_tomo_gpu.io.results.netcdf import join_results, surface_source
from gnss_tomo_gpu.io.results.stored_run import HeldRun, StoredRun
from gnss_tomo_gpu.plots.geography import MapFrame
from gnss_tomo_gpu.products.sampling import with_time_axis
from gnss_tomo_gpu.report import states
from gnss_tomo_gpu.report.frames import Frame, Json, MapGrid, packed, packed_maps
from gnss_tomo_gpu.report.scoring import Scores, launch_epochs, scored_part, scores_of
from gnss_tomo_gpu.report.templates import template
from gnss_tomo_gpu.settings import Settings
from gnss_tomo_gpu.verification.scores import sounding_table
from gnss_tomo_gpu.version import __version__

MOST_FRAMES = 300
MOST_DATA_BYTES = 3_000_000
_MAP_UNITS = 1000  # across a map, for its coasts and borders
_NO_RESIDUAL = -32768

Item = TypeVar("Item")


class Contents(NamedTuple):
    """What a report is made from."""

    outline: xr.Dataset
    grid: MapGrid
    frames: Sequence[Frame]
    scores: Scores | None = None
    is_live: bool = False


def write_report(
    result: xr.Dataset | Paths, out: str | PathLike[str], soundings: pd.DataFrame | Paths | None = None
) -> None:
    """Write one web page that needs no network: maps with a time slider, epochs, stations, warnings and settings.

    ``result`` is a dataset, a file or a run's folder, which is read a part at a time. With ``soundings`` the page has
    scores too. Its maps are of at most 300 epochs, spread evenly, and take at most 3 MB.
    """
    check_report_name(Path(out))
    run = HeldRun(with_time_axis(result)) if isinstance(result, xr.Dataset) else StoredRun(result)
    scores = None
    if soundings is not None:
        table = sounding_table(soundings)
        scored = [scored_part(part) for part in run.parts(launch_epochs(run.outline, table))]
        scores = scores_of(join_results(scored), table)
    grid = MapGrid(run.outline)
    frames = [frame for part in run.parts(_mapped_epochs(run.outline)) for frame in grid.frames_of(part)]
    write_page(Contents(run.outline, grid, sorted(frames, key=lambda frame: frame.time), scores), Path(out))


def check_report_name(path: Path) -> None:
    """Refuse, before any work is done, a file that cannot be the report."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError.in_file(path, "a report's name must end in .html")
    check_writable(path)


def write_page(contents: Contents, path: Path) -> None:
    """Whole or not at all."""
    outline = contents.outline
    epochs, stations = states.epoch_table(outline), states.station_summary(outline)
    frames = contents.frames
    data = _script_data(contents, frames, stations)
    while (excess := len(json.dumps(data)) / MOST_DATA_BYTES) > 1 and len(frames) > 2:
        frames = _spread(frames, max(int(0.97 * len(frames) / excess), 2))
        data = _script_data(contents, frames, stations)
    settings, defaults = json.loads(outline.attrs["settings"]), Settings().as_mapping()
    page = template("report.html").render(
        attributes=outline.attrs,
        ground_source=surface_source(outline["surface_height"]),
        first=epochs.index[0],
        last=epochs.index[-1],
        epoch_count=len(epochs),
        solved_count=int((epochs["status"] == Status.SOLVED).sum()),
        frame_count=len(frames),
        epochs=states.epoch_rows(epochs),
        most_rows=states.MOST_ROWS,
        timeline=states.timeline_of(epochs),
        stations=list(stations.itertuples()),
        settings=[(name, value, value != defaults.get(name)) for name, value in settings.items()],
        warnings=json.loads(outline.attrs.get("warnings", "[]")),
        scores=contents.scores,
        is_live=contents.is_live,
        version=__version__,
        data=data,
    )
    with atomic_path(path) as temporary:
        temporary.write_text(page, "utf-8", errors="replace")


def _mapped_epochs(outline: xr.Dataset) -> np.ndarray:
    """All of them; or, if they are too many, some of those that have a field."""
    times, has_field = outline["time"].to_numpy(), np.isin(outline["status"], WITH_FIELD)
    if len(times) > MOST_FRAMES and has_field.any():
        times = times[has_field]
    return np.array(_spread(list(times), MOST_FRAMES))


def _spread(items: Sequence[Item], most: int) -> Sequence[Item]:
    """Evenly, with the first and the last."""
    return [items[position] for position in np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)]


def _script_data(contents: Contents, frames: Sequence[Frame], stations: pd.DataFrame) -> Json:
    times = np.array([frame.time for frame in frames])
    shown, region = contents.outline.sel(time=times), MapFrame(contents.outline)
    station_states, residuals_mm = states.station_states(shown, stations)
    tenths = np.nan_to_num(np.round(10 * residuals_mm).clip(-32767, 32767), nan=_NO_RESIDUAL).astype("<i2")
    return {
        "live": contents.is_live,
        "region": {name: getattr(region, name) for name in ("south", "north", "west", "east", "tallness")},
        "coasts": _path(region.outlines.coasts, region),
        "borders": _path(region.outlines.borders, region),
        "epochs": [row._asdict() for row in states.epoch_rows(states.epoch_table(shown))],
        "shares": states.shares_of_span(times, contents.outline["time"].to_numpy()).round(5).tolist(),
        "stations": {
            "names": stations.index.tolist(),
            "latitudes": stations["latitude"].round(4).tolist(),
            "longitudes": region.eastings(stations["longitude"]).round(4).tolist(),
            "states": packed(station_states),
            "residuals": packed(tenths),
            "missing": _NO_RESIDUAL,
        },
        "maps": packed_maps(frames, contents.grid),
    }


def _path(lines: Iterable[np.ndarray], region: MapFrame) -> str:
    """As SVG writes one, in whole `_MAP_UNITS` from the north-west corner."""
    size = np.array([region.east - region.west, (region.south - region.north) / region.tallness])
    parts = []
    for line in lines:
        points = np.round(_MAP_UNITS * (line - [region.west, region.north]) / size).astype(int)
        moves = np.diff(points, axis=0)
        if steps := " ".join(map(str, moves[moves.any(axis=1)].ravel())):
            parts.append(f"M{points[0, 0]} {points[0, 1]}l{steps}")
    return "".join(parts)
