"""What a VMF1 grid says about how high the water vapour is.

Its coefficient a_w comes from tracing one ray, at 3.3° from the ground, through a weather model (Böhm, Werl and Schuh
2006). A low ray steepens as it climbs over the curved Earth, so the higher the vapour, the shorter its path in it.
"""

import numpy as np

from gnss_tomo_gpu.physics.constants import EARTH_RADIUS_M, HYDROSTATIC_K_PER_M
from gnss_tomo_gpu.physics.mapping import continued_fraction, vmf1_wet_coefficients
from gnss_tomo_gpu.physics.refractivity import running_integral
from gnss_tomo_gpu.physics.zenith import standard_pressure

_TRACED_ELEVATION = np.radians(3.3)
_K1 = 77.6  # K/hPa


def path_excess(aw: np.ndarray, heights_m: np.ndarray, wet_ppm: np.ndarray, temperature_k: np.ndarray) -> np.ndarray:
    """Weights (..., n, heights), for ``aw`` (..., n), whose integral against the model's wet refractivity is zero.

    They are the traced ray's length per metre of height, less the mapping function, scaled so that lifting all
    the vapour by a metre lowers their vapour-weighted mean by 1. ``heights_m`` rise from the ground to 30 km or so,
    and the two profiles (..., heights) need only be rough: they bend the ray.
    """
    falls = running_integral(HYDROSTATIC_K_PER_M / temperature_k, heights_m)
    index = 1 + 1e-6 * (_K1 * standard_pressure(heights_m[0]) * np.exp(-falls) / temperature_k + wet_ppm)
    optical_radius_m = index * (EARTH_RADIUS_M + heights_m)
    cosine = np.cos(_TRACED_ELEVATION) * optical_radius_m[..., :1] / optical_radius_m
    stretch = (1 - cosine**2) ** -0.5
    cotangent = cosine * stretch
    bending = -np.trapezoid(cotangent, np.log(index)) + (index[..., -1] - 1) * cotangent[..., -1]
    mapping = continued_fraction(np.sin(_TRACED_ELEVATION - bending)[..., None], vmf1_wet_coefficients(aw))
    steepening = np.gradient(stretch, heights_m, axis=-1)
    slope = np.trapezoid(wet_ppm * steepening, heights_m) / np.trapezoid(wet_ppm, heights_m)
    return (stretch[..., None, :] - mapping[..., None]) / -slope[..., None, None]
