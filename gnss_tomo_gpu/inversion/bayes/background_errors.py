"""B, the covariance of the background's errors, as a sum of terms whose variances are still to be learnt."""

from dataclasses import dataclass, replace

import numpy as np

from gnss_tomo_gpu.compute.backend import Backend
from gnss_tomo_gpu.compute.kriging.covariance import Prior
from gnss_tomo_gpu.compute.kriging.dense import padded
from gnss_tomo_gpu.inversion.bayes.expectations import Expectation
from gnss_tomo_gpu.inversion.bayes.observations import LIFETIME_LENGTH_M, LIFETIME_S

AIR_MASS_LENGTH_M = 1000e3
HYDROSTATIC_LENGTH_M = 400e3  # a product's gradients include the slope of the synoptic pressure and temperature
GRADIENT_REACH_M = 8e3  # about where the low rays, which give a gradient, meet the vapour


@dataclass(frozen=True, eq=False)
class BackgroundErrors:
    """Of some epochs, on the host. The terms are humidity at each scale, the air mass, and hydrostatic gradients."""

    scales_m: np.ndarray
    verticals: np.ndarray  # (epochs, 2, planes, planes), in ppm²: of humidity, and of the air mass
    expected: Expectation

    @property
    def lengths_m(self) -> np.ndarray:
        """Of all the terms."""
        return np.append(self.scales_m, [AIR_MASS_LENGTH_M, HYDROSTATIC_LENGTH_M])

    def of_epochs(self, epochs: np.ndarray) -> "BackgroundErrors":
        return replace(self, verticals=self.verticals[epochs], expected=self.expected.of_epochs(epochs))

    def by_term(self, variances: np.ndarray) -> np.ndarray:
        """(epochs, terms, planes, planes): the vertical covariances of all but the hydrostatic term."""
        groups = [0] * len(self.scales_m) + [1]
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
            terms=run.put(np.column_stack([lengths_m**-2, 1 / lifetimes_s, slope_gains])),
            first_terms=run.put(np.append(0, len(self.scales_m) + np.arange(3)), np.int64),
            verticals=run.put(verticals),
            level_count=planes + 1,
        )
