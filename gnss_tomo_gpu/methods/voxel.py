"""``voxel``: constant voxels with horizontal and vertical constraints (Yao, Xin and Zhao 2019, §2.1)."""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.geometry.node_mesh import grid_points
from gnss_tomo_gpu.compute.geometry.voxel_paths import VoxelGrid
from gnss_tomo_gpu.compute.sparse import Csr, Sparse, csr_matrix
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.inversion.algebraic import Assembly
from gnss_tomo_gpu.inversion.batch import Batch, Solutions
from gnss_tomo_gpu.inversion.constraints import Constraints, horizontal_constraints, vertical_constraints
from gnss_tomo_gpu.inversion.least_squares import Equations, NormalEquations, elevation_weights
from gnss_tomo_gpu.inversion.rays import PPM
from gnss_tomo_gpu.inversion.status import Failure, UnsolvableError
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.mesh.field import Fields
from gnss_tomo_gpu.mesh.storage import Storage, voxel_storage
from gnss_tomo_gpu.mesh.voxel_basis import VoxelBasis
from gnss_tomo_gpu.methods.base import AlgebraicMethod
from gnss_tomo_gpu.settings import Settings

MAX_DENSE_VOXELS = 8000
STATION_ERROR_M = 0.002  # of a zenith delay; a station's rays share it
CONSTRAINT_ERROR = 0.1  # as a share of the first guess


class Epoch(NamedTuple):
    """One epoch of a batch, for least squares, which runs on the CPU."""

    batch: Batch
    number: int
    rays: slice
    lengths: Sparse  # of its rays in the voxels
    guess: np.ndarray


class Estimate(NamedTuple):
    """Of one epoch."""

    values: np.ndarray
    used: np.ndarray  # a mask of the rays
    iterations: int = 0


class Voxel(AlgebraicMethod):
    """Least squares, or ART. Negative values are set to zero."""

    def __init__(self, domain: Domain, settings: Settings) -> None:
        super().__init__(domain, settings)
        self.grid = VoxelGrid(*domain.axes(rings=2), domain.heights)
        self.basis = VoxelBasis(self.grid)
        self.centres = grid_points(*self.grid.centres[:2])
        if self.grid.size > MAX_DENSE_VOXELS and settings.uses_least_squares:
            raise InputError(f"least squares takes {MAX_DENSE_VOXELS} voxels, not {self.grid.size}: widen spacing_km")

    @property
    def storage(self) -> Storage:
        return voxel_storage(self.basis)

    @cached_property
    def horizontal(self) -> Sparse:
        layers, rows, columns = self.grid.shape
        return horizontal_constraints(rows, columns, layers)

    def vertical(self, epoch: Epoch) -> Sparse:
        scale_height_m = epoch.batch.scale_heights_m[epoch.number]
        return vertical_constraints(self.basis.level_heights, len(self.centres), scale_height_m)

    def assemble(self, batch: Batch) -> Assembly:
        rows = batch.run.trace_voxels(batch.rays.for_kernels(), self.grid.edges, np.dtype(np.float64))
        return Assembly([self.basis], self._first_guesses(batch), rows, self._constraints)

    def solve(self, batch: Batch) -> Solutions:
        if not self.settings.uses_least_squares:
            return super().solve(batch)
        _, guesses, (values, columns, row_starts), _ = self.assemble(batch)
        lengths = csr_matrix(Csr(values, columns, row_starts, (len(batch.rays.times), self.grid.size)))
        spans = [slice(first, last) for first, last in pairwise(batch.rays.first_rays.tolist())]
        epochs = [Epoch(batch, number, rays, lengths[rays], guesses[number]) for number, rays in enumerate(spans)]
        return self._gathered(epochs, batch.run.map(self._attempt, epochs))

    def estimate(self, epoch: Epoch) -> Estimate:
        """By least squares. It may raise UnsolvableError."""
        rays = epoch.batch.rays
        of_station = rays.station_epochs.lengths[rays.station_epochs.numbers[epoch.rays]]
        weights = elevation_weights(rays.directions[epoch.rays]) / of_station / (PPM * STATION_ERROR_M) ** 2
        constraints = scipy.sparse.vstack([self.horizontal, self.vertical(epoch)], "csr")
        sizes = np.maximum(constraints.maximum(0) @ epoch.guess, 1e-3 * epoch.guess.max())
        constraint_weights = self.settings.constraint_weight / (CONSTRAINT_ERROR * sizes) ** 2
        groups = [
            Equations(epoch.lengths, PPM * rays.delays_m[epoch.rays], weights),
            Equations(constraints, np.zeros(len(sizes)), constraint_weights),
        ]
        return Estimate(NormalEquations(groups).solve(self.settings.solver), np.ones(len(weights), bool))

    @cached_property
    def _constraints(self) -> Constraints:
        heights = self.basis.level_heights
        vertical = Constraints.vertical(heights, len(self.centres), pairs=len(heights) - 1)
        return Constraints.fixed(self.horizontal).followed_by(vertical)

    def _first_guesses(self, batch: Batch) -> Array:
        """(epochs, voxels): the mean over each voxel's depth."""
        heights = self.grid.heights[:-1, None] + np.diff(self.grid.heights)[:, None] * [0.1, 0.3, 0.5, 0.7, 0.9]
        samples = batch.first_guess.on_grid(self.centres, heights.ravel()).reshape(len(batch), *heights.shape, -1)
        return samples.sum(axis=2).reshape(len(batch), -1) / heights.shape[1]

    def _attempt(self, epoch: Epoch) -> Estimate | Failure:
        try:
            return self.estimate(epoch)
        except UnsolvableError as error:
            return Failure(*error.args)

    def _gathered(self, epochs: list[Epoch], outcomes: list[Estimate | Failure]) -> Solutions:
        batch = epochs[0].batch
        estimates = [
            outcome if isinstance(outcome, Estimate) else Estimate(epoch.guess, np.ones(epoch.lengths.shape[0], bool))
            for epoch, outcome in zip(epochs, outcomes, strict=True)
        ]
        solved = np.maximum([estimate.values for estimate in estimates], 0.0)
        crossed = np.array(
            [np.bincount(epoch.lengths.indices, minlength=self.grid.size) > 0 for epoch in epochs], float
        )
        solved_ppm_m = np.concatenate([epoch.lengths @ solved[epoch.number] for epoch in epochs])
        guessed_ppm_m = np.concatenate([epoch.lengths @ epoch.guess for epoch in epochs])
        iterations = np.array([estimate.iterations for estimate in estimates])
        return Solutions(
            Fields(batch.run, [self.basis], solved, batch.scale_heights_m),
            Fields(batch.run, [self.basis], crossed),
            residuals_m=batch.rays.delays_m - solved_ppm_m / PPM,
            first_guess_residuals_m=batch.rays.delays_m - guessed_ppm_m / PPM,
            used=np.concatenate([estimate.used for estimate in estimates]),
            failures={number: outcome for number, outcome in enumerate(outcomes) if isinstance(outcome, Failure)},
            extras={"iterations": iterations} if "iterations" in self.variables else {},
        )
