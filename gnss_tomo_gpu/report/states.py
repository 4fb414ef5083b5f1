"""What a report says of the epochs and the stations."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.errors import format_names
from gnss_tomo_gpu.inversion.status import Status
from gnss_tomo_gpu.products.stations import station_residuals, station_table

MOST_ROWS = 1000
MOST_BINS = 600
_EPOCHS_AT_A_TIME = 2000
_FIGURES = ["station_count", "ray_count", "residual_rms", "first_guess_residual_rms"]


class StationState(IntEnum):
    """In one epoch. report.js knows the numbers."""

    ABSENT = 0
    USED = 1
    DOUBTED = 2


class EpochRow(NamedTuple):
    """One epoch, or a span of them with one status, as text."""

    time: str
    state: str
    is_flagged: bool
    stations: str
    rays: str
    residual: str
    suspects: str


class Timeline(NamedTuple):
    """A run in at most `MOST_BINS` steps. Positions are shares of its span, and of the highest residual."""

    solution: str  # SVG paths of the residual
    first_guess: str
    highest_mm: float
    bars: list[tuple[float, float, str]]  # left, width and kind


def epoch_table(outline: xr.Dataset) -> pd.DataFrame:
    """Indexed by time."""
    columns = {name: outline[name].to_numpy() for name in ("status", "status_reason", *_FIGURES)}
    table = pd.DataFrame(columns, outline.indexes["time"])
    return table.assign(suspects=outline["suspect_stations"].to_numpy() if "suspect_stations" in outline else "")


def epoch_rows(epochs: pd.DataFrame) -> list[EpochRow]:
    """A row each; or, if they are too many, a row for each of the newest spans that have one status."""
    numbers = np.arange(len(epochs)) if len(epochs) <= MOST_ROWS else (epochs["status"].diff() != 0).cumsum().to_numpy()
    spans = epochs.reset_index().groupby(numbers)
    table = spans[_FIGURES].median().join(spans[["time", "status", "status_reason", "suspects"]].first())
    table = table.assign(end=spans["time"].last(), epochs=spans.size())
    return [_row_of(span) for _, span in table.tail(MOST_ROWS).iterrows()]


def timeline_of(epochs: pd.DataFrame) -> Timeline:
    """A step that holds any flagged epoch is shown as flagged."""
    shares = shares_of_span(epochs.index.to_numpy(), epochs.index.to_numpy())
    count = int(min(round(1 / np.diff(shares).min()) if len(shares) > 1 else 1, MOST_BINS))
    steps = epochs.groupby((shares * count).astype(int))
    residuals_mm = 1000 * steps[["residual_rms", "first_guess_residual_rms"]].mean()
    highest_mm = float(np.fmax(np.ceil(residuals_mm.max().max()), 1.0))

    def path(values_mm: pd.Series) -> str:
        points = values_mm.dropna()
        follows = np.diff(points.index, prepend=-2) == 1
        return "".join(
            f"{'L' if is_joined else 'M'}{(step + 0.5) / count:.4f} {1 - value_mm / highest_mm:.3f}h0"
            for is_joined, (step, value_mm) in zip(follows, points.items(), strict=True)
        )

    is_flagged = steps["status"].max() != Status.SOLVED
    begins_a_bar = (is_flagged != is_flagged.shift()) | (np.diff(is_flagged.index, prepend=-2) != 1)
    bars = [
        (bar.index[0] / count, len(bar) / count, "flagged" if bar.iloc[0] else "solved")
        for _, bar in is_flagged.groupby(begins_a_bar.cumsum())
    ]
    return Timeline(
        path(residuals_mm["residual_rms"]), path(residuals_mm["first_guess_residual_rms"]), highest_mm, bars
    )


def shares_of_span(times: np.ndarray, run: np.ndarray) -> np.ndarray:
    """Where times lie on the timeline of a run's epochs, from 0 to 1."""
    step = np.diff(run).min() if len(run) > 1 else np.timedelta64(1, "h")
    return (times - run[0] + step / 2) / (run[-1] - run[0] + step)


def station_summary(outline: xr.Dataset) -> pd.DataFrame:
    """`station_table`, with the counts of epochs ``used`` and ``suspect``, and the residual's mean and rms in mm."""
    stations = station_table(outline).sort_index()
    sums = pd.DataFrame(0.0, stations.index, ["used", "suspect", "fitted", "total_mm", "total_mm2"])
    for first in range(0, outline.sizes["time"] if len(stations) else 0, _EPOCHS_AT_A_TIME):
        rows = station_residuals(outline.isel(time=slice(first, first + _EPOCHS_AT_A_TIME))).set_index("station")
        residual_mm = 1000 * rows["residual_m"]
        terms = {"suspect": rows["suspect"], "fitted": residual_mm.notna(), "total_mm": residual_mm}
        part = pd.DataFrame({"used": 1, **terms, "total_mm2": residual_mm**2}).groupby("station").sum()
        sums = sums.add(part, fill_value=0)
    return stations.assign(
        used=sums["used"].astype(int),
        suspect=sums["suspect"].astype(int),
        mean_mm=sums["total_mm"] / sums["fitted"],
        rms_mm=np.sqrt(sums["total_mm2"] / sums["fitted"]),
    )


def station_states(outline: xr.Dataset, stations: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each (times, stations): the `StationState`, and the residual in mm."""
    states = np.full((outline.sizes["time"], len(stations)), StationState.ABSENT, np.uint8)
    residuals_mm = np.full(states.shape, np.nan)
    if len(stations):
        rows = station_residuals(outline)
        cells = outline.indexes["time"].get_indexer(rows["time"]), stations.index.get_indexer(rows["station"])
        is_doubted = rows["suspect"].to_numpy(bool) | (stations["doubt"].to_numpy()[cells[1]] != "")
        states[cells] = np.where(is_doubted, StationState.DOUBTED, StationState.USED)
        residuals_mm[cells] = 1000 * rows["residual_m"]
    return states, residuals_mm


def _row_of(span: pd.Series) -> EpochRow:
    state = Status(span["status"]).meaning
    time = f"{span['time']:%Y-%m-%d %H:%M:%S}"
    if span["epochs"] > 1:
        time += f" to {span['end']:%Y-%m-%d %H:%M:%S} ({span['epochs']:,} epochs)"
    fit = f"{1000 * span['residual_rms']:.1f} ({1000 * span['first_guess_residual_rms']:.1f})"
    return EpochRow(
        time=time,
        state=": ".join(filter(None, [state, span["status_reason"]])),
        is_flagged=bool(span["status"]),
        stations=f"{span['station_count']:.0f}",
        rays=f"{span['ray_count']:,.0f}",
        residual=fit if pd.notna(span["residual_rms"]) else "",
        suspects=format_names(span["suspects"].split(", ")) if span["epochs"] == 1 else "",
    )
