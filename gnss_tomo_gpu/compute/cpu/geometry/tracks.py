"""What the CPU's kernels for design matrices share: a ray's places at a vector of heights, and the rows' arrays."""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.cpu.simd import Lanes, filled
from gnss_tomo_gpu.compute.runtime.jit import inlined
from gnss_tomo_gpu.compute.shared.rays import Ray, climb
from gnss_tomo_gpu.compute.shared.rows import MAX_SAMPLES

LANES = MAX_SAMPLES


class Output(NamedTuple):
    """Of some rays."""

    columns: np.ndarray
    values: np.ndarray
    row_lengths: np.ndarray


@inlined
def places_at(ray: Ray, heights: Lanes, curvature: float) -> tuple[Lanes, Lanes, Lanes]:
    """East, north, and path length per metre of height."""
    if curvature == 0.0:  # which needs no root and no division
        stretch = filled(heights, 1.0 / ray[5])
        reach = (heights - ray[2]) * stretch
        east, north = ray[0] + reach * ray[3], ray[1] + reach * ray[4]
    else:
        east, north, _, stretch = climb(ray, heights, curvature)
    return east, north, stretch
