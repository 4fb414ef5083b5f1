"""The ground under a result: from an elevation grid, or else from the stations, and then only near them."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from gnss_tomo_gpu.compute.geometry.idw import idw_weights
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.formats.terrain import Terrain, coarse_terrain, read_terrain
from gnss_tomo_gpu.io.results.netcdf import surface_source
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.settings import STATIONS_TERRAIN, Settings

REACH_LIMITS_M = 20e3, 60e3  # of a station's height
REACH_IN_GAPS = 1.5  # so that a network has few holes
MISFIT_M = 500.0  # of the median station; one on a peak or in a valley may be further from a coarse grid
COARSE_SOURCE = "pvlib's 5 minute grid, from Mapzen's terrain tiles"
STATIONS_SOURCE = "the stations' heights, near them"


class Ground(NamedTuple):
    """``heights_m`` (latitudes, longitudes) is above sea level, in float32. NaN is unknown."""

    heights_m: np.ndarray
    source: str

    @classmethod
    def of(cls, surface: xr.DataArray | xr.Variable) -> "Ground":
        """From a result's ``surface_height``."""
        return cls(surface.to_numpy(), surface_source(surface))

    def fits(self, domain: Domain) -> bool:
        """Whether it has the shape of that result grid."""
        return self.heights_m.shape == (len(domain.latitudes), len(domain.longitudes))


def find_ground(domain: Domain, settings: Settings) -> Ground:
    """The stations fill in where a terrain has no value."""
    if path := settings.grid_files.get("terrain"):
        terrain, source = read_terrain(path, domain.region), path.name
        heights_m = _sampled_m(terrain, domain)
        if np.isnan(heights_m).all():
            raise InputError.in_file(path, "the terrain has no value in the region")
        if share := np.isnan(heights_m).mean():
            warn(f"{source} has no value in {share:.1%} of the region, where the ground is known only near stations")
        if misfit := _misfit(terrain, domain):
            warn(f"the stations are {misfit} the ground of {source}; check its units and their heights")
    elif coarse := _coarse_that_fits(domain, settings):
        heights_m, source = _sampled_m(coarse, domain), COARSE_SOURCE
    else:
        heights_m, source = np.full((len(domain.latitudes), len(domain.longitudes)), np.nan), STATIONS_SOURCE

    needs_stations = np.isnan(heights_m).any() or domain.station_heights.min() < 0
    from_stations_m = _from_stations_m(domain) if needs_stations else np.nan
    # A terrain holds the sea bed too, so only a station can show that land lies below sea level.
    heights_m = np.maximum(heights_m, np.fmin(from_stations_m, 0.0))
    heights_m = np.where(np.isnan(heights_m), from_stations_m, heights_m)
    return Ground(np.maximum(heights_m, domain.heights[0]).astype(np.float32), source)


def _coarse_that_fits(domain: Domain, settings: Settings) -> Terrain | None:
    terrain = None if settings.terrain == STATIONS_TERRAIN else coarse_terrain(domain.region)
    if terrain and (misfit := _misfit(terrain, domain)):
        warn(f"the stations are {misfit} the coarse terrain, so their own heights give the ground; or give --terrain")
        return None
    return terrain


def _sampled_m(terrain: Terrain, domain: Domain) -> np.ndarray:
    return terrain.sample_m(domain.latitudes[:, None], domain.longitudes)


def _misfit(terrain: Terrain, domain: Domain) -> str:
    """How far most stations are from the terrain, in words; or empty text if they stand on it."""
    ground_m = terrain.sample_m(*domain.projection.to_degrees(domain.station_positions))
    above_m = (domain.station_heights - np.maximum(ground_m, 0.0))[np.isfinite(ground_m)]
    median_m = np.median(above_m) if len(above_m) >= 3 else 0.0
    return f"about {abs(median_m):,.0f} m {'above' if median_m > 0 else 'below'}" if abs(median_m) > MISFIT_M else ""


def _from_stations_m(domain: Domain) -> np.ndarray:
    points, stations = domain.result_points, domain.station_positions
    nearest, weights = idw_weights(points, stations, min(4, len(stations)), power=2.0, backend="cpu")
    heights_m = (domain.station_heights[nearest] * weights).sum(axis=1)
    distances_m = np.linalg.norm(stations[nearest] - points[:, None], axis=2).min(axis=1)
    cell_m = np.linalg.norm(points[len(domain.longitudes) + 1] - points[0])  # so that a station's own cell is known
    reach_m = max(np.clip(REACH_IN_GAPS * domain.station_gap_m, *REACH_LIMITS_M), cell_m)
    return np.where(distances_m <= reach_m, heights_m, np.nan).reshape(len(domain.latitudes), -1)
