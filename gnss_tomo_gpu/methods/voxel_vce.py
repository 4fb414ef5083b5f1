"""``voxel-vce``: voxels with a sounding constraint, weighted by variance components (Zhao, Yao and Yao 2017)."""

import numpy as np
import scipy.sparse

from gnss_tomo_gpu.compute.arrays import to_host
from gnss_tomo_gpu.compute.sparse import Sparse
from gnss_tomo_gpu.inversion.algebraic import Assembly
from gnss_tomo_gpu.inversion.batch import Batch
from gnss_tomo_gpu.inversion.constraints import sounding_constraints
from gnss_tomo_gpu.inversion.least_squares import Equations, elevation_weights, time_weights
from gnss_tomo_gpu.inversion.priors import at_heights
from gnss_tomo_gpu.inversion.rays import PPM
from gnss_tomo_gpu.inversion.variance_components import estimate_variance_components
from gnss_tomo_gpu.mesh.storage import Variable
from gnss_tomo_gpu.methods.voxel import Epoch, Estimate, Voxel
from gnss_tomo_gpu.physics.refractivity import density_from_refractivity

SOUNDING_SPAN = np.timedelta64(3, "D")
ASSUMED_SPREAD = 0.2  # of the profile, where there are too few soundings to measure it


class VoxelVce(Voxel):
    """The weights are the paper's, in its units: the stop test needs slant water vapour in millimetres."""

    @property
    def variables(self) -> dict[str, Variable]:
        return {"iterations": Variable((), "iterations of variance component estimation", "1", np.int32, 0)}

    def estimate(self, epoch: Epoch) -> Estimate:
        batch, rays = epoch.batch, epoch.batch.rays
        layers, cells = self.grid.shape[0], len(self.centres)
        cell, mean, spread = self._sounding_statistics(batch, epoch.number, epoch.guess)
        temperature_k = at_heights(batch.first_guess.background.temperature_k[epoch.number], self.basis.level_heights)
        density_per_ppm = density_from_refractivity(1.0, temperature_k)
        mm_per_ppm_m = np.average(density_per_ppm, weights=mean * np.diff(self.grid.heights)) / 1000
        from_middle = rays.times[epoch.rays] - batch.times[epoch.number]
        weights = elevation_weights(rays.directions[epoch.rays]) * time_weights(from_middle, batch.window)
        groups = [
            Equations(epoch.lengths, PPM * rays.delays_m[epoch.rays], weights * mm_per_ppm_m**2),
            Equations(self.horizontal, np.zeros(layers * cells), np.repeat(density_per_ppm**2, cells)),
            Equations(self.vertical(epoch), np.zeros((layers - 1) * cells), np.repeat(spread[1:] ** -2, cells)),
            Equations(sounding_constraints(layers, cells, cell), mean, spread**-2),
        ]
        fit = estimate_variance_components(groups, max_iterations=self.settings.max_iterations)
        return Estimate(fit.x, fit.kept, fit.iterations)

    def constraint_rows(self, batch: Batch, assembly: Assembly) -> tuple[Sparse, np.ndarray]:
        smoothness, zeros = super().constraint_rows(batch, assembly)
        cell, mean, _ = self._sounding_statistics(batch, 0, to_host(assembly.first_guesses[0]))
        sounding = sounding_constraints(len(mean), len(self.centres), cell)
        return scipy.sparse.vstack([smoothness, sounding], "csr"), np.append(zeros, mean)

    def _sounding_statistics(self, batch: Batch, epoch: int, guess: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
        """The cell of the most central sounding site, with its mean and SD by layer over the last three days.

        With no soundings, the first guess at the centre of the region stands in.
        """
        known, guess = batch.first_guess.background.recent[epoch], guess.reshape(-1, len(self.centres))
        priors, earliest = known.priors, batch.times[epoch] - SOUNDING_SPAN
        recent = known.rows[priors.times[known.rows] >= earliest]
        if not recent.size:
            cell = self.basis.cells_of(np.zeros((1, 2)))[0][0]
            return cell, guess[:, cell], ASSUMED_SPREAD * guess[:, cell]
        central = recent[np.argmin(np.hypot(*priors.positions[recent].T))]
        own = recent[priors.sites[recent] == priors.sites[central]]
        profiles = at_heights(priors.refractivity_ppm[own], self.basis.level_heights)
        mean = profiles.mean(axis=0)
        spread = np.maximum(profiles.std(axis=0, ddof=1), 0.02 * mean) if len(own) > 2 else ASSUMED_SPREAD * mean
        return self.basis.cells_of(priors.positions[[central]])[0][0], mean, spread
