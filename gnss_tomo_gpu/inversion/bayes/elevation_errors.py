"""The error that all full SWDs share at one elevation: that of the mapping functions and the antennas' model.

It does not average out over a network, and a few tenths of a millimetre would pass for a change in the height of all
the vapour. The air makes only one smooth shape in elevation, so the wavy shapes show how large the error is.
"""

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, array_module

WAVES = 5
SHAPE_COUNT = 1 + WAVES
LEAST_MM = 0.01
CHANCE_MARGIN = 4.0  # white noise alone makes waves too; only what is well beyond them counts
SMOOTH_OVER_WAVY = 2.0
_LOW_DEG = 10.0  # where the smooth shape is 1
_RIDGE = 1.0  # as much as one ray


def elevation_shapes(elevation_deg: Array) -> Array:
    """(..., `SHAPE_COUNT`), in zenith delay: cot² e, which is what the air makes, and then the waves."""
    xp = array_module(elevation_deg)
    smooth = (float(np.tan(np.radians(_LOW_DEG))) / xp.tan(xp.radians(elevation_deg))) ** 2
    phases = np.pi * (90 - elevation_deg) / (90 - _LOW_DEG)
    return xp.stack([smooth, *(xp.cos(wave * phases) for wave in range(1, WAVES + 1))], axis=-1)


def sizes_mm(products: np.ndarray, ray_counts: np.ndarray) -> np.ndarray:
    """The standard deviation (epochs, `SHAPE_COUNT`) of each shape.

    ``products`` (epochs, n, n) are the sums over the rays of the products of their remainder in mm and its shapes.
    """
    with_smooth = products[:, :, 1:2]
    products = products - with_smooth * with_smooth.swapaxes(1, 2) / (products[:, 1:2, 1:2] + _RIDGE)
    normals, pulls = products[:, 2:, 2:] + _RIDGE * np.eye(WAVES), products[:, 2:, :1]

    explained_mm2 = (pulls * np.linalg.solve(normals, pulls)).sum(axis=(1, 2))
    by_chance_mm2 = CHANCE_MARGIN * WAVES * products[:, 0, 0] / ray_counts
    of_a_wave_mm2 = np.maximum(explained_mm2 - by_chance_mm2, 0.0) / normals.diagonal(axis1=1, axis2=2).sum(axis=1)
    return np.sqrt(of_a_wave_mm2 + LEAST_MM**2)[:, None] * ([SMOOTH_OVER_WAVY] + [1.0] * WAVES)
