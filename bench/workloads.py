"""Seeded, simulated rays and meshes of three sizes."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

import gnss_tomo_gpu as gt

HEIGHTS = np.array([0, 500, 1000, 1600, 2300, 3100, 4000, 5200, 6600, 8400, 10800.0])

# stations, rays a station, width of the network in metres, nodes along each side of a plane
SIZES = {
    "few": (3, 34, 30e3, (5, 5)),
    "city": (18, 168, 50e3, (9, 7)),
    "national": (1300, 208, 1000e3, (83, 83)),
}


@dataclass(frozen=True)
class Workload:
    origins: np.ndarray
    directions: np.ndarray
    mesh: gt.NodeMesh
    matrix: object
    delays: np.ndarray

    @cached_property
    def order(self):
        """PND order, which the baselines are given for free."""
        return np.argsort(-self.delays, kind="stable")[gt.pnd_order(len(self.delays))]


@cache
def workload(name, seed=0, ray_factor=1):
    stations, rays_each, width, (columns, rows) = SIZES[name]
    rng = np.random.default_rng(seed)
    positions = rng.uniform([-width / 2, -width / 2, 0], [width / 2, width / 2, 400], (stations, 3))
    origins = np.repeat(positions, rays_each * ray_factor, axis=0)
    azimuth = rng.uniform(0, 2 * np.pi, len(origins))
    elevation = np.arcsin(rng.uniform(np.sin(np.radians(10)), 1, len(origins)))
    directions = np.column_stack(
        [np.cos(elevation) * np.sin(azimuth), np.cos(elevation) * np.cos(azimuth), np.sin(elevation)]
    )
    half = width / 2 + 25e3
    plane = np.stack(np.meshgrid(np.linspace(-half, half, columns), np.linspace(-half, half, rows)), -1).reshape(-1, 2)
    mesh = gt.NodeMesh(HEIGHTS, [plane] * len(HEIGHTS))
    # Delays of a tilted exponential atmosphere, in closed form, in ppm·m.
    tilt = 1 + 0.2 * (origins[:, 0] + 2000 * directions[:, 0] / directions[:, 2]) / half
    zenith = 100 * 2000 * (np.exp(-origins[:, 2] / 2000) - np.exp(-HEIGHTS[-1] / 2000))
    delays = zenith * tilt / directions[:, 2] + rng.normal(0, 1000, len(origins))
    return Workload(origins, directions, mesh, gt.design_matrix(origins, directions, mesh, backend="cpu"), delays)
