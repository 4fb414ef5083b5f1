"""Check every kernel on a back end against plain NumPy."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gnss_tomo_gpu.compute.design import design_matrix
from gnss_tomo_gpu.compute.idw import idw_weights
from gnss_tomo_gpu.compute.intersection import intersect_planes
from gnss_tomo_gpu.compute.kaczmarz import art
from gnss_tomo_gpu.compute.node_mesh import NodeMesh
from gnss_tomo_gpu.compute.voxel_paths import VoxelGrid, path_lengths

TOLERANCES = {"float64": 1e-10, "float32": 1e-4}
_HEIGHTS, _SCALE_HEIGHT_M, _SWEEPS = np.array([0.0, 1000.0, 3000.0, 8000.0]), 2000.0, 3


@dataclass(frozen=True)
class Finding:
    """One kernel in one precision. ``error`` is the largest difference, over the largest reference value."""

    kernel: str
    dtype: str
    error: float
    seconds: float  # of a second call, transfers included
    failure: str = ""

    @property
    def passed(self) -> bool:
        return self.error <= TOLERANCES[self.dtype]


def check_kernels(backend: str, rays: int = 600) -> Iterator[Finding]:
    """Findings, as they come."""
    for dtype in TOLERANCES:
        for name, (call, reference) in _cases(rays, np.dtype(dtype)).items():
            try:
                call(backend)
                start = time.perf_counter()
                found = call(backend)
                seconds = time.perf_counter() - start
                found = found.toarray() if hasattr(found, "toarray") else found
                yield Finding(name, dtype, float(np.abs(found - reference).max() / np.abs(reference).max()), seconds)
            except Exception as error:
                yield Finding(name, dtype, np.nan, np.nan, str(error))


def _cases(count: int, dtype: np.dtype) -> dict[str, tuple[Callable[[str], Any], np.ndarray]]:
    rng = np.random.default_rng(0)
    origins = rng.uniform([-2e4, -2e4, 0], [2e4, 2e4, 0], (count, 3)).astype(dtype)
    directions = rng.uniform([-1, -1, 0.3], 1, (count, 3)).astype(dtype)
    nodes = rng.uniform(-4e4, 4e4, (50, 2)).astype(dtype)
    mesh, slopes = NodeMesh(_HEIGHTS, [nodes] * len(_HEIGHTS)), directions / directions[:, 2:].astype(float)

    grid = VoxelGrid(np.linspace(-5e4, 5e4, 12), np.linspace(-5e4, 5e4, 9), _HEIGHTS)

    def pierce(height: float) -> np.ndarray:
        return origins + height * slopes

    def weights(points: np.ndarray) -> np.ndarray:
        distances = np.linalg.norm(points[:, None, :2] - nodes, axis=2)
        inverse = (distances <= np.sort(distances)[:, 3:4]) / distances
        return inverse / inverse.sum(axis=1, keepdims=True)

    planes = np.zeros((len(_HEIGHTS), count, len(nodes)))
    for layer, depth in enumerate(np.diff(_HEIGHTS)):
        for share, weight in zip(np.linspace(0, 1, 5), np.array([7, 32, 12, 32, 7]) / 90, strict=True):
            along = (
                weight
                * depth
                * np.linalg.norm(slopes, axis=1)[:, None]
                * weights(pierce(_HEIGHTS[layer] + share * depth))
            )
            planes[layer] += along * (1 - share) * np.exp(-share * depth / _SCALE_HEIGHT_M)
            planes[layer + 1] += along * share * np.exp((1 - share) * depth / _SCALE_HEIGHT_M)
    matrix = np.hstack(list(planes)).astype(dtype)
    b = (matrix @ rng.random(mesh.size)).astype(dtype)

    def art_case(block_size: int) -> tuple[Callable[[str], Any], np.ndarray]:
        x = np.zeros(mesh.size)
        for first in [*range(0, count, block_size)] * _SWEEPS:
            rows = matrix[first : first + block_size].astype(float)
            x += 0.2 * (b[first : first + block_size] - rows @ x) / (rows**2 @ (rows != 0).sum(axis=0)) @ rows
        return lambda backend: art(matrix, b, None, _SWEEPS, 0.2, "natural", block_size, backend=backend).x, x

    return {
        "intersect_planes": (
            lambda backend: intersect_planes(origins, directions, _HEIGHTS, backend=backend)[0],
            np.stack([pierce(height) for height in _HEIGHTS], axis=1),
        ),
        "idw_weights": (
            lambda backend: idw_weights(origins[:, :2], nodes, backend=backend)[1],
            -np.sort(-weights(pierce(0.0)))[:, :4],
        ),
        "design_matrix": (
            lambda backend: design_matrix(origins, directions, mesh, backend=backend),
            np.hstack(list(planes)),
        ),
        "path_lengths": (
            lambda backend: path_lengths(origins, directions, grid, backend=backend).matrix @ np.ones(grid.size),
            _HEIGHTS[-1] * np.linalg.norm(slopes, axis=1),
        ),
        "art": art_case(1),
        "art, blocks of 16": art_case(16),
        "art, blocks of 256": art_case(256),
    }
