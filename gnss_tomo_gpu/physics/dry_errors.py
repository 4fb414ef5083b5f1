"""How wrong a network's ZHDs are at one time, by what is known of the real pressure and temperature."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.physics.constants import HYDROSTATIC_K_PER_M
from gnss_tomo_gpu.physics.refractivity import running_integral
from gnss_tomo_gpu.physics.zenith import saastamoinen
from gnss_tomo_gpu.physics.zhd_sigmas import LEVEL, MEASURED, SLOPE

FEWEST_STATIONS = 5  # for a slope
NEIGHBOURS = 3  # with which a station is compared, so that one wrong height among them does not decide
SCATTER_M = 0.0015  # of one station's ZHD about a smooth surface
WEATHER_M = 0.003  # by which the pressure's own pattern changes it in 100 km
CHANCE_MARGIN = 2.0  # a slope whose square is under this many of its variances is left alone
# What a barometer may show to be wrong: as a whole, in 100 km east and north, and in 1 km of height.
FREEDOMS_M, FREEDOMS_BESIDE_A_MODEL_M = (0.020, 0.002, 0.002, 0.005), (0.002, 0.0005, 0.0005, 0.001)
# No weather makes more than these: of one station's error beyond the network's; of any error; and in 1 km of height.
MOST_APART_M, MOST_ERROR_M, MOST_SLOPE_M = 0.015, 0.15, 0.04


class Evidence(StrEnum):
    """What ZHDs are checked against. The values are stored in results."""

    BAROMETERS = "barometers"
    MODEL = "model pressures"
    PROFILE = "prior temperatures"
    THERMOMETERS = "thermometers"


class Temperatures(NamedTuple):
    """One profile for the whole network."""

    evidence: Evidence
    heights_m: np.ndarray
    virtual_k: np.ndarray
    error_k: float


class DryDelays(NamedTuple):
    """Of s stations. NaN is unknown."""

    positions_m: np.ndarray  # (s, 3): east, north, and height above sea level
    latitude: np.ndarray
    assumed_m: np.ndarray  # as the product has it, or else from a grid or the standard atmosphere
    is_products: np.ndarray  # those two have errors of their own, so a barometer speaks only for its own sort
    barometer_m: np.ndarray
    model_m: np.ndarray | None


class Finding(NamedTuple):
    """For each station."""

    errors_m: np.ndarray  # the assumed less the true ZHD; NaN if it cannot be believed
    has_faulty_barometer: np.ndarray
    evidence: list[Evidence]
    sigmas: np.ndarray  # (s, 2): of the errors that are left, as in `zhd_sigmas`; infinite where nothing was found


def find_dry_errors(dry: DryDelays, temperatures: Temperatures | None) -> Finding:
    """A station's own barometer is best, and then a model's pressure. Temperatures show only the slope with height."""
    errors_m, evidence, sigmas = np.zeros(len(dry.latitude)), [], np.full((len(dry.latitude), 2), np.inf)
    if dry.model_m is not None:
        errors_m, sigmas[:] = _by_model(dry, dry.model_m), MEASURED
        evidence.append(Evidence.MODEL)
    elif temperatures is not None and len(errors_m) >= FEWEST_STATIONS:
        errors_m, sigmas[:, SLOPE] = _by_slope(dry, temperatures)
        evidence.append(temperatures.evidence)

    is_faulty = np.zeros(len(errors_m), bool)
    for sort in (dry.is_products, ~dry.is_products):
        measured = np.flatnonzero(sort & np.isfinite(dry.barometer_m + errors_m))
        if len(measured):
            left_m = dry.assumed_m[measured] - dry.barometer_m[measured] - errors_m[measured]
            is_sound = _is_plausible(left_m) & ((abs(left_m) < MOST_APART_M) | (dry.model_m is None))
            is_faulty[measured] = ~is_sound
            spread_m, spread_sigmas = _spread(dry, measured[is_sound], left_m[is_sound])
            errors_m[sort] += spread_m[sort]
            sigmas[sort] = np.minimum(sigmas, spread_sigmas)[sort]
    if (is_measured := np.isfinite(dry.barometer_m + errors_m) & ~is_faulty).any():
        errors_m = np.where(is_measured, dry.assumed_m - dry.barometer_m, errors_m)
        sigmas[is_measured] = MEASURED
        evidence.insert(0, Evidence.BAROMETERS)
    sigmas[np.isnan(errors_m)] = np.inf
    return Finding(errors_m, is_faulty, evidence, np.maximum(sigmas, MEASURED))


def _by_model(dry: DryDelays, model_m: np.ndarray) -> np.ndarray:
    errors_m = dry.assumed_m - model_m
    kept = _is_plausible_by_sort(errors_m, dry.is_products)
    if kept.any():
        columns = _plane(dry.positions_m[kept], dry.positions_m[kept].mean(axis=0))
        fitted_m, _ = _fit(columns, errors_m[kept], np.array([1.0, WEATHER_M, WEATHER_M, MOST_SLOPE_M]))
        kept &= abs(fitted_m[-1]) < MOST_SLOPE_M
    return np.where(kept, errors_m, np.nan)


def _by_slope(dry: DryDelays, temperatures: Temperatures) -> tuple[np.ndarray, float]:
    """The errors that a wrong rate of fall with height makes, which are taken to vanish at the mean height.

    With them comes the standard deviation of that slope, in mm/km.
    """
    heights_m, levels_m = dry.positions_m[:, 2], temperatures.heights_m
    falls = running_integral(HYDROSTATIC_K_PER_M / temperatures.virtual_k, levels_m)
    hydrostatic = saastamoinen(np.exp(-np.interp(heights_m, levels_m, falls)), dry.latitude, heights_m)
    misfits_m = dry.assumed_m - hydrostatic * np.median(dry.assumed_m / hydrostatic)
    kept = _is_plausible_by_sort(misfits_m, dry.is_products)
    kept |= _is_weather(dry, misfits_m, kept)
    if not kept.any():
        return np.full(len(kept), np.nan), np.inf

    centre_m = dry.positions_m[kept].mean(axis=0)
    ones, east, north, above_km = _plane(dry.positions_m, centre_m).T
    weather = east, north, east * north / 10, east**2 / 10, north**2 / 10
    columns = np.column_stack([ones, dry.is_products, *weather, above_km])
    fitted_m, covariance = _fit(columns[kept], misfits_m[kept], np.array([1.0, 1.0, *[WEATHER_M] * len(weather), 1.0]))
    slope_m = fitted_m[-1]

    mean_k = np.interp(centre_m[2], levels_m, temperatures.virtual_k)
    of_temperature_m = 1000 * dry.assumed_m.mean() * HYDROSTATIC_K_PER_M * temperatures.error_k / mean_k**2
    variance_m2 = covariance[-1, -1] + of_temperature_m**2
    chance_m2 = CHANCE_MARGIN * variance_m2
    slope_m *= 1 - chance_m2 / max(slope_m**2, chance_m2)
    return np.where(kept & (abs(slope_m) < MOST_SLOPE_M), above_km * slope_m, np.nan), 1000 * np.sqrt(variance_m2)


def _is_plausible_by_sort(errors_m: np.ndarray, is_products: np.ndarray) -> np.ndarray:
    plausible = np.empty(len(errors_m), bool)
    for sort in (is_products, ~is_products):
        plausible[sort] = _is_plausible(errors_m[sort])
    return plausible


def _is_plausible(errors_m: np.ndarray) -> np.ndarray:
    """A wrong height looks like a large error, at one station alone."""
    if len(errors_m) < 3:
        return abs(errors_m) < MOST_ERROR_M
    apart_m = abs(errors_m - np.median(errors_m))
    return (apart_m < MOST_APART_M + 5 * np.median(apart_m)) & (abs(errors_m) < MOST_ERROR_M)


def _is_weather(dry: DryDelays, misfits_m: np.ndarray, is_sound: np.ndarray) -> np.ndarray:
    """Which of the other stations differ from their nearest sound ones by no more than the distance allows.

    Misfits to one profile still hold the highs and lows, so a far station may lie well apart from the network's median.
    """
    is_weather = np.zeros(len(misfits_m), bool)
    for station in np.flatnonzero(~is_sound & (abs(misfits_m) < MOST_ERROR_M)):
        others = np.flatnonzero(is_sound & (dry.is_products == dry.is_products[station]))
        distances_m = np.linalg.norm(dry.positions_m[others, :2] - dry.positions_m[station, :2], axis=1)
        agrees = abs(misfits_m[others] - misfits_m[station]) < MOST_APART_M + WEATHER_M * distances_m / 100e3
        is_weather[station] = 2 * agrees[distances_m.argsort()[:NEIGHBOURS]].sum() > NEIGHBOURS
    return is_weather


def _spread(dry: DryDelays, measured: np.ndarray, errors_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From some stations to all, with the sigmas (s, 2) of what that leaves."""
    sigmas = np.full((len(dry.latitude), 2), np.inf)
    if not len(measured):
        return np.zeros(len(dry.latitude)), sigmas
    columns = _plane(dry.positions_m, dry.positions_m[measured].mean(axis=0))
    freedoms_m = FREEDOMS_M if dry.model_m is None else FREEDOMS_BESIDE_A_MODEL_M
    fitted_m, covariance = _fit(columns[measured], errors_m, np.array(freedoms_m))
    on_map = columns[:, :-1]
    sigmas[:, LEVEL] = 1000 * np.sqrt((on_map @ covariance[:-1, :-1] * on_map).sum(axis=1))
    sigmas[:, SLOPE] = 1000 * np.sqrt(covariance[-1, -1])
    return columns @ fitted_m, sigmas


def _plane(positions_m: np.ndarray, centre_m: np.ndarray) -> np.ndarray:
    """(s, 4): one, then east and north in 100 km, and height in km."""
    return np.column_stack([np.ones(len(positions_m)), (positions_m - centre_m) / (100e3, 100e3, 1e3)])


def _fit(columns: np.ndarray, values_m: np.ndarray, freedoms_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The most probable coefficients, and their covariance."""
    covariance = np.linalg.inv(columns.T @ columns / SCATTER_M**2 + np.diag(freedoms_m**-2.0))
    return covariance @ (columns.T @ values_m) / SCATTER_M**2, covariance
