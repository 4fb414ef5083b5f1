"""Check every kernel on a back end against plain NumPy."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.geometry.design import design_matrix
from gnss_tomo_gpu.compute.geometry.idw import idw_weights
from gnss_tomo_gpu.compute.geometry.intersection import intersect_planes
from gnss_tomo_gpu.compute.geometry.node_mesh import GridMesh, NodeMesh
from gnss_tomo_gpu.compute.geometry.voxel_paths import VoxelGrid, path_lengths
from gnss_tomo_gpu.compute.kriging.sample import IN_FLOAT64, Sample
from gnss_tomo_gpu.compute.runtime.backend import Backend
from gnss_tomo_gpu.compute.runtime.dispatch import dispatch
from gnss_tomo_gpu.compute.runtime.work import Work
from gnss_tomo_gpu.compute.shared.integrals import INTEGRAL, GridRays, Volume
from gnss_tomo_gpu.compute.solvers.kaczmarz import art
from gnss_tomo_gpu.diagnosis.textbook import references

TOLERANCES = {"float64": 1e-10, "float32": 1e-4}
_HEIGHTS = np.array([0.0, 1000.0, 3000.0, 8000.0])
_AXES = np.linspace(-5e4, 5e4, 12), np.linspace(-5e4, 5e4, 9)
_SCALE_HEIGHT_M = 2000.0
_RUNS = np.array([0, 1, 70, 200])
_SWEEPS, _RELAXATION = 3, 0.2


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


class _Case(NamedTuple):
    call: Callable[[str], np.ndarray]  # given the back end
    reference: np.ndarray


def check_kernels(backend: str, rays: int = 600) -> Iterator[Finding]:
    """Findings, as they come."""
    for dtype in TOLERANCES:
        for name, (call, reference) in _Problem(rays, dtype).cases().items():
            try:
                call(backend)
                start = time.perf_counter()
                found = call(backend)
                seconds = time.perf_counter() - start
                yield Finding(name, dtype, float(np.abs(found - reference).max() / np.abs(reference).max()), seconds)
            except Exception as error:
                yield Finding(name, dtype, np.nan, np.nan, str(error))


class _Problem:
    """Random rays and nodes in one precision, which is also that of a GPU's geometry."""

    def __init__(self, count: int, dtype: str) -> None:
        rng, self._dtype = np.random.default_rng(0), dtype
        origins = rng.uniform([-2e4, -2e4, 0], [2e4, 2e4, 0], (count, 3)).astype(dtype)
        directions = rng.uniform([-1, -1, 0.3], 1, (count, 3)).astype(dtype)
        self._rays = origins, directions
        self._slopes = directions / directions[:, 2:].astype(float)
        self._nodes = rng.uniform(-4e4, 4e4, (50, 2)).astype(dtype)
        self._mesh = NodeMesh(_HEIGHTS, [self._nodes] * len(_HEIGHTS))
        self._matrix = self._integrated(self._inverse_distances)
        self._field = rng.random(self._mesh.size)

    def cases(self) -> dict[str, _Case]:
        rays, precision = self._rays, self._dtype
        grid, voxels = GridMesh(_HEIGHTS, *_AXES), VoxelGrid(*_AXES, _HEIGHTS)
        return {
            "intersect_planes": _Case(
                lambda backend: intersect_planes(*rays, _HEIGHTS, backend=backend, precision=precision)[0],
                np.stack([self._pierce(height) for height in _HEIGHTS], axis=1),
            ),
            "idw_weights": _Case(
                lambda backend: idw_weights(rays[0][:, :2], self._nodes, backend=backend, precision=precision)[1],
                -np.sort(-self._inverse_distances(self._pierce(0.0)))[:, :4],
            ),
            "design_matrix": _Case(
                lambda backend: design_matrix(*rays, self._mesh, backend=backend, precision=precision).toarray(),
                self._matrix,
            ),
            "bilinear matrix": _Case(
                lambda backend: design_matrix(*rays, grid, interpolation="bilinear", backend=backend).toarray(),
                self._integrated(_bilinear_weights),
            ),
            "path_lengths": _Case(
                lambda backend: path_lengths(*rays, voxels, backend=backend).matrix @ np.ones(voxels.size),
                _HEIGHTS[-1] * np.linalg.norm(self._slopes, axis=1),
            ),
            "sparse product": _Case(
                lambda backend: dispatch(backend, (), Work(0.0), self._product), self._matrix @ self._field
            ),
            "sums of runs": _Case(
                lambda backend: dispatch(backend, (), Work(0.0), self._sums),
                np.add.reduceat(self._matrix, _RUNS[:-1], 1),
            ),
            "ray integrals": self._integrals(),
            "art": self._art(1),
            "art, blocks of 16": self._art(16),
            "art, blocks of 256": self._art(256),
        } | self._of_optimal_estimation()

    def _product(self, run: Backend) -> Array:
        """With arrays that stay where they are made, as in the methods."""
        origins, directions = (run.put(array, self._dtype) for array in self._rays)
        matrix = design_matrix(origins, directions, self._mesh, backend=run.name)
        return to_host(matrix @ run.put(self._field, self._dtype))

    def _sums(self, run: Backend) -> Array:
        return run.reduce_runs(self._matrix, _RUNS, "sum")

    def _integrals(self) -> _Case:
        """Of a field that is linear along each ray, so that its mean is the value half way up."""
        growth = np.array([1.0, 2.0, -(2.0**-6)])  # for each column, row and metre; exact in float32
        places = np.stack(np.meshgrid(np.arange(20), np.arange(20), _HEIGHTS), axis=-1)
        volume = Volume(_HEIGHTS, 200 + places @ growth, 200 + places @ growth)
        to_grid, middle = np.array([1e-4, 1e-4, 1.0]), np.array([10, 10, 0])
        origins, metrics = middle + to_grid * self._rays[0], np.tile([*to_grid[:2], 0.0], (len(self._slopes), 1))
        rays = GridRays(origins, self._rays[1], metrics, curvature=0.0)
        means = 200 + (middle + to_grid * self._pierce(_HEIGHTS[-1] / 2)) @ growth
        return _Case(
            lambda backend: dispatch(backend, (), Work(0.0), lambda run: run.integrate(rays, volume))[INTEGRAL],
            means * _HEIGHTS[-1] * np.linalg.norm(self._slopes, axis=1),
        )

    def _of_optimal_estimation(self) -> dict[str, _Case]:
        """Each of a kernel's results is divided by its reference's largest value."""
        sample = Sample()
        expected = references(sample)

        def case(name: str) -> _Case:
            def joined(parts: list[np.ndarray]) -> np.ndarray:
                return np.concatenate([a.ravel() / abs(b).max() for a, b in zip(parts, expected[name], strict=True)])

            call = sample.calls()[name]
            return _Case(
                lambda backend: joined(dispatch(backend, (), Work(0.0), call, resident=True)), joined(expected[name])
            )

        names = [name for name in expected if (name in IN_FLOAT64) == (self._dtype == "float64")]
        return {name.removesuffix("_kernel").replace("_", " "): case(name) for name in names}

    def _pierce(self, height: float) -> np.ndarray:
        return self._rays[0] + height * self._slopes

    def _inverse_distances(self, points: np.ndarray) -> np.ndarray:
        distances = np.linalg.norm(points[:, None, :2] - self._nodes, axis=2)
        inverse = (distances <= np.sort(distances)[:, 3:4]) / distances
        return inverse / inverse.sum(axis=1, keepdims=True)

    def _integrated(self, weights_at: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The design matrix, by Boole's rule."""
        planes = np.zeros((len(_HEIGHTS), *weights_at(self._pierce(0.0)).shape))
        stretch = np.linalg.norm(self._slopes, axis=1)[:, None]
        for layer, depth in enumerate(np.diff(_HEIGHTS)):
            for share, weight in zip(np.linspace(0, 1, 5), np.array([7, 32, 12, 32, 7]) / 90, strict=True):
                along = weight * depth * stretch * weights_at(self._pierce(_HEIGHTS[layer] + share * depth))
                planes[layer] += along * (1 - share) * np.exp(-share * depth / _SCALE_HEIGHT_M)
                planes[layer + 1] += along * share * np.exp((1 - share) * depth / _SCALE_HEIGHT_M)
        return np.hstack(list(planes))

    def _art(self, block_size: int) -> _Case:
        matrix = self._matrix.astype(self._dtype)
        b = (matrix @ self._field).astype(self._dtype)
        x = np.zeros(self._mesh.size)
        for first in [*range(0, len(b), block_size)] * _SWEEPS:
            rows = matrix[first : first + block_size].astype(float)
            norms = rows**2 @ (rows != 0).sum(axis=0)
            x += _RELAXATION * (b[first : first + block_size] - rows @ x) / norms @ rows
        options = None, _SWEEPS, _RELAXATION, "natural", block_size
        return _Case(lambda backend: art(matrix, b, *options, backend=backend).x, x)


def _bilinear_weights(points: np.ndarray) -> np.ndarray:
    east, north = (
        np.column_stack([np.interp(points[:, side], axis, unit) for unit in np.eye(len(axis))])
        for side, axis in enumerate(_AXES)
    )
    return (north[:, :, None] * east[:, None]).reshape(len(points), -1)
