"""How far the air is expected to depart from the background, before any delay is seen.

Relative humidity varies by about as much anywhere, so the spread of refractivity follows saturation, not the mean
profile. These rules of thumb are only a start: prior soundings reshape them, and the delays rescale them.
"""

import numpy as np

from gnss_tomo_gpu.inversion.bayes.covariance import (
    MAX_TERMS,
    Covariance,
    Term,
    gaussian_correlation,
    vertical_covariance,
)
from gnss_tomo_gpu.inversion.first_guess import Background, at_heights
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.physics.constants import SATURATION_PER_KELVIN
from gnss_tomo_gpu.physics.refractivity import saturated_refractivity
from gnss_tomo_gpu.settings import Settings

HUMIDITY_SPREAD = (0.0, 2000.0), (0.08, 0.24)  # by height above the ground: the surface steadies the air near it
TEMPERATURE_SPREAD_K = (15.0, 45.0), (1.0, 4.0)  # by latitude
TEMPERATURE_SHARE = (0.0, 2000.0), (0.7, 1.0)  # of that, by height above the ground
VERTICAL_LENGTH_M = 1200.0
TAPER_LENGTH_M = 6000.0  # a few soundings correlate distant heights by chance
AIR_MASS_DEPTH_M, AIR_MASS_LENGTH_M = 4000.0, 1000e3
OUTER_SCALE_M = 600e3  # below it, variance grows with scale to the power 2/3 (Kolmogorov)
SCALE_RATIO = 3.0
RULE_WEIGHT = 10  # the rules count as this many soundings


def prior_covariance(
    background: Background, domain: Domain, axes: tuple[np.ndarray, ...], settings: Settings
) -> Covariance:
    """Humidity on a ladder of horizontal scales, then one term for the temperature of the air mass."""
    heights, (east, north) = domain.heights, axes
    humidity, air_mass = _spreads(background, domain)
    vertical = vertical_covariance(heights, humidity, settings.vertical_length_m or VERTICAL_LENGTH_M)
    air_mass = vertical_covariance(heights, air_mass, AIR_MASS_DEPTH_M)
    if settings.vertical_length_m is None and (weight := _sounding_weight(background)):
        measured = np.cov(at_heights(background.priors.refractivity_ppm, heights), rowvar=False)
        taper = vertical_covariance(heights, np.ones(len(heights)), TAPER_LENGTH_M)
        vertical, air_mass = (1 - weight) * vertical + weight * measured * taper, (1 - weight) * air_mass
    if settings.prior_sigma:
        vertical, air_mass = (
            settings.prior_sigma**2 / np.diag(vertical + air_mass).max() * np.array([vertical, air_mass])
        )

    lengths_m = _ladder(domain) if settings.horizontal_length_km is None else [1000 * settings.horizontal_length_km]
    below = np.minimum(np.sqrt(SCALE_RATIO) * np.array(lengths_m[:-1]) / OUTER_SCALE_M, 0.8) ** (2 / 3)
    parts = [(share * vertical, length) for share, length in zip(np.diff([0, *below, 1]), lengths_m, strict=True)]
    parts.append((air_mass, AIR_MASS_LENGTH_M))
    return Covariance(
        tuple(
            Term(part, gaussian_correlation(north, length), gaussian_correlation(east, length))
            for part, length in parts
        )
    )


def _ladder(domain: Domain) -> list[float]:
    """From what the grid can just resolve, up to the outer scale or to what is uniform over the region."""
    lengths_m, largest_m = [0.7 * domain.spacing_m], min(0.5 * OUTER_SCALE_M, 2 * np.ptp(domain.inner, axis=0).max())
    while lengths_m[-1] < largest_m and len(lengths_m) < MAX_TERMS - 1:
        lengths_m.append(SCALE_RATIO * lengths_m[-1])
    return lengths_m


def _sounding_weight(background: Background) -> float:
    launches = len(np.unique(background.priors.times.astype("datetime64[12h]"))) - 1
    return max(launches, 0) / (launches + RULE_WEIGHT)


def _spreads(background: Background, domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviations by plane, in ppm, that are due to relative humidity and to temperature."""
    heights = domain.heights
    temperature_k = at_heights(background.temperature_k, heights)
    saturated = saturated_refractivity(temperature_k)
    above_ground_m = heights - np.median(domain.station_heights)
    humidity = saturated * np.interp(above_ground_m, *HUMIDITY_SPREAD)
    spread_k = np.interp(abs(domain.projection.centre[0]), *TEMPERATURE_SPREAD_K)
    steadying = np.interp(above_ground_m, *TEMPERATURE_SHARE)
    return humidity, at_heights(background.mean_ppm, heights) * SATURATION_PER_KELVIN * spread_k * steadying
