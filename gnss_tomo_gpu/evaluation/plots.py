"""Pictures of a result. Each function returns a Matplotlib figure, and none needs a display."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from gnss_tomo_gpu.compute.intersection import intersect_planes
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.evaluation.sampling import projection_of, select_epoch, unknowns
from gnss_tomo_gpu.evaluation.scores import QUANTITIES, match, validate
from gnss_tomo_gpu.io.files import Paths
from gnss_tomo_gpu.mesh.storage import restore_field
from gnss_tomo_gpu.physics.bending import EFFECTIVE_RADIUS_M, ray_directions
from gnss_tomo_gpu.physics.projection import longitude_near
from gnss_tomo_gpu.physics.time import Time, format_time
from gnss_tomo_gpu.physics.weather_model import WeatherModel
from gnss_tomo_gpu.settings import Settings, duration

_STYLES: dict[str, dict[str, Any]] = {"solution": {"color": "C0"}, "first guess": {"color": "C1", "linestyle": "--"}}
_AXIS_LABELS = {"latitude": "Latitude (°N)", "longitude": "Longitude (°E)"}
_MOST_RAYS = 600
SLICE_HEIGHTS_M = 1000, 2000, 4000


def plot_slices(
    result: xr.Dataset,
    time: Time | None = None,
    heights: Sequence[float] = SLICE_HEIGHTS_M,
    variable: str = "wet_refractivity",
) -> Figure:
    """Maps of one epoch at some heights in metres."""
    epoch = select_epoch(result, time)
    field, columns = _volume(epoch, variable), min(len(heights), 3)
    rows, aspect = -(-len(heights) // columns), 1 / np.cos(np.radians(float(epoch["latitude"].mean())))
    tallness = np.clip(aspect * np.ptp(epoch["latitude"].to_numpy()) / np.ptp(epoch["longitude"].to_numpy()), 0.3, 1.5)
    figure = _figure(epoch, 4.6 * columns, rows * (4 * tallness + 1.6) + 0.3)
    for number, height in enumerate(heights, 1):
        axes = figure.add_subplot(rows, columns, number)
        _fill(axes, _cut(field, "height", height), "longitude", epoch["latitude"], location="bottom")
        axes.set(title=f"{height:g} m above sea level", ylabel=_AXIS_LABELS["latitude"], aspect=aspect)
    return figure


def plot_sections(
    result: xr.Dataset,
    time: Time | None = None,
    latitude: float | None = None,
    longitude: float | None = None,
    variable: str = "wet_refractivity",
) -> Figure:
    """Vertical sections of one epoch, west–east and south–north, by default through the centre."""
    epoch = select_epoch(result, time)
    field, figure = _volume(epoch, variable), _figure(epoch, 12, 4.4)
    if longitude is not None:
        longitude = float(longitude_near(longitude, float(epoch["longitude"].mean())))
    cuts = ("latitude", latitude, "longitude", "°N"), ("longitude", longitude, "latitude", "°E")
    for axes, (across, value, along, unit) in zip(figure.subplots(1, 2, sharey=True), cuts, strict=True):
        value = float(epoch[across].mean()) if value is None else value
        _fill(axes, _cut(field, across, value), along, epoch["height"] / 1000)
        ground_km = _cut(epoch["surface_height"], across, value) / 1000
        axes.fill_between(epoch[along], float(epoch["height"][0]) / 1000, ground_km, color="0.55")
        axes.set(title=f"Along {value:.2f}{unit}", ylabel="Height (km)")
    return figure


def plot_profiles(
    result: xr.Dataset, soundings: pd.DataFrame | Paths, time: Time | None = None, quantity: str = "refractivity"
) -> Figure:
    """The solution and first guess against the soundings of one epoch: by default the first that has any."""
    samples, (suffix, unit) = match(result, soundings), QUANTITIES[quantity]
    epoch = select_epoch(result, samples["time"].min() if time is None else time)
    profiles = list(samples[samples["time"] == epoch["time"].to_numpy()].groupby("profile"))[:8]
    if not profiles:
        raise InputError(f"no sounding was launched near {time}")
    figure = _figure(epoch, 3.2 * len(profiles) + 2, 5.5)
    for axes, (_, table) in zip(
        figure.subplots(1, len(profiles), sharey=True, squeeze=False)[0], profiles, strict=True
    ):
        height_km = table["height_m"] / 1000
        axes.plot(table[f"reference_{suffix}"], height_km, "k", linewidth=1, label="sounding")
        for name, style in _STYLES.items():
            axes.plot(table[f"{name.replace(' ', '_')}_{suffix}"], height_km, label=name, **style)
        axes.set(xlabel=f"{'Vapour' if quantity == 'density' else 'Wet'} {quantity} ({unit})")
        axes.set_title(table["site"].iloc[0], parse_math=False)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("Height (km)")
    figure.axes[0].legend()
    return figure


def plot_errors(
    result: xr.Dataset,
    soundings: pd.DataFrame | Paths | None = None,
    model: Paths | WeatherModel | None = None,
    quantity: str = "refractivity",
) -> Figure:
    """RMSE and bias in each kilometre of height, for the solution and its first guess."""
    edges = np.arange(0, float(result["height"][-1]) + 1, 1000)
    scores = validate(result, soundings, model, quantity=quantity, layers=edges).query("group == 'layer'")
    figure = Figure(figsize=(8, 5), layout="constrained")
    figure.suptitle(f"Error of {result.attrs['method']} against {'soundings' if model is None else 'the model'}")
    for axes, (column, label) in zip(
        figure.subplots(1, 2, sharey=True), {"rmse": "RMSE", "bias": "Bias"}.items(), strict=True
    ):
        for name, style in _STYLES.items():
            rows = scores[scores["field"] == name]
            axes.plot(
                rows[column],
                rows["part"].str.split().str[0].astype(float) / 1000 + 0.5,
                marker="o",
                label=name,
                **style,
            )
        axes.axvline(0, color="k", linewidth=0.6)
        axes.set(xlabel=f"{label} of {quantity} ({QUANTITIES[quantity][1]})")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("Height (km)")
    figure.axes[0].legend()
    return figure


def plot_rays(result: xr.Dataset, slants: pd.DataFrame, time: Time | None = None) -> Figure:
    """The rays of one epoch with its mesh, from above and from the south. At most 600 rays are drawn."""
    epoch, settings = select_epoch(result, time), Settings(**json.loads(result.attrs["settings"]))
    projection, near = (
        projection_of(epoch),
        (slants["time"] - epoch["time"].to_numpy()[()]).abs() <= duration("window", settings.window) / 2,
    )
    rays = slants[near & (slants["elevation_deg"] >= settings.cutoff)]
    if rays.empty:
        raise InputError("no slant is in the window of that epoch")
    rays = rays.sample(min(len(rays), _MOST_RAYS), random_state=0)
    latitude, longitude, height_m, azimuth, elevation = (
        rays[["latitude", "longitude", "height_m", "azimuth_deg", "elevation_deg"]].to_numpy().T
    )
    origins = np.column_stack([projection.to_map(latitude, longitude), height_m])
    directions = ray_directions(azimuth + projection.north_bearing_deg(latitude, longitude), elevation)
    ends = intersect_planes(origins, directions, epoch["height"].to_numpy()[-1:], EFFECTIVE_RADIUS_M, backend="cpu")[0]
    lines_km = np.concatenate([origins[:, None], ends], axis=1) / 1000
    points, heights, _ = unknowns(restore_field(epoch))
    nodes_km = np.column_stack([points, heights]) / 1000

    figure = _figure(epoch, 12, 5.4)
    above, side = figure.subplots(1, 2)
    levels = np.unique(nodes_km[:, 2])
    for level, colour, size in ((levels[-1], "C1", 22), (levels[1], "C2", 6)):
        above.scatter(*nodes_km[nodes_km[:, 2] == level, :2].T, size, colour, label=f"mesh at {level:g} km", zorder=3)
    side.scatter(nodes_km[:, 0], nodes_km[:, 2], 5, "C1", zorder=3)
    for axes, up, label in ((above, 1, "North (km)"), (side, 2, "Height (km)")):
        axes.add_collection(LineCollection(list(lines_km[:, :, [0, up]]), linewidths=0.4, alpha=0.35, label="rays"))
        axes.plot(lines_km[:, 0, 0], lines_km[:, 0, up], "k^", markersize=5, label="stations", zorder=4)
        axes.set(xlabel="East (km)", ylabel=label, xlim=1.05 * np.array([nodes_km[:, 0].min(), nodes_km[:, 0].max()]))
    above.set(aspect="equal", ylim=1.05 * np.array([nodes_km[:, 1].min(), nodes_km[:, 1].max()]))
    figure.legend(*above.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _figure(epoch: xr.Dataset, width: float, height: float) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    note = ", simulated data" if "Simulated" in epoch.attrs.get("comment", "") else ""
    figure.suptitle(
        f"{format_time(epoch['time'].to_numpy()[()]).replace('T', ' ')} UTC, method {epoch.attrs['method']}{note}"
    )
    return figure


def _volume(epoch: xr.Dataset, variable: str) -> xr.DataArray:
    volumes = [
        str(name) for name, array in epoch.data_vars.items() if array.dims == ("height", "latitude", "longitude")
    ]
    if variable not in volumes:
        raise InputError(f"variable must be one of {', '.join(volumes)}; not {variable!r}")
    return epoch[variable].astype(float)


def _cut(field: xr.DataArray, axis: str, value: float) -> xr.DataArray:
    low, high = field[axis].to_numpy()[[0, -1]]
    if not low <= value <= high:
        raise InputError(f"{axis} {value:g} is outside the result, which runs from {low:g} to {high:g}")
    return field.interp({axis: value})


def _fill(axes: Any, plane: xr.DataArray, along: str, upward: Any, **bar: Any) -> None:
    if plane.notnull().any():
        image = axes.contourf(plane[along], upward, plane, levels=14, cmap="YlGnBu")
        name, unit = plane.attrs["long_name"].capitalize(), plane.attrs["units"]
        axes.figure.colorbar(image, ax=axes, label=name if unit == "1" else f"{name} ({unit})", **bar)
    else:
        axes.text(0.5, 0.5, "no solution here", ha="center", transform=axes.transAxes)
    axes.set_xlabel(_AXIS_LABELS[along])
