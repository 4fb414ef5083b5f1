"""B, the covariance of the background's errors, as a sum of terms whose variances are still to be learnt."""

from dataclasses import dataclass, replace

import numpy as np

from gnss_tomo_gpu.compute.kriging.covariance import BOOST, EAST, NORTH, POINT_COLUMNS, Prior
from gnss_tomo_gpu.compute.kriging.dense import padded
from gnss_tomo_gpu.compute.runtime.backend import Backend
from gnss_tomo_gpu.compute.solvers.stacking import firsts
from gnss_tomo_gpu.inversion.bayes.expectations import Expectation
from gnss_tomo_gpu.inversion.bayes.observations import LIFETIME_LENGTH_M, LIFETIME_S
from gnss_tomo_gpu.mesh.bilinear_basis import BilinearBasis

AIR_MASS_LENGTH_M = 1000e3
HYDROSTATIC_LENGTH_M = 400e3  # a product's gradients include the slope of the synoptic pressure and temperature
LOCAL_BELOW_M = 200e3  # the fine scales; broader errors are not those of one place
GRADIENT_REACH_M = 8e3  # about where the low rays, which give a gradient, meet the vapour


@dataclass(frozen=True, eq=False)
class BackgroundErrors:
    """Of some epochs, on the host. The terms are humidity at each scale, the air mass, and hydrostatic gradients."""

    scales_m: np.ndarray
    verticals: np.ndarray  # (epochs, 3, planes, planes), in ppm²: of fine and broad humidity, and of the air mass
    expected: Expectation
    basis: BilinearBasis
    boosts: np.ndarray  # (epochs, nodes of a plane): how much more the fine scales vary there, as a share

    @property
    def lengths_m(self) -> np.ndarray:
        """Of all the terms."""
        return np.append(self.scales_m, [AIR_MASS_LENGTH_M, HYDROSTATIC_LENGTH_M])

    def of_epochs(self, epochs: np.ndarray) -> "BackgroundErrors":
        expected = self.expected.of_epochs(epochs)
        return replace(self, verticals=self.verticals[epochs], expected=expected, boosts=self.boosts[epochs])

    @property
    def localness(self) -> np.ndarray:
        """Of all the terms: the share of a boost that each takes."""
        return 1 / (1 + (self.lengths_m / LOCAL_BELOW_M) ** 4)

    @property
    def _group_sizes(self) -> list[int]:
        fine = int(np.count_nonzero(self.scales_m <= LOCAL_BELOW_M))
        return [fine, len(self.scales_m) - fine, 1, 1]

    def boosts_at(self, places: np.ndarray, epochs: np.ndarray) -> np.ndarray:
        """For (n, 2) map points, each in its own epoch."""
        if not self.boosts.any():
            return np.zeros(len(places))
        corners, weights = self.basis.corners(places)
        return (self.boosts[epochs[:, None], corners] * weights).sum(axis=1)

    def points_at(self, places: np.ndarray) -> np.ndarray:
        """The kernels' table (epochs, n, `POINT_COLUMNS`) of the same (n, 2) map points in each epoch."""
        table = np.zeros((len(self.boosts), len(places), POINT_COLUMNS))
        table[:, :, [EAST, NORTH]] = places
        if self.boosts.any():
            table[:, :, BOOST] = (self.basis.on_a_plane(places) @ self.boosts.T).T
        return table

    def by_term(self, variances: np.ndarray) -> np.ndarray:
        """(epochs, terms, planes, planes): the vertical covariances of all but the hydrostatic term."""
        groups = np.repeat(np.arange(self.verticals.shape[1]), self._group_sizes[:-1])
        return variances[:, : len(groups), None, None] * self.verticals[:, groups]

    def for_kernels(self, run: Backend) -> Prior:
        """The hydrostatic term has a level of its own above the planes. Its variance is that of a gradient, in mm²."""
        (epochs, groups, planes, _), lengths_m = self.verticals.shape, self.lengths_m
        levels = padded(planes + 1, run.lanes)
        verticals = np.zeros((epochs, groups + 1, levels, levels))
        verticals[:, :groups, :planes, :planes] = self.verticals
        verticals[:, groups, planes, planes] = HYDROSTATIC_LENGTH_M**2
        lifetimes_s = LIFETIME_S * (lengths_m / LIFETIME_LENGTH_M) ** (2 / 3)  # Kolmogorov
        slope_gains = lengths_m / np.hypot(lengths_m, GRADIENT_REACH_M)
        return Prior(
            terms=run.put(np.column_stack([lengths_m**-2, 1 / lifetimes_s, slope_gains, self.localness])),
            first_terms=run.put(firsts(self._group_sizes), np.int64),
            verticals=run.put(verticals),
            level_count=planes + 1,
        )
