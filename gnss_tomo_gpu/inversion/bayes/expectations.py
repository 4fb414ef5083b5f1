"""What the variances are expected to be before an epoch's data are seen, and how far the data may move them."""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.inversion.background import PriorSource
from gnss_tomo_gpu.inversion.bayes.observations import NOISES, USUAL_NOISE_MM
from gnss_tomo_gpu.settings import Settings

# The expected spread of each logarithm. Those that depend on the background are listed by `PriorSource`.
SCALE_FREEDOMS = 0.6, 1.2, 1.2  # each scale by itself
JOINT_FREEDOMS = 1.0, 0.0, 2.5  # all of the prior together
# The air mass's part in that. Delays that are alike everywhere hardly vouch for the standard profile's shape.
AIR_MASS_JOINT_FREEDOMS = 0.3, 0.0, 2.5
POWER_FREEDOMS = 0.5, 0.0, 0.0  # the power to which variance grows with scale
AIR_MASS_FREEDOM, NOISE_FREEDOM = 0.7, 1.0
PIVOT_M = 300e3  # the scale whose variance that power leaves alone
MODEL_SHARE = 0.1  # the variance of a weather model's error, over that of its own differences from place to place
HYDROSTATIC_GRADIENT_MM = 0.3


class Expectation(NamedTuple):
    """Of the variances, for each epoch: a factor on each term of the prior, then each noise variance in mm²."""

    usual: np.ndarray  # (epochs, variances)
    spread: np.ndarray  # (epochs, variances, variances): the covariance of their logarithms; 0 holds one fixed
    precision: np.ndarray  # its pseudo-inverse

    def of_epochs(self, epochs: np.ndarray) -> "Expectation":
        return Expectation(*(array[epochs] for array in self))


def expectations(scales_m: np.ndarray, shares: np.ndarray, settings: Settings) -> Expectation:
    """With an epoch for each of the `PriorSource`, and the scales' shares for each. What the settings give is fixed."""
    found = [_of_source(scales_m, shares[prior_source], settings, prior_source) for prior_source in PriorSource]
    usual, spread = map(np.array, zip(*found, strict=True))
    return Expectation(usual, spread, np.linalg.pinv(spread, hermitian=True))


def _of_source(
    scales_m: np.ndarray, shares: np.ndarray, settings: Settings, prior_source: PriorSource
) -> tuple[np.ndarray, np.ndarray]:
    given_mm = [settings.zenith_noise_mm, settings.gradient_noise_mm, settings.ray_noise_mm]
    errors_mm = [
        HYDROSTATIC_GRADIENT_MM,
        *(given or usual for given, usual in zip(given_mm, USUAL_NOISE_MM, strict=True)),
    ]
    of_errors = [NOISE_FREEDOM * (given is None) for given in [settings.gradient_noise_mm, *given_mm]]

    is_learnt = settings.prior_sigma is None
    factors = np.append(shares, 1.0) * (MODEL_SHARE if prior_source == PriorSource.MODEL and is_learnt else 1)
    of_air = np.append(np.full(len(scales_m), SCALE_FREEDOMS[prior_source]), AIR_MASS_FREEDOM) * is_learnt

    together, by_power = np.zeros((2, len(of_air) + 1 + len(NOISES)))
    together[: len(scales_m)] = JOINT_FREEDOMS[prior_source] * is_learnt
    together[len(scales_m)] = AIR_MASS_JOINT_FREEDOMS[prior_source] * is_learnt
    by_power[: len(scales_m)] = POWER_FREEDOMS[prior_source] * np.log(np.minimum(scales_m / PIVOT_M, 1.0)) * is_learnt
    spread = np.diag(np.append(of_air, of_errors) ** 2) + np.outer(together, together) + np.outer(by_power, by_power)
    return np.append(factors, np.square(errors_mm)), spread
