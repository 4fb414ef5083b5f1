"""What the variances are expected to be before an epoch's data are seen, and how far the data may move them."""

import numpy as np

from gnss_tomo_gpu.inversion.background import Grounds
from gnss_tomo_gpu.inversion.bayes.data import NOISES, USUAL_NOISE_MM
from gnss_tomo_gpu.inversion.bayes.likelihood import Expectation
from gnss_tomo_gpu.settings import Settings

# The expected spread of each logarithm. Those that depend on the background are listed by `Grounds`.
SCALE_FREEDOMS = 0.6, 1.2, 1.2  # each scale by itself
JOINT_FREEDOMS = 1.0, 0.0, 2.5  # all of the prior together
POWER_FREEDOMS = 0.5, 0.0, 0.0  # the power to which variance grows with scale
AIR_MASS_FREEDOM, NOISE_FREEDOM = 0.7, 1.0
PIVOT_M = 300e3  # the scale whose variance that power leaves alone
MODEL_SHARE = 0.1  # the variance of a weather model's error, over that of its own differences from place to place


def expectation(lengths_m: np.ndarray, settings: Settings, grounds: Grounds) -> Expectation:
    """For a prior with some horizontal scales and then the air mass. What the settings give is held fixed."""
    given_mm = [settings.zenith_noise_mm, settings.gradient_noise_mm, settings.ray_noise_mm]
    noises_mm2 = [(given or usual) ** 2 for given, usual in zip(given_mm, USUAL_NOISE_MM, strict=True)]
    of_noises = [NOISE_FREEDOM * (given is None) for given in given_mm]

    is_learnt = settings.prior_sigma is None
    of_terms = np.append(np.full(len(lengths_m), SCALE_FREEDOMS[grounds]), AIR_MASS_FREEDOM) * is_learnt
    factors = np.full(len(of_terms), MODEL_SHARE if grounds == Grounds.MODEL and is_learnt else 1.0)

    together = np.append(np.full(len(of_terms), JOINT_FREEDOMS[grounds]), np.zeros(len(NOISES)))
    by_power = np.zeros(len(together))
    by_power[: len(lengths_m)] = POWER_FREEDOMS[grounds] * np.log(np.minimum(lengths_m / PIVOT_M, 1.0))
    return Expectation(np.append(factors, noises_mm2), np.append(of_terms, of_noises), (together, by_power))
