"""Data besides the delays: surface humidity, and the height of the vapour in a VMF1 grid."""

import numpy as np

from gnss_tomo_gpu.inversion.bayes.data import Data, Kind
from gnss_tomo_gpu.inversion.epoch import Epoch
from gnss_tomo_gpu.inversion.first_guess import at_heights
from gnss_tomo_gpu.mesh.bilinear_basis import BilinearBasis
from gnss_tomo_gpu.mesh.field import plane_depths
from gnss_tomo_gpu.physics.wet_height import path_excess

SURFACE_ERROR = 0.08  # of the value: a sensor at 2 m is a poor witness of the lowest few hundred
WET_HEIGHT_ERROR_M = 200.0
_ABOVE_GROUND_M = 28e3 * np.linspace(0, 1, 90) ** 2


def surface_data(epoch: Epoch, basis: BilinearBasis, first_owner: int) -> Data:
    """One row for each of ``epoch.surface``."""
    places, ppm = epoch.surface[:, :3], epoch.surface[:, 3]
    matrix = basis.functionals(places[:, :2], basis.between_levels(places[:, 2], epoch.scale_height_m))
    owners = first_owner + np.arange(len(places))
    return Data.of_kind(Kind.SURFACE, matrix, ppm, owners, places, sigmas=np.hypot(SURFACE_ERROR * ppm, 0.5))


def wet_height_data(epoch: Epoch, basis: BilinearBasis, first_owner: int) -> Data:
    """One row for each of ``epoch.vmf_columns``: the vapour's mean height less the weather model's is zero."""
    places, background = epoch.vmf_columns[:, :3], epoch.first_guess.background
    heights = np.median(places[:, 2]) + _ABOVE_GROUND_M
    wet_ppm, depths = at_heights(background.mean_ppm, heights), plane_depths(heights)
    excess = path_excess(epoch.vmf_columns[:, 3], heights, wet_ppm, at_heights(background.temperature_k, heights))
    onto_planes = basis.between_levels((places[:, 2:] + _ABOVE_GROUND_M).ravel(), epoch.scale_height_m)
    weights = np.einsum("ch,chp->cp", excess * depths / (wet_ppm @ depths), onto_planes.reshape(*excess.shape, -1))
    matrix, owners = basis.functionals(places[:, :2], weights), first_owner + np.arange(len(places))
    return Data.of_kind(Kind.WET_HEIGHT, matrix, np.zeros(len(places)), owners, places, sigmas=WET_HEIGHT_ERROR_M)
