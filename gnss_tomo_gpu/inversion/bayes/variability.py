"""How far the air is expected to depart from the background, before any delay is seen.

Relative humidity varies by about as much anywhere, so the spread of refractivity follows saturation, not the mean
profile. These rules of thumb are only a start: prior soundings reshape them, and the delays rescale them.
"""

import numpy as np

from gnss_tomo_gpu.compute.geometry.node_mesh import grid_points
from gnss_tomo_gpu.inversion.background import Background, PriorSource
from gnss_tomo_gpu.inversion.bayes.background_errors import BackgroundErrors
from gnss_tomo_gpu.inversion.bayes.expectations import expectations
from gnss_tomo_gpu.inversion.priors import at_heights
from gnss_tomo_gpu.mesh.bilinear_basis import BilinearBasis
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.mesh.field import plane_depths
from gnss_tomo_gpu.physics.constants import SATURATION_PER_KELVIN
from gnss_tomo_gpu.physics.refractivity import saturated_refractivity
from gnss_tomo_gpu.settings import Settings

# Of relative humidity, by height above the ground: the surface steadies the air near it. In the westerlies, moist air
# aloft is also warm, so it strays further from the mean's saturation.
SPREAD_HEIGHTS_M, SPREAD_LATITUDES = (0.0, 2000.0, 4500.0, 7000.0), (35.0, 45.0)
HUMIDITY_SPREADS = (0.10, 0.24, 0.20, 0.07), (0.08, 0.20, 0.38, 0.24)
AIR_MASS_HEIGHT_M, SPREAD_ALOFT_K = 4500.0, (258.0, 268.0)  # air so cold there is of the westerlies, at any latitude
TEMPERATURE_SPREAD_K = (15.0, 45.0), (1.0, 4.0)  # by latitude
TEMPERATURE_SHARE = (0.0, 2000.0), (0.7, 1.0)  # of that, by height above the ground
VERTICAL_LENGTH_M = 1200.0
TAPER_LENGTH_M = 6000.0  # a few soundings correlate distant heights by chance
AIR_MASS_DEPTH_M = 4000.0
OUTER_SCALE_M = 600e3
# Below it, variance grows with scale to these powers, by `PriorSource`. 2/3 is Kolmogorov's. The standard profile also
# lacks the weather of the day, which is broad.
SCALE_POWERS = 1.5, 2 / 3, 2 / 3
SCALE_RATIO = 3.0
# Layers that leave the column unchanged are narrower than its own changes are. These are factors on their variance
# in fine humidity, broad humidity and the air mass, by `PriorSource`. The standard profile's err everywhere alike.
LAYERING = np.array([(1.8, 1.0, 1.0), (1.8, 0.25, 0.25), (1.8, 0.25, 0.25)])
RULE_WEIGHT = 10  # the rules count as this many soundings
DISPLACEMENT_WEIGHT = 0.95  # of a model's own differences from place to place, against the rules
LOCAL_SHARE = 0.8  # of the variance of a model's fine errors, that follows its own variance round each place
# A model can be wrong alike over the whole region: by a share of the rules' variance, and of its own refractivity.
MODEL_BROAD_HUMIDITY, MODEL_BIAS = 0.3, 0.15
# The standard profile is wrong in the whole column, everywhere alike. That error's variance, over what humidity and
# warmth cause by the rules; and the share of humidity's variance that is then left for the scales.
BROAD_HUMIDITY, BROAD_WARMTH, UNAIDED_SHARE = 3.0, 4.0, 0.5
MOST_SCALES = 7
MOST_REFINEMENT = 3.0  # of the mesh's spacing, for the finest scale where the stations are closer
_SMOOTH_PPM2_M = 1.0  # so that a level model is as uncertain everywhere


class Variability:
    """Humidity on a ladder of horizontal scales, and the temperature of the air mass."""

    def __init__(self, domain: Domain, basis: BilinearBasis, settings: Settings) -> None:
        self._domain, self._basis, self._settings = domain, basis, settings
        given_km = settings.horizontal_length_km
        self._scales_m = np.array([1000 * given_km] if given_km else _ladder(domain))
        below = np.minimum(np.sqrt(SCALE_RATIO) * self._scales_m[:-1] / OUTER_SCALE_M, 0.8)
        shares = np.array([np.diff([0, *below**power, 1]) for power in SCALE_POWERS])
        self._expected = expectations(self._scales_m, shares, settings)

    def errors(self, background: Background) -> BackgroundErrors:
        """For each epoch."""
        (humidity, air_mass), given_ppm = self._verticals(background), self._settings.prior_sigma
        verticals = np.stack([humidity, humidity, air_mass], axis=1)
        if given_ppm:
            verticals *= given_ppm**2 / (humidity + air_mass).max(axis=(1, 2))[:, None, None, None]
        elif self._settings.horizontal_length_km is None:
            of_column = self._of_the_column(verticals)
            verticals = of_column + LAYERING[background.prior_source, :, None, None] * (verticals - of_column)
        expected = self._expected.of_epochs(background.prior_source)
        return BackgroundErrors(self._scales_m, verticals, expected, self._basis, self._boosts(background))

    def _boosts(self, background: Background) -> np.ndarray:
        """A model errs most where it has most to misplace: at fronts, coasts and slopes."""
        nodes = grid_points(*self._basis.mesh.axes)
        if background.model is None or self._settings.prior_sigma:
            return np.zeros((len(background.prior_source), len(nodes)))
        local = background.model.local_variances(nodes, self._domain.heights) + _SMOOTH_PPM2_M
        usual = (self._basis.on_a_plane(self._domain.sample_points) @ local.T).mean(axis=0)
        variances = 1 + LOCAL_SHARE * (local / usual[:, None] - 1)
        return (np.sqrt(variances) - 1) * background.of_model[:, None]

    def _verticals(self, background: Background) -> tuple[np.ndarray, np.ndarray]:
        heights, given_length_m = self._domain.heights, self._settings.vertical_length_m
        humidity_ppm, air_mass_ppm = _spreads(background, self._domain)
        humidity = vertical_covariance(heights, humidity_ppm, given_length_m or VERTICAL_LENGTH_M)
        air_mass = vertical_covariance(heights, air_mass_ppm, AIR_MASS_DEPTH_M)
        taper = vertical_covariance(heights, np.ones(len(heights)), TAPER_LENGTH_M)
        for epoch, recent in enumerate(background.recent):
            if given_length_m is None and recent.launch_count > 1 and not background.of_model[epoch]:
                weight = (recent.launch_count - 1) / (recent.launch_count - 1 + RULE_WEIGHT)
                humidity[epoch] = (1 - weight) * humidity[epoch] + weight * recent.covariance(heights) * taper
                air_mass[epoch] *= 1 - weight
        if background.model is not None:
            own, weight = background.of_model, DISPLACEMENT_WEIGHT * (given_length_m is None)
            displaced = background.model.displacement_covariance(self._domain.sample_points, heights) * taper
            bias = vertical_covariance(heights, MODEL_BIAS * at_heights(background.mean_ppm, heights), AIR_MASS_DEPTH_M)
            air_mass[own] += MODEL_BROAD_HUMIDITY * humidity[own] + bias[own]
            humidity[own] = (1 - weight) * humidity[own] + weight * displaced[own]
        unaided = (background.prior_source == PriorSource.STANDARD_PROFILE) & (
            self._settings.horizontal_length_km is None
        )
        air_mass[unaided] += self._of_the_column(BROAD_HUMIDITY * humidity[unaided] + BROAD_WARMTH * air_mass[unaided])
        humidity[unaided] *= UNAIDED_SHARE
        return humidity, air_mass

    def _of_the_column(self, covariance: np.ndarray) -> np.ndarray:
        """The part of a vertical covariance that goes with the whole column's delay."""
        heights = self._domain.heights
        depths_m = plane_depths(np.maximum(heights, np.median(self._domain.station_heights)))
        with_column = (covariance * depths_m).sum(axis=-1)
        variances = (with_column * depths_m).sum(axis=-1)
        return with_column[..., :, None] * with_column[..., None, :] / variances[..., None, None]


def vertical_covariance(heights: np.ndarray, sigmas: np.ndarray, length_m: float) -> np.ndarray:
    """(..., levels, levels) for sigmas (..., levels), with the correlation exp(−|Δh| / L)."""
    correlation = np.exp(-np.abs(np.subtract.outer(heights, heights)) / length_m)
    return sigmas[..., :, None] * sigmas[..., None, :] * correlation


def _ladder(domain: Domain) -> list[float]:
    """From what the stations can just resolve, up to the outer scale or to what is uniform over the region."""
    gap_m = float(np.clip(domain.station_gap_m, domain.spacing_m / MOST_REFINEMENT, domain.spacing_m))
    lengths_m, largest_m = [0.7 * gap_m], min(0.5 * OUTER_SCALE_M, 2 * np.ptp(domain.outer, axis=0).max())
    while lengths_m[-1] < largest_m and len(lengths_m) < MOST_SCALES:
        lengths_m.append(SCALE_RATIO * lengths_m[-1])
    return lengths_m


def _spreads(background: Background, domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviations (epochs, planes), in ppm, that are due to relative humidity and to temperature."""
    heights = domain.heights
    temperature_k = at_heights(background.temperature_k, heights)
    saturated = saturated_refractivity(temperature_k)
    above_ground_m = heights - np.median(domain.station_heights)
    latitude = abs(domain.projection.centre[0])
    aloft_k = at_heights(background.temperature_k, np.array([AIR_MASS_HEIGHT_M]))
    westerly = np.maximum(np.interp(latitude, SPREAD_LATITUDES, (0, 1)), np.interp(aloft_k, SPREAD_ALOFT_K, (1, 0)))
    tropical, in_westerlies = (np.interp(above_ground_m, SPREAD_HEIGHTS_M, spreads) for spreads in HUMIDITY_SPREADS)
    humidity = saturated * (tropical + westerly * (in_westerlies - tropical))
    spread_k = np.interp(latitude, *TEMPERATURE_SPREAD_K)
    steadying = np.interp(above_ground_m, *TEMPERATURE_SHARE)
    return humidity, at_heights(background.mean_ppm, heights) * SATURATION_PER_KELVIN * spread_k * steadying
