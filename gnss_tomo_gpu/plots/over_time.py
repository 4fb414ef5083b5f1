"""A result through time: at some places, and at the stations."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from gnss_tomo_gpu.errors import InputError, format_names
from gnss_tomo_gpu.inversion.status import WITH_FIELD
from gnss_tomo_gpu.mesh.storage import stored
from gnss_tomo_gpu.physics.station_names import match_names
from gnss_tomo_gpu.plots import layers
from gnss_tomo_gpu.plots.figures import new_picture
from gnss_tomo_gpu.plots.scales import Limits, Scale, checked_limits, trusted
from gnss_tomo_gpu.products.columns import above, grounds_m, water_above
from gnss_tomo_gpu.products.places import At, Place, find_places
from gnss_tomo_gpu.products.quantities import (
    WATER,
    at_height,
    label_of,
    quantity,
    usual_ground_m,
    usual_heights_m,
    volume_quantity,
)
from gnss_tomo_gpu.products.sampling import with_time_axis
from gnss_tomo_gpu.products.stations import station_residuals

MOST_PLACES = 10
_MOST_DOTS = 60
_MOST_CROSSES = 20_000
_GAP_IN_STEPS = 1.5


def plot_series(
    result: xr.Dataset, at: At, variable: str = WATER, height: float | None = None, *, limits: Limits = None
) -> Figure:
    """A time series at each of some places, given as for `profiles_at`.

    ``variable`` and ``limits`` are as in `plot_slices`. ``height`` is in metres above sea level: by default about
    1 km above the places. Precipitable water and refractivity come with their first guess and their
    sigma. Where no ray came near, the line is faint.
    """
    result = _with_gaps(result)
    places, limits = _few_places(result, at), checked_limits(limits)
    field = quantity(result, variable)
    if "height" not in field.dims:
        if height is not None:
            raise InputError(f"{variable} is of the whole column, so it has no height")
        series = _series_of_column(result, variable, places)
        subject = ""
    else:
        if height is None:
            highest_m = np.nan_to_num(grounds_m(result, places), nan=usual_ground_m(result)).max()
            height = usual_heights_m(result, highest_m)[0]
        series = _series_at_height(result, field, places, height)
        subject = f"{height:g} m above sea level"

    figure = new_picture(result, 10, 4.6, subject)
    axes, times = figure.add_subplot(), result["time"].to_numpy()
    keys: list[Artist] = []
    for number, place in enumerate(places):
        own, colour = series.isel(place=number), f"C{number}"
        _draw_line(axes, times, own["values"]).set(color=colour, alpha=0.3)
        informed = _draw_line(axes, times, own["values"].where(own["informed"]))
        informed.set(color=colour, label=place.name)
        keys.append(informed)
        if "first_guess" in own:
            guess = _draw_line(axes, times, own["first_guess"])
            guess.set(color=colour, linestyle=":", linewidth=1, marker="_", markevery=_is_alone(own["first_guess"]))
        if "sigma" in own:
            low, high = own["values"] - own["sigma"], own["values"] + own["sigma"]
            axes.fill_between(times, low, high, color=colour, alpha=0.15, linewidth=0)
    if "first_guess" in series:
        keys.append(Line2D([], [], color="k", linestyle=":", linewidth=1, label="first guess"))
    if "sigma" in series:
        keys.append(Patch(color="k", alpha=0.15, linewidth=0, label="±1 sigma"))
    if (~series["informed"] & series["values"].notnull()).any():
        keys.append(Line2D([], [], color="k", alpha=0.3, label=layers.HATCHING_LABEL))
    axes.set(ylabel=label_of(field), ylim=limits)
    axes.grid(alpha=0.3)
    _time_axis(axes, times)
    layers.add_legend(figure, keys)
    return figure


def plot_time_height(
    result: xr.Dataset, at: At, variable: str = "wet_refractivity", *, limits: Limits = None
) -> Figure:
    """A time–height section above each of some places, given as for `profiles_at`.

    ``variable`` and ``limits`` are as in `plot_slices`. Epochs that have no field stay blank.
    """
    result = _with_gaps(result)
    places = _few_places(result, at)
    field = above(volume_quantity(result, variable), places)
    values = field.transpose("place", "height", "time").to_numpy()
    coverage = above(result["ray_coverage"], places).transpose("place", "height", "time").to_numpy()
    heights_km, grounds_km = result["height"].to_numpy() / 1000, grounds_m(result, places) / 1000
    in_air = np.broadcast_to(~(heights_km < grounds_km[:, None])[:, :, None], values.shape)
    scale = Scale.of(variable, [trusted(values, in_air & (coverage >= 0.5), in_air)], limits)

    figure = new_picture(result, 10, 1.6 + 2.7 * len(places))
    panels = figure.subplots(len(places), sharex=True, sharey=True, squeeze=False)[:, 0].tolist()
    times = result["time"].to_numpy()
    edges = _cell_edges(times)
    # Each epoch fills its own cell, so that one between two gaps still shows.
    days = np.column_stack([edges[:-1], edges[1:] - 1e-6 * np.diff(edges)]).ravel()
    for number, (axes, place) in enumerate(zip(panels, places, strict=True)):
        layers.draw_field(axes, days, heights_km, values[number].repeat(2, axis=1), scale)
        solved_coverage = np.where(np.isnan(values[number]), np.nan, coverage[number])
        layers.draw_hatching(axes, days, heights_km, solved_coverage.repeat(2, axis=1))
        axes.fill_between(edges[[0, -1]], heights_km[0], grounds_km[number], color=layers.GROUND_COLOUR, zorder=2)
        axes.set(ylabel="Height (km)", xlim=edges[[0, -1]], ylim=layers.height_limits_km(heights_km, grounds_km))
        axes.set_title(place.name, fontsize="medium", parse_math=False)
    _time_axis(panels[-1], times)
    layers.add_colour_bar(figure, panels, scale, field)
    layers.add_legend(figure, [layers.hatching_key(), layers.ground_key()])
    return figure


def plot_residuals(result: xr.Dataset, stations: str | Sequence[str] | None = None, *, limits: Limits = None) -> Figure:
    """Each station's residual over time, as zenith delay in mm: observed less modelled.

    By default every station is a row of colours. Up to ten that are named are drawn as lines. A cross marks an epoch
    in which a station disagreed with the rest.
    """
    table = station_residuals(result)
    result = _with_gaps(result)
    times = result["time"].to_numpy()
    residuals_mm = 1000 * table.pivot(index="station", columns="time", values="residual_m").reindex(columns=times)
    if stations is not None:
        residuals_mm = residuals_mm.loc[_station_names(stations, residuals_mm.index.tolist())]
    suspects = table[table["suspect"] & table["station"].isin(residuals_mm.index)]
    field = xr.DataArray(residuals_mm.to_numpy(), attrs={"long_name": "residual zenith delay", "units": "mm"})

    as_lines = stations is not None and len(residuals_mm) <= MOST_PLACES
    figure = new_picture(result, 10, 4.6 if as_lines else 2.4 + min(0.125 * len(residuals_mm), 60))
    axes = figure.add_subplot()
    keys: list[Artist] = []
    if as_lines:
        for name, series in residuals_mm.iterrows():
            line = _draw_line(axes, times, series)
            line.set(linewidth=1, label=name)
            keys.append(line)
        axes.set(ylabel=label_of(field), ylim=checked_limits(limits))
        axes.grid(alpha=0.3)
        upward = 1000 * suspects["residual_m"].to_numpy()
    else:
        _draw_rows(figure, axes, residuals_mm, field, limits)
        upward = residuals_mm.index.get_indexer(suspects["station"])
    if len(suspects):
        crosses = axes.scatter(suspects["time"], upward, 12, "#d7191c", marker="x", linewidths=0.7, zorder=3)
        crosses.set(label="disagrees with the rest", rasterized=len(suspects) > _MOST_CROSSES)
        keys.append(crosses)
    _time_axis(axes, times)
    layers.add_legend(figure, keys)
    return figure


def _station_names(stations: str | Sequence[str], known: list[str]) -> list[str]:
    """As the result spells them, each once."""
    given = [stations] if isinstance(stations, str) else list(map(str, stations))
    matches = match_names(given, known)
    if unknown := [name for name in given if name not in matches]:
        raise InputError(
            f"the result has no residuals of {format_names(unknown)}; its stations are {format_names(known)}"
        )
    return list(dict.fromkeys(matches.values()))


def _draw_rows(figure: Figure, axes: Axes, residuals_mm: pd.DataFrame, field: xr.DataArray, limits: Limits) -> None:
    scale, rows = Scale.of("residual", [field.to_numpy()], limits), np.arange(len(residuals_mm) + 1)
    edges = _cell_edges(residuals_mm.columns.to_numpy())
    axes.pcolormesh(edges, rows - 0.5, field, cmap=scale.colours, norm=scale.norm, rasterized=True)
    axes.set_yticks(rows[:-1], residuals_mm.index, fontsize=7, parse_math=False)
    axes.set(facecolor="0.75", ylim=(rows[-1] - 0.5, -0.5), xlim=edges[[0, -1]])
    axes.set_title("Grey: no residual", fontsize="medium")
    layers.add_colour_bar(figure, [axes], scale, field, "bottom")


def _series_of_column(result: xr.Dataset, variable: str, places: list[Place]) -> xr.Dataset:
    water = water_above(result, places)
    if variable != WATER:
        at_places = water.get("sigma_mm", above(result[variable], places))
        return xr.Dataset({"values": at_places, "informed": water["informed"]})
    roles = {"precipitable_water_mm": "values", "first_guess_mm": "first_guess", "sigma_mm": "sigma"}
    return water.rename({name: role for name, role in roles.items() if name in water})


def _series_at_height(result: xr.Dataset, field: xr.DataArray, places: list[Place], height_m: float) -> xr.Dataset:
    for place, ground_m in zip(places, grounds_m(result, places), strict=True):
        if height_m < ground_m:
            raise InputError(f"{height_m:g} m is below the ground at {place.name}, which is at {ground_m:.0f} m")
    volumes = {"values": field, "informed": result["ray_coverage"]}
    if field.name == "wet_refractivity":
        volumes["first_guess"] = stored(result, "wet_refractivity_first_guess")
        if "wet_refractivity_sigma" in result:
            volumes["sigma"] = result["wet_refractivity_sigma"]
    series = xr.Dataset({name: at_height(above(volume, places), height_m) for name, volume in volumes.items()})
    return series.assign(informed=series["informed"] >= 0.5)


def _few_places(result: xr.Dataset, at: At) -> list[Place]:
    places = find_places(result, at)
    if len(places) > MOST_PLACES:
        raise InputError(f"{len(places)} places were given, and a picture holds {MOST_PLACES}")
    return places


def _with_gaps(result: xr.Dataset) -> xr.Dataset:
    """With a blank epoch at each end of a gap in its times, so that nothing is drawn across one."""
    result = with_time_axis(result)
    if not np.isin(result["status"], WITH_FIELD).any():
        raise InputError("the result has no solved epoch")
    times = result["time"].to_numpy()
    steps = np.diff(times)
    if len(steps) < 2:
        return result
    step = np.sort(steps)[(len(steps) - 1) // 2]
    is_gap = steps > _GAP_IN_STEPS * step
    if not is_gap.any():
        return result
    blanks = np.concatenate([times[:-1][is_gap] + step, times[1:][is_gap] - step])
    return result.reindex(time=np.union1d(times, blanks), fill_value={"later_stations": ""})


def _cell_edges(times: np.ndarray) -> np.ndarray:
    """In Matplotlib's days. A lone epoch gets an hour."""
    days = date2num(times)
    halves = np.diff(days) / 2 if len(days) > 1 else np.array([1 / 48])
    return np.concatenate([[days[0] - halves[0]], days[:-1] + halves[: len(days) - 1], [days[-1] + halves[-1]]])


def _draw_line(axes: Axes, times: np.ndarray, values: ArrayLike) -> Line2D:
    """A short series has a dot for each value. A long one has them only where there is no line to see."""
    (line,) = axes.plot(times, values, marker=".", markevery=None if len(times) <= _MOST_DOTS else _is_alone(values))
    return line


def _is_alone(values: ArrayLike) -> np.ndarray:
    """Where a value has a blank on both sides."""
    is_known = np.pad(np.isfinite(np.asarray(values)), 1)
    return is_known[1:-1] & ~is_known[:-2] & ~is_known[2:]


def _time_axis(axes: Axes, times: np.ndarray) -> None:
    locator = AutoDateLocator()
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    axes.set(xlabel="Time (UTC)", xlim=_cell_edges(times)[[0, -1]])
