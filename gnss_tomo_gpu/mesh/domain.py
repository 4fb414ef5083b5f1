"""The volume that a run covers. It is fixed for the run, so that all its epochs share one grid."""

import math
from enum import StrEnum
from functools import cached_property

import numpy as np
import pandas as pd

from gnss_tomo_gpu.compute.geometry.idw import idw_weights
from gnss_tomo_gpu.compute.geometry.node_mesh import grid_points
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.mesh.network import edge_order_hint, format_region, region_around
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.geoid import Geoid, egm96, geoid_heights_m
from gnss_tomo_gpu.physics.projection import MapProjection
from gnss_tomo_gpu.settings import Settings

PLANE_HEIGHTS_M = (0, 400, 800, 1300, 1900, 2600, 3400, 4400, 5600, 7000, 9000, 12000)
FINE_HEIGHTS_M = (0, 300, 650, 1000, 1400, 1850, 2350, 2900, 3500, 4200, 5000, 6000, 7400, 9300, 12000)  # optimal
LOWEST_SAFE_TOP_M = 8000
GEOID_TOLERANCE_M = 10.0
MAX_UNKNOWNS = 5_000_000
MAX_GRID_POINTS = 50_000_000
_METRES_PER_DEGREE = 111_195.0


class QualityFlag(StrEnum):
    """What is doubted about a station. The values are stored with a run."""

    NONE = ""
    POSITION = "position"
    HEIGHT = "height"


class Domain:
    """The region, its map, the spacing of the unknowns and the result grid, drawn from the stations and settings.

    ``stations`` has one row a station: ``latitude``, ``longitude`` and ellipsoidal ``height_m``. With a column
    ``doubt``, a doubted position does not set the region, nor a doubted height the ground. ``geoid`` is the one
    that the settings name.
    """

    def __init__(self, stations: pd.DataFrame, settings: Settings, geoid: Geoid) -> None:
        latitude, longitude = stations["latitude"].to_numpy(float), stations["longitude"].to_numpy(float)
        self._settings = settings
        self._geoid = 0.0 if geoid is None else geoid
        flags = np.asarray(stations.get("doubt", [QualityFlag.NONE] * len(stations)), str)
        placed = flags != QualityFlag.POSITION
        self.region = south, north, west, east = settings.region or region_around(latitude[placed], longitude[placed])
        self.projection = MapProjection((south + north) / 2, (west + east) / 2)
        outline = self.projection.to_map(*np.meshgrid(np.linspace(south, north, 21), np.linspace(west, east, 21)))
        self.inner = outline.min(axis=(0, 1)), outline.max(axis=(0, 1))
        """South-west and north-east corner, on the map, of the box that holds the region."""

        self.margin_m = _margin_m(settings)
        self.outer = self.inner[0] - self.margin_m, self.inner[1] + self.margin_m
        """That box with a margin, so that no ray from inside the region leaves through a side."""

        positions = self.projection.to_map(latitude, longitude)
        used = self.holds(positions)
        if not used.any():
            hint = edge_order_hint(self.region, latitude, longitude)
            raise InputError(f"no station lies in or near the region {format_region(self.region)}; {hint}")
        if (sound := used & (flags == QualityFlag.NONE)).any():
            used = sound
        self.station_names = [str(name) for name in stations.get("station", stations.index).tolist()]
        self.station_positions = positions[used]
        self.station_heights = self.above_sea_level(latitude, longitude, stations["height_m"].to_numpy(float))[used]
        if settings.geoid is not None:
            _check_geoid(geoid, latitude[used], longitude[used])

        self.heights = _plane_heights(settings, self.station_heights.min())
        """Of the planes, in metres above sea level."""
        self.spacing_m = 1000 * settings.spacing_km if settings.spacing_km else self._station_spacing_m()
        unknowns = len(self.heights) * np.prod((self.outer[1] - self.outer[0]) / self.spacing_m + 1)
        if unknowns > MAX_UNKNOWNS:
            raise InputError(f"that spacing gives {unknowns:.3g} unknowns; the limit is {MAX_UNKNOWNS:,}")
        self._lay_result_grid(1000 * settings.resolution_km if settings.resolution_km else self._usual_resolution_m())

    def above_sea_level(self, latitude: np.ndarray, longitude: np.ndarray, height_m: np.ndarray) -> np.ndarray:
        """Ellipsoidal heights, less the geoid."""
        geoid_m = geoid_heights_m(self._geoid, latitude, longitude)
        unknown = np.isnan(geoid_m)  # harmless far from the region, where rays are left out
        if unknown.any() and (unknown := unknown & self.holds(self.projection.to_map(latitude, longitude))).any():
            place = f"{latitude[unknown][0]:.3f}° N, {longitude[unknown][0]:.3f}° E"
            raise InputError.in_file(
                str(self._settings.geoid), f"the geoid grid has no value at the station at {place}"
            )
        return height_m - np.nan_to_num(geoid_m)

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Which map points (m, 2) are within the region and its margin."""
        (west, south), (east, north) = (corner.tolist() for corner in self.outer)
        x, y = points[:, 0], points[:, 1]
        return (x >= west) & (x <= east) & (y >= south) & (y <= north)

    def bounds_deg(self, beyond_m: float = 0.0) -> tuple[float, float, float, float]:
        """South, north, west and east of the region with its margin."""
        east, north = np.linspace(self.outer[0] - beyond_m, self.outer[1] + beyond_m, 21).T
        latitude, longitude = self.projection.to_degrees(grid_points(east, north))
        return latitude.min(), latitude.max(), longitude.min(), longitude.max()

    def axes(self, *, even: bool = False, rings: int = 8) -> tuple[np.ndarray, np.ndarray]:
        """East and north coordinates of a grid over the region and its margin.

        Few rays reach the margin, so there each step is twice the last, in at most ``rings``, unless ``even`` is set.
        """
        spacing_m = self.spacing_m
        if even:
            east, north = (_even_axis(low, high, spacing_m) for low, high in zip(*self.outer, strict=True))
            return east, north
        steps = min(max(1, round(math.log2(self.margin_m / spacing_m + 1))), rings)
        outward = self.margin_m * (2.0 ** np.arange(1, steps + 1) - 1) / (2.0**steps - 1)
        east, north = (
            np.concatenate([low - outward[::-1], _even_axis(low, high, spacing_m), high + outward])
            for low, high in zip(*self.inner, strict=True)
        )
        return east, north

    @cached_property
    def result_points(self) -> np.ndarray:
        """The result grid on the map, (latitudes × longitudes, 2)."""
        return self.projection.to_map(self.latitudes[:, None], self.longitudes).reshape(-1, 2)

    @cached_property
    def sample_points(self) -> np.ndarray:
        """A hundred map points, spread over the region."""
        return grid_points(*np.linspace(*self.inner, 10).T)

    @cached_property
    def station_gap_m(self) -> float:
        """The usual distance to a station's second neighbour; infinite if there is none."""
        positions = self.station_positions
        if len(positions) < 3:
            return math.inf
        second = idw_weights(positions, positions, 3, backend="cpu")[0][:, 2]
        return float(np.median(np.hypot(*(positions - positions[second]).T)))

    def _station_spacing_m(self) -> float:
        """The gap between stations, but no fewer than 6 steps across the region."""
        size_m = float((self.inner[1] - self.inner[0]).max())
        most = 8 if self._settings.method.startswith("voxel") else 100  # voxel methods have a dense normal matrix
        return float(np.clip(self.station_gap_m, max(size_m / most, 2000.0), max(size_m / 6, 2000.0)))

    def _usual_resolution_m(self) -> float:
        """Half the spacing, and at least 20 steps across the region."""
        return min(self.spacing_m / 2, float((self.inner[1] - self.inner[0]).max()) / 20)

    def _lay_result_grid(self, resolution_m: float) -> None:
        south, north, west, east = self.region
        bottom, top = self.heights[[0, -1]]
        levels = np.concatenate([np.arange(-1000, 3000, 200), np.arange(3000, 6000, 250), np.arange(6000, top, 500)])
        self.result_heights = np.concatenate([[bottom], levels[(levels > bottom) & (levels < top)], [top]])
        degrees = resolution_m / _METRES_PER_DEGREE
        longitude_degrees = degrees / math.cos(math.radians(self.projection.centre[0]))
        points = len(self.result_heights) * (north - south) / degrees * (east - west) / longitude_degrees
        if points > MAX_GRID_POINTS:
            raise InputError(f"that resolution gives {points:.3g} grid points; the limit is {MAX_GRID_POINTS:,}")
        self.latitudes, self.longitudes = _even_axis(south, north, degrees), _even_axis(west, east, longitude_degrees)


def margin_for(top_m: float, elevation_deg: float) -> float:
    """How far a ray travels below the top plane, in metres."""
    return min(top_m / math.tan(math.radians(elevation_deg)), 300e3)


def _margin_m(settings: Settings) -> float:
    top_m = float((settings.heights or PLANE_HEIGHTS_M)[-1])
    if top_m < LOWEST_SAFE_TOP_M:
        warn(f"the top plane is at {top_m:g} m, so the vapour above it will be put into the layers below")
    return margin_for(top_m, settings.cutoff)


def _plane_heights(settings: Settings, lowest_station_m: float) -> np.ndarray:
    if settings.heights is not None:
        return np.array(settings.heights, float)
    heights = np.array(FINE_HEIGHTS_M if settings.method == "optimal" else PLANE_HEIGHTS_M, float)
    heights[0] = min(0.0, 100 * math.floor(lowest_station_m / 100))
    return heights


def _check_geoid(geoid: Geoid, latitude: np.ndarray, longitude: np.ndarray) -> None:
    """Warn of a given geoid that EGM96 contradicts at the stations."""
    usual_m = float(np.median(egm96().sample_m(latitude, longitude)))
    given_m = float(np.median(geoid_heights_m(geoid, latitude, longitude)))
    if geoid is None:
        fault, advice = "the geoid is unknown", "so station heights are taken as above sea level"
    elif abs(given_m - usual_m) <= GEOID_TOLERANCE_M:
        return
    elif given_m == 0:
        fault, advice = "the geoid was given as 0 m", "which is right only if station heights are above sea level"
    else:
        fault = f"the geoid was given as {given_m:+.0f} m"
        is_mirrored = abs(given_m + usual_m) < abs(usual_m) / 2
        advice = "which probably has the wrong sign" if is_mirrored else "which is too far from the global model"
    warn(f"{fault}, {advice}. EGM96 has {usual_m:+.0f} m here, and 50 m is 2% of the delay")


def _even_axis(low: float, high: float, spacing: float) -> np.ndarray:
    return np.linspace(low, high, max(1, round((high - low) / spacing)) + 1)
