"""Vertical sections of a result."""

import string
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pyproj import Geod

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.physics.projection import longitude_near
from gnss_tomo_gpu.physics.station_places import format_position
from gnss_tomo_gpu.physics.time import Time
from gnss_tomo_gpu.plots import layers
from gnss_tomo_gpu.plots.figures import new_picture
from gnss_tomo_gpu.plots.geography import MapFrame, stations_of
from gnss_tomo_gpu.plots.scales import Limits, Scale, trusted
from gnss_tomo_gpu.products.columns import above, grounds_m
from gnss_tomo_gpu.products.places import At, Place, find_places
from gnss_tomo_gpu.products.quantities import volume_quantity
from gnss_tomo_gpu.products.sampling import select_epoch

_POINTS_A_LEG = 160
_EARTH = Geod(ellps="WGS84")


class _Track(NamedTuple):
    """The points under a section, and their distances from its start."""

    corners: list[Place]
    points: list[Place]
    distances_km: np.ndarray

    @classmethod
    def through(cls, corners: list[Place]) -> "_Track":
        """Each leg is straight on the maps, so it stays within the result."""
        latitude, longitude = np.array([(corner.latitude, corner.longitude) for corner in corners]).T
        steps = np.linspace(0, len(corners) - 1, _POINTS_A_LEG * (len(corners) - 1) + 1)
        north = np.interp(steps, range(len(corners)), latitude)
        east = np.interp(steps, range(len(corners)), longitude_near(longitude, longitude[0]))
        lengths_km = np.asarray(_EARTH.line_lengths(east, north)) / 1000
        if not lengths_km.all():
            raise InputError("a line must not have the same place twice in a row")
        points = [Place("", *position) for position in zip(north.tolist(), east.tolist(), strict=True)]
        return cls(corners, points, np.append(0.0, lengths_km.cumsum()))


def plot_sections(
    result: xr.Dataset,
    time: Time | None = None,
    latitude: float | None = None,
    longitude: float | None = None,
    variable: str = "wet_refractivity",
    *,
    line: At | None = None,
    limits: Limits = None,
) -> Figure:
    """Vertical sections of one epoch, with the ground, and a map of where they run.

    Parameters
    ----------
    latitude, longitude : float, optional
        Of a west–east and a south–north section. By default they cross in the middle of the stations.
    line : list of places, optional
        One section in their place, through two or more stations or ``(latitude, longitude)`` pairs.
    time, variable, limits
        As in `plot_slices`.
    """
    epoch = select_epoch(result, time)
    frame, field = MapFrame(epoch), volume_quantity(epoch, variable)
    if line is None:
        tracks = _crossing_tracks(epoch, frame, latitude, longitude)
    elif latitude is not None or longitude is not None:
        raise InputError("give either a line, or a latitude and a longitude")
    elif len(corners := find_places(epoch, line)) < 2:
        raise InputError("a line needs two places or more")
    else:
        tracks = [_Track.through(corners)]
    scale = Scale.of(variable, (_trusted_values(epoch, field, track) for track in tracks), limits)

    figure = new_picture(epoch, 12.5, 1.5 + 3.2 * len(tracks))
    grid = figure.add_gridspec(len(tracks), 2, width_ratios=[3, 1])
    panels = [figure.add_subplot(grid[row, 0]) for row in range(len(tracks))]
    overview = figure.add_subplot(grid[:, 1])
    frame.draw(overview)
    keys = frame.draw_stations(overview, stations_of(epoch))
    letters = iter(string.ascii_uppercase * len(tracks[0].corners))
    for axes, track in zip(panels, tracks, strict=True):
        marks = [next(letters) for _ in track.corners]
        _draw_section(axes, epoch, field, track, scale)
        _mark_corners(axes, overview, frame, track, marks)
    layers.add_colour_bar(figure, panels, scale, field)
    layers.add_legend(figure, [*keys, layers.hatching_key(), layers.ground_key()])
    return figure


def _crossing_tracks(
    epoch: xr.Dataset, frame: MapFrame, latitude: float | None, longitude: float | None
) -> list[_Track]:
    stations = stations_of(epoch)
    north, east = (frame.south + frame.north) / 2, (frame.west + frame.east) / 2
    if len(stations):
        north = np.clip(stations["latitude"].median(), frame.south, frame.north)
        east = np.clip(np.median(frame.eastings(stations["longitude"])), frame.west, frame.east)
    crossing = north if latitude is None else latitude, east if longitude is None else longitude
    (place,) = find_places(epoch, crossing)
    ends = [
        [(place.latitude, frame.west), (place.latitude, frame.east)],
        [(frame.south, place.longitude), (frame.north, place.longitude)],
    ]
    return [_Track.through([Place(format_position(*end), *end) for end in pair]) for pair in ends]


def _trusted_values(epoch: xr.Dataset, field: xr.DataArray, track: _Track) -> np.ndarray:
    in_air = ~(epoch["height"].to_numpy()[:, None] < grounds_m(epoch, track.points))
    is_informed = above(epoch["ray_coverage"], track.points).to_numpy() >= 0.5
    return trusted(above(field, track.points).to_numpy(), in_air & is_informed, in_air)


def _draw_section(axes: Axes, epoch: xr.Dataset, field: xr.DataArray, track: _Track, scale: Scale) -> None:
    heights_km, ground_km = epoch["height"].to_numpy() / 1000, grounds_m(epoch, track.points) / 1000
    layers.draw_field(axes, track.distances_km, heights_km, above(field, track.points).to_numpy(), scale)
    layers.draw_hatching(axes, track.distances_km, heights_km, above(epoch["ray_coverage"], track.points).to_numpy())
    axes.fill_between(track.distances_km, heights_km[0], ground_km, color=layers.GROUND_COLOUR, zorder=2, gid="ground")
    axes.set(xlabel="Distance (km)", ylabel="Height (km)", xlim=track.distances_km[[0, -1]])
    axes.set_ylim(layers.height_limits_km(heights_km, ground_km))


def _mark_corners(axes: Axes, overview: Axes, frame: MapFrame, track: _Track, marks: list[str]) -> None:
    """The same letters on the section and on the map."""
    north = [corner.latitude for corner in track.corners]
    east = frame.eastings(np.array([corner.longitude for corner in track.corners]))
    overview.plot(east, north, color="C0", linewidth=2, zorder=6)
    for mark, place in zip(marks, zip(east, north, strict=True), strict=True):
        circle = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "edgecolor": "C0"}
        overview.text(*place, mark, ha="center", va="center", bbox=circle, fontsize=8, zorder=7)
    top = axes.secondary_xaxis("top")
    labels = [f"{mark}: {corner.name}" for mark, corner in zip(marks, track.corners, strict=True)]
    top.set_xticks(track.distances_km[::_POINTS_A_LEG], labels, parse_math=False)
    top.get_xticklabels()[0].set_horizontalalignment("left")
    top.get_xticklabels()[-1].set_horizontalalignment("right")
