"""``box``: even nodes in the least-area rectangle round the pierce points (Ding et al. 2020)."""

import numpy as np

from gnss_tomo_gpu.mesh.hulls import box_nodes
from gnss_tomo_gpu.methods.adaptive import AdaptiveMethod

# The paper's Table 2. A spacing of 7 km gives these very intervals.
_HEIGHTS_M = 2400, 2800, 4500, 5000, 5500, 6500, 8500, 11000
_INTERVALS_M = 7000, 8000, 8000, 9000, 9000, 9800, 9800, 15000


class Box(AdaptiveMethod):
    """The interval between nodes grows with height."""

    def plane_nodes(self, hull: np.ndarray, height_m: float, coarsening: float) -> np.ndarray:
        growth = np.interp(height_m, _HEIGHTS_M, _INTERVALS_M) / _INTERVALS_M[0]
        return box_nodes(hull, coarsening * growth * self.domain.spacing_m)
