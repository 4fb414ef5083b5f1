"""Join the parts that come in separate files: a PPP program's gradients and positions, and a VMF grid's heights."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import InputError, format_names
from gnss_tomo_gpu.io.formats.program_output import ProgramOutput
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.tables.delay_table import MAPPING
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.gradients import COLUMNS as GRADIENT_COLUMNS
from gnss_tomo_gpu.physics.station_names import match_names, with_one_name_each
from gnss_tomo_gpu.physics.station_places import (
    ANOTHER_SITE_M,
    POSITION,
    conflicts,
    describe_conflicts,
    warn_of_conflicts,
)

_SLACK = pd.Timedelta(1, "min")  # a last interval can end just before the last delay


def joined_part(outputs: Sequence[ProgramOutput], name: str) -> pd.DataFrame | None:
    """One part of all the outputs, in their order."""
    parts = _parts(outputs, name)
    return Rows.joined(parts).frame() if parts else None


def newest_part(outputs: Sequence[ProgramOutput], name: str) -> pd.DataFrame | None:
    """As `joined_part`. Where a station's runs overlap, the one that ends last counts, as it does for the delays."""
    table = joined_part(outputs, name)
    if table is None:
        return None
    lengths = list(map(len, _parts(outputs, name)))
    runs = table.groupby([np.repeat(np.arange(len(lengths)), lengths), "station"], observed=True)
    spans = runs.agg(first=("time", "min"), last=("until" if "until" in table else "time", "max"))
    spans = with_one_name_each(spans.reset_index("station").astype({"station": str}))

    starts = spans.groupby(["station", "last"])["first"].min().sort_index(ascending=False)
    later_starts = starts.groupby("station").cummin().groupby("station").shift().rename("displaced_from")
    displaced_from = spans.join(later_starts, on=["station", "last"])["displaced_from"].to_numpy()[runs.ngroup()]
    return table[~(table["time"].to_numpy() >= displaced_from)].reset_index(drop=True)


def _parts(outputs: Sequence[ProgramOutput], name: str) -> list[Rows]:
    return [parts[name] for output in outputs if name in (parts := output.parts())]


def with_companions(delays: pd.DataFrame, outputs: Sequence[ProgramOutput]) -> pd.DataFrame:
    """The programs' delays take the gradient of their interval, and the position that is nearest in time."""
    _warn_of_stations_without_delays(delays, outputs)
    if MAPPING not in delays:
        return delays
    if (gradients := newest_part(outputs, "gradients")) is not None:
        found = _matched(delays, gradients, "backward")
        is_covered = (delays["time"] <= found["until"] + _SLACK) & delays[MAPPING].notna()
        delays = delays.fillna(found.loc[is_covered, GRADIENT_COLUMNS])
    if (positions := joined_part(outputs, "positions")) is not None:
        _require_one_place_each(positions)
        middles = positions.assign(time=positions["time"] + (positions["until"] - positions["time"]) / 2)
        delays = delays.fillna(_matched(delays, middles, "nearest")[POSITION])
    return delays


def _warn_of_stations_without_delays(delays: pd.DataFrame, outputs: Sequence[ProgramOutput]) -> None:
    """A missing or empty file of delays is no surprise in a program's folder, so only its companions tell of it."""
    # Positions do not count: a folder run loads them for a day on either side of their delays.
    tables = [table for output in outputs for table in (output.gradients, output.residuals) if table is not None]
    names = {name for table in tables for name in pd.unique(table["station"])}
    if not names:
        return
    if lacking := sorted(names - set(match_names(names, delays["station"].unique()))):
        message = f"left out {len(lacking)} stations that have gradients or residuals, but no zenith delays"
        warn(f"{message}: {format_names(lacking)}")


def _matched(delays: pd.DataFrame, rows: pd.DataFrame, direction: str) -> pd.DataFrame:
    """One of the rows for each delay, with the delays' index. Of rows at one time, the last counts."""
    names = match_names(rows["station"].unique(), delays["station"].unique())
    rows = rows.assign(station=rows["station"].map(names)).dropna(subset="station").astype({"station": str})
    rows = rows.drop_duplicates(["station", "time"], keep="last").sort_values("time")
    keys = delays[["station", "time"]].astype({"station": str}).sort_values("time")
    found = pd.merge_asof(keys, rows, on="time", by="station", direction=direction)
    return found.set_axis(keys.index).reindex(delays.index)


def _require_one_place_each(positions: pd.DataFrame) -> None:
    """A program's parts are joined by name alone, so its stations cannot be told apart."""
    positions = with_one_name_each(positions).sort_values("until", kind="stable")
    found = conflicts(positions)
    if doubled := {name: pair for name, pair in found.items() if pair[0].metres_to(pair[1]) > ANOTHER_SITE_M}:
        advice = "each station needs a name of its own, and RTKLIB's is the start of the file's name"
        raise InputError(f"files of one name are from different places: {describe_conflicts(doubled)}; {advice}")
    warn_of_conflicts(positions, "took the second, which is the newer")


def with_heights(grids: pd.DataFrame, orographies: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The nodes of VMF grids take their heights from the orography that has their spacing."""
    latitudes, longitudes = grids["latitude"].to_numpy(), grids["longitude"].to_numpy() % 360
    for orography in orographies:
        if _step_deg(orography["latitude"]) == _step_deg(grids["latitude"]):
            heights_m = orography.pivot(index="latitude", columns="longitude", values="height_m")
            rows, columns = heights_m.index.get_indexer(latitudes), heights_m.columns.get_indexer(longitudes)
            if (rows >= 0).all() and (columns >= 0).all():
                return grids.assign(height_m=heights_m.to_numpy()[rows, columns])
    if orographies:
        warn("the orography is not used: it is that of another VMF grid")
    return grids


def require_one_grid(grids: Sequence[pd.DataFrame]) -> None:
    """VMF1 and VMF3, or two spacings, cannot be interpolated between."""
    kinds = {("VMF3" if "version" in grid else "VMF1", _step_deg(grid["latitude"])) for grid in grids}
    if len(kinds) > 1:
        listed = " and ".join(f"{name} at {step_deg:g}°" for name, step_deg in sorted(kinds))
        raise InputError(f"the VMF files are of different grids, {listed}; give only one kind")


def _step_deg(latitudes: pd.Series) -> float:
    return float(np.diff(np.sort(latitudes.unique())).min(initial=180.0).round(6))
