"""Seeded, simulated rays and meshes of three networks."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from gnss_tomo_gpu.compute.geometry.design import design_matrix
from gnss_tomo_gpu.compute.geometry.node_mesh import GridMesh
from gnss_tomo_gpu.compute.solvers.ordering import row_order
from gnss_tomo_gpu.physics.mapping import continued_fraction, niell_wet_coefficients
from gnss_tomo_gpu.physics.projection import MapProjection

HEIGHTS = np.array([0, 500, 1000, 1600, 2300, 3100, 4000, 5200, 6600, 8400, 10800.0])
SCALE_HEIGHT_M = 2000.0
_SURFACE_PPM = 100.0
_NOISE_PPM_M = 1000.0
_MARGIN_M = 25e3
_CENTRE = 22.0, 114.0


class Network(NamedTuple):
    stations: int
    rays_a_station: int
    width_m: float
    nodes_east: int
    nodes_north: int

    @property
    def rays(self) -> int:
        return self.stations * self.rays_a_station


NETWORKS = {
    "few": Network(3, 34, 30e3, 5, 5),
    "city": Network(18, 168, 50e3, 9, 7),
    "national": Network(1300, 208, 1000e3, 83, 83),
}


@dataclass(frozen=True, eq=False)
class Workload:
    """One epoch. The rays are (m, 3), station by station, and the delays (m,) are in ppm·m."""

    network: Network
    origins: np.ndarray
    directions: np.ndarray
    mesh: GridMesh
    delays: np.ndarray

    @cached_property
    def matrix(self) -> scipy.sparse.csr_matrix:
        return design_matrix(self.origins, self.directions, self.mesh, backend="cpu")

    @cached_property
    def order(self) -> np.ndarray:
        """PND order."""
        return row_order("pnd", self.delays, seed=0)

    def slants(self, epochs: int, mapped: bool = False) -> pd.DataFrame:
        """A table of these rays, repeated every hour. If ``mapped``, each station keeps only its zenith delay."""
        east, north, up = self.directions.T
        latitude, longitude = MapProjection(*_CENTRE).to_degrees(self.origins[:, :2])
        names = [f"S{number:04}" for number in range(self.network.stations)]
        table = pd.DataFrame(
            {
                "station": np.repeat(names, self.network.rays_a_station),
                "satellite": np.tile(np.arange(self.network.rays_a_station), self.network.stations).astype(str),
                "latitude": latitude,
                "longitude": longitude,
                "height_m": self.origins[:, 2],
                "azimuth_deg": np.degrees(np.arctan2(east, north)) % 360,
                "elevation_deg": np.degrees(np.arcsin(up)),
                "swd_m": 1e-6 * self.delays,
            }
        )
        if mapped:
            mapping = continued_fraction(up, niell_wet_coefficients(latitude))
            table["swd_m"] = (table["swd_m"] / mapping).groupby(table["station"]).transform("mean") * mapping
        times = pd.date_range("2024-07-01", periods=epochs, freq="h")
        return pd.concat([table.assign(time=time) for time in times], ignore_index=True)


@lru_cache(maxsize=256)
def workload(name: str, seed: int = 0) -> Workload:
    """Of one of the `NETWORKS`."""
    return simulated_workload(NETWORKS[name], seed)


def simulated_workload(network: Network, seed: int) -> Workload:
    """The delays are those of a tilted exponential atmosphere, in closed form, with noise."""
    rng = np.random.default_rng(seed)
    edge_m = network.width_m / 2
    positions = rng.uniform([-edge_m, -edge_m, 0], [edge_m, edge_m, 400], (network.stations, 3))
    origins = np.repeat(positions, network.rays_a_station, axis=0)
    azimuth = rng.uniform(0, 2 * np.pi, len(origins))
    elevation = np.arcsin(rng.uniform(np.sin(np.radians(10)), 1, len(origins)))
    level = np.cos(elevation)
    directions = np.column_stack([level * np.sin(azimuth), level * np.cos(azimuth), np.sin(elevation)])

    reach_m = edge_m + _MARGIN_M
    axes = (np.linspace(-reach_m, reach_m, count) for count in (network.nodes_east, network.nodes_north))
    mesh = GridMesh(HEIGHTS, *axes)

    tilt = 1 + 0.2 * (origins[:, 0] + SCALE_HEIGHT_M * directions[:, 0] / directions[:, 2]) / reach_m
    column = np.exp(-origins[:, 2] / SCALE_HEIGHT_M) - np.exp(-HEIGHTS[-1] / SCALE_HEIGHT_M)
    delays = _SURFACE_PPM * SCALE_HEIGHT_M * column * tilt / directions[:, 2]
    return Workload(network, origins, directions, mesh, delays + rng.normal(0, _NOISE_PPM_M, len(origins)))
