"""The baseline for left-out stations: their delays by kriging those of the others, with no field.

It is Gaussian-process regression (Rasmussen and Williams 2006, eq. 2.25), and shares nothing with `optimal`.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from gnss_tomo_gpu.physics.constants import WET_SCALE_HEIGHT_M
from gnss_tomo_gpu.physics.geodesy import ecef_from_geodetic

GRADIENTS = ["gradient_north_m", "gradient_east_m"]
RANGES_KM, NOISE_SHARES = (25, 50, 100, 200, 400), (0.005, 0.01, 0.02, 0.04, 0.08, 0.16)
MOST_FITTED = 500  # stations; more take the fixed constants
_NOISE_M = 0.003
_GRADIENT_RANGE_KM = 40.0


class Kriged(NamedTuple):
    """At each wanted station."""

    fixed_m: np.ndarray  # the ZWD, with fixed constants
    fitted_m: np.ndarray  # the same, with the likeliest range and noise
    gradients_m: np.ndarray  # (stations, 2)


class _Fit(NamedTuple):
    cost: float  # minus twice the log-likelihood, at the likeliest size of the whole covariance
    predicted: np.ndarray


def kriged(known: pd.DataFrame, wanted: pd.DataFrame) -> Kriged:
    """Both have ``latitude, longitude, ground_m``, and those that are known ``zwd_m`` and the `GRADIENTS`."""
    latitude, longitude, ground_m = pd.concat([known, wanted])[["latitude", "longitude", "ground_m"]].to_numpy().T
    count, zwd_m = len(known), known["zwd_m"].to_numpy()
    places_km = ecef_from_geodetic(latitude, longitude, 0.0) / 1000
    apart_km = scipy.spatial.distance.cdist(places_km, places_km[:count])
    rise_m = abs(np.subtract.outer(ground_m, ground_m[:count]))
    decays = np.exp(-ground_m / WET_SCALE_HEIGHT_M)
    usual_m = max(np.median(zwd_m / decays[:count]), _NOISE_M) * decays
    scaling = np.outer(usual_m, usual_m[:count])

    broad, narrow = _matern(apart_km / 120) * _matern(rise_m / 2500), np.exp(-apart_km / 30 - rise_m / 1500)
    fixed_m = _fit(scaling * (1 + 0.04 * broad + 0.002 * narrow), _NOISE_M, zwd_m).predicted
    of_gradients = _matern(apart_km / _GRADIENT_RANGE_KM)
    gradients_m = of_gradients[count:] @ np.linalg.solve(of_gradients[:count] + np.eye(count), known[GRADIENTS])
    if count > MOST_FITTED:
        return Kriged(fixed_m, fixed_m, gradients_m)
    trend, sizes = scaling + usual_m.max() ** 2, 0.04 * usual_m.max() * np.sqrt(scaling) * _matern(rise_m / 2000)
    covariances = [trend + sizes * _matern(apart_km / range_km) for range_km in RANGES_KM]
    fits = [_fit(covariance, share * usual_m.max(), zwd_m) for covariance, share in product(covariances, NOISE_SHARES)]
    return Kriged(fixed_m, min(fits, key=lambda fit: fit.cost).predicted, gradients_m)


def _matern(distance: np.ndarray) -> np.ndarray:
    return (1 + distance) * np.exp(-distance)


def _fit(covariance: np.ndarray, noise: float, values: np.ndarray) -> _Fit:
    """``covariance`` is of the known and then the wanted, with the known."""
    count = len(values)
    factor = scipy.linalg.cho_factor(covariance[:count] + noise**2 * np.eye(count), check_finite=False)
    weights = scipy.linalg.cho_solve(factor, values, check_finite=False)
    cost = count * np.log(values @ weights + 1e-30) + 2 * np.log(factor[0].diagonal()).sum()
    return _Fit(cost, covariance[count:] @ weights)
