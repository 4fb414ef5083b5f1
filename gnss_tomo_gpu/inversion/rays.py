"""The slants of one epoch, as rays on the map."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from gnss_tomo_gpu.compute.intersection import intersect_planes
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.physics.bending import EFFECTIVE_RADIUS_M, ray_directions
from gnss_tomo_gpu.physics.mapping import continued_fraction, niell_wet_coefficients

PPM = 1e6  # a delay in metres times this is in ppm·m, the unit of a design matrix times a field


@dataclass(frozen=True, eq=False)
class Rays:
    """m rays. Every attribute has one row a ray."""

    origins: np.ndarray  # (m, 3): east, north, height above sea level
    directions: np.ndarray  # (m, 3), of unit length
    delays_m: np.ndarray
    sigmas_m: np.ndarray  # NaN where unknown
    mapping: np.ndarray  # Niell's wet function
    times: np.ndarray
    stations: pd.Categorical

    def __len__(self) -> int:
        return len(self.delays_m)

    def __getitem__(self, rows: Any) -> "Rays":
        return Rays(*(getattr(self, field.name)[rows] for field in fields(self)))

    def by_station(self) -> tuple[np.ndarray, np.ndarray]:
        """The first ray of each station, and each ray's station as a position in that list."""
        _, first, station = np.unique(self.stations.codes, return_index=True, return_inverse=True)
        return first, station

    def zenith_delays(self) -> tuple[np.ndarray, np.ndarray]:
        """Each station's origin (s, 3) and the zenith delay that its rays imply, trusting the steep ones most."""
        first, station = self.by_station()
        weights = self.mapping**-2
        total = np.bincount(station, weights * self.delays_m / self.mapping)
        return self.origins[first], total / np.bincount(station, weights)


def rays_from_slants(slants: pd.DataFrame, domain: Domain, cutoff_deg: float) -> tuple[Rays, np.ndarray, np.ndarray]:
    """The rays of a checked slant table, a mask of those below the cut-off, and one of those that leave the domain."""
    place = [slants[name].to_numpy(float) for name in ("latitude", "longitude", "height_m")]
    # Neighbouring rows mostly share a station, so only the rows where the position changes are projected.
    moved = np.ones(len(slants), bool)
    moved[1:] = np.logical_or.reduce([np.diff(values) != 0 for values in place])
    site, (latitude, longitude, height_m) = np.cumsum(moved) - 1, (values[moved] for values in place)
    positions = np.clip(domain.projection.to_map(latitude, longitude), -1e9, 1e9)  # the antipode maps to infinity
    origins = np.column_stack([positions, domain.above_sea_level(latitude, longitude, height_m)])[site]

    elevation_deg = slants["elevation_deg"].to_numpy(float)
    too_low, elevation_deg = elevation_deg < cutoff_deg, np.maximum(elevation_deg, cutoff_deg)
    turn_deg = domain.projection.north_bearing_deg(latitude, longitude)[site]
    directions = ray_directions(slants["azimuth_deg"].to_numpy(float) + turn_deg, elevation_deg)
    exits = intersect_planes(origins, directions, domain.heights[-1:], EFFECTIVE_RADIUS_M, backend="cpu")[0][:, 0]
    within = domain.holds(origins) & domain.holds(exits) & (origins[:, 2] >= domain.heights[0])

    a, b, c = (np.asarray(values)[site] for values in niell_wet_coefficients(latitude))
    rays = Rays(
        origins,
        directions,
        slants["swd_m"].to_numpy(float),
        slants["sigma_m"].to_numpy(float) if "sigma_m" in slants else np.full(len(slants), np.nan),
        continued_fraction(np.sin(np.radians(elevation_deg)), (a, b, c)),
        slants["time"].to_numpy("datetime64[ns]"),
        pd.Categorical(slants["station"]),
    )
    return rays, too_low, ~within & ~too_low
