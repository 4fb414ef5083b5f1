"""``voxel``: constant voxels with horizontal and vertical constraints (Yao, Xin and Zhao 2019, §2.1)."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from gnss_tomo_gpu.compute.node_mesh import grid_points
from gnss_tomo_gpu.compute.threads import parallel_map
from gnss_tomo_gpu.compute.voxel_paths import VOXEL_KERNELS, PathLengths, VoxelGrid, path_lengths_batch
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.inversion.algebraic import Problem, solve_by_art, voxel_assembler
from gnss_tomo_gpu.inversion.constraints import horizontal_constraints, vertical_constraints
from gnss_tomo_gpu.inversion.epoch import Epoch, Failure, Solution, UnsolvableError
from gnss_tomo_gpu.inversion.least_squares import Equations, NormalEquations, elevation_weights
from gnss_tomo_gpu.inversion.rays import PPM
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.mesh.field import Field
from gnss_tomo_gpu.mesh.storage import Storage, voxel_storage
from gnss_tomo_gpu.mesh.voxel_basis import VoxelBasis
from gnss_tomo_gpu.methods.base import Method, trace_epochs
from gnss_tomo_gpu.physics.bending import EFFECTIVE_RADIUS_M
from gnss_tomo_gpu.settings import Settings

MAX_DENSE_VOXELS = 8000
STATION_ERROR_M = 0.002  # of a zenith delay; a station's rays share it
CONSTRAINT_ERROR = 0.1  # as a share of the first guess


class Voxel(Method):
    """Least squares, or ART. Negative values are set to zero."""

    def __init__(self, domain: Domain, settings: Settings) -> None:
        super().__init__(domain, settings)
        self.grid = VoxelGrid(*domain.axes(rings=2), domain.heights)
        self.basis = VoxelBasis(self.grid)
        self.centres = grid_points(*self.grid.centres[:2])
        if self.grid.size > MAX_DENSE_VOXELS and not self._uses_art:
            raise InputError(f"least squares takes {MAX_DENSE_VOXELS} voxels, not {self.grid.size}: widen spacing_km")

    @property
    def _uses_art(self) -> bool:
        return self.settings.solver == "art"

    @property
    def storage(self) -> Storage:
        return voxel_storage(self.basis)

    @cached_property
    def horizontal(self) -> Any:
        layers, rows, columns = self.grid.shape
        return horizontal_constraints(rows, columns, layers)

    def vertical(self, epoch: Epoch) -> Any:
        return vertical_constraints(self.basis.level_heights, len(self.centres), epoch.scale_height_m)

    def first_guess(self, epoch: Epoch) -> np.ndarray:
        """Its mean over each voxel's depth."""
        heights = self.grid.heights[:-1, None] + np.diff(self.grid.heights)[:, None] * [0.1, 0.3, 0.5, 0.7, 0.9]
        return epoch.first_guess.on_grid(self.centres, heights.ravel()).reshape(*heights.shape, -1).mean(axis=1).ravel()

    def solve(self, epochs: Sequence[Epoch]) -> Sequence[Solution | Failure]:
        if self._uses_art:
            problems = [
                Problem(epoch, self.basis, self.first_guess(epoch), self._constraints(epoch)) for epoch in epochs
            ]
            return solve_by_art(problems, voxel_assembler(self.grid), self.settings)
        paths, backend = trace_epochs(epochs, self._trace, VOXEL_KERNELS, self.settings.backend)
        return parallel_map(
            lambda number: self._solve_epoch(epochs[number], paths[number], backend), range(len(epochs))
        )

    def estimate(self, epoch: Epoch, lengths: Any, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        """The voxels' values, a mask of the rays used, and values for the method's own result variables."""
        rays, station = epoch.rays, epoch.rays.by_station()[1]
        weights = elevation_weights(rays.directions) / np.bincount(station)[station] / (PPM * STATION_ERROR_M) ** 2
        constraints = self._constraints(epoch)
        sizes = np.maximum(constraints.maximum(0) @ guess, 1e-3 * guess.max())
        groups = [
            Equations(lengths, PPM * rays.delays_m, weights),
            Equations(
                constraints, np.zeros(len(sizes)), self.settings.constraint_weight / (CONSTRAINT_ERROR * sizes) ** 2
            ),
        ]
        return NormalEquations(groups).solve(self.settings.solver), np.ones(len(rays), bool), {}

    def _constraints(self, epoch: Epoch) -> Any:
        return scipy.sparse.vstack([self.horizontal, self.vertical(epoch)], "csr")

    def _trace(self, origins: list[Any], directions: list[Any], backend: str) -> list[PathLengths]:
        return path_lengths_batch(origins, directions, self.grid, radius=EFFECTIVE_RADIUS_M, backend=backend)

    def _solve_epoch(self, epoch: Epoch, paths: PathLengths, backend: str) -> Solution | Failure:
        guess = self.first_guess(epoch)
        try:
            x, used, extras = self.estimate(epoch, paths.matrix, guess)
        except UnsolvableError as error:
            return Failure(*error.args)
        x = np.maximum(x, 0.0)
        after, before = ((epoch.rays.delays_m - paths.matrix @ values / PPM)[used] for values in (x, guess))
        crossed = Field(self.basis, paths.crossed.ravel().astype(float), np.inf)
        return Solution(Field(self.basis, x, epoch.scale_height_m), crossed, after, before, backend, extras, used)
