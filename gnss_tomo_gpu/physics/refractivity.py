"""Conversions between measures of water vapour. All arguments broadcast."""

import numpy as np
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute.arrays import array_module, as_array
from gnss_tomo_gpu.physics.constants import (
    K2_PRIME,
    K3,
    LIQUID_WATER_DENSITY,
    WATER_VAPOUR_GAS_CONSTANT,
    ZERO_CELSIUS_K,
)


def saturation_vapour_pressure(temperature_k: ArrayLike) -> np.ndarray:
    """Saturation pressure over liquid water in hPa: 6.112 exp(17.67 t / (t + 243.5)), t in °C (Bolton 1980)."""
    celsius = as_array(temperature_k) - ZERO_CELSIUS_K
    return 6.112 * array_module(celsius).exp(17.67 * celsius / (celsius + 243.5))


def mixed_saturation_vapour_pressure(temperature_k: np.ndarray) -> np.ndarray:
    """As ECMWF counts it, in hPa: over water above 0 °C, over ice below −23 °C, and a quadratic blend between."""
    over_ice = 6.1121 * np.exp(22.587 * (temperature_k - 273.16) / (temperature_k + 0.7))
    liquid_share = np.clip((temperature_k - 250.16) / 23, 0, 1) ** 2
    return over_ice + liquid_share * (saturation_vapour_pressure(temperature_k) - over_ice)


def vapour_pressure_from_dewpoint(dewpoint_k: ArrayLike) -> np.ndarray:
    """Vapour pressure in hPa: the saturation pressure at the dew point."""
    return saturation_vapour_pressure(dewpoint_k)


def vapour_pressure_from_specific_humidity(kg_kg: np.ndarray, pressure_hpa: np.ndarray) -> np.ndarray:
    """Vapour pressure in hPa: q p / (ε + (1 − ε) q), where ε is Rd / Rv."""
    return kg_kg * pressure_hpa / (0.622 + 0.378 * kg_kg)


def dewpoint_from_vapour_pressure(hpa: ArrayLike) -> np.ndarray:
    """Dew point in K: the inverse of `saturation_vapour_pressure`."""
    exponent = np.log(np.asarray(hpa) / 6.112)
    return ZERO_CELSIUS_K + 243.5 * exponent / (17.67 - exponent)


def refractivity_from_vapour_pressure(hpa: ArrayLike, temperature_k: ArrayLike) -> np.ndarray:
    """Wet refractivity in ppm: e (k2′/T + k3/T²) (Bevis et al. 1994)."""
    temperature = as_array(temperature_k)
    return as_array(hpa) * (K2_PRIME + K3 / temperature) / temperature


def saturated_refractivity(temperature_k: ArrayLike) -> np.ndarray:
    """Wet refractivity in ppm of air that is saturated over liquid water."""
    return refractivity_from_vapour_pressure(saturation_vapour_pressure(temperature_k), temperature_k)


def density_from_refractivity(ppm: ArrayLike, temperature_k: ArrayLike) -> np.ndarray:
    """Vapour density in g/m³: 1e5 N / (Rv (k2′ + k3/T))."""
    return as_array(ppm) / _refractivity_per_density(temperature_k)


def refractivity_from_density(density: ArrayLike, temperature_k: ArrayLike) -> np.ndarray:
    """Wet refractivity in ppm of a vapour density in g/m³."""
    return np.asarray(density) * _refractivity_per_density(temperature_k)


def precipitable_water_from_density(density: ArrayLike, heights_m: ArrayLike, axis: int = -1) -> np.ndarray:
    """Precipitable water in mm: the trapezoid integral of g/m³ along `axis`, over rising `heights_m`."""
    column_g_per_m2 = np.trapezoid(np.asarray(density), np.asarray(heights_m), axis=axis)
    return np.asarray(column_g_per_m2 / LIQUID_WATER_DENSITY)  # the factors for g to kg and m to mm cancel


def mean_temperature_from_surface(surface_temperature_k: ArrayLike) -> np.ndarray:
    """The vapour-weighted mean temperature Tm of the column, in K: 70.2 + 0.72 Ts (Bevis et al. 1992)."""
    return 70.2 + 0.72 * np.asarray(surface_temperature_k)


def water_vapour_from_delay(wet_delay_m: ArrayLike, mean_temperature_k: ArrayLike) -> np.ndarray:
    """Slant water vapour, or precipitable water, in mm: about 160 times the delay in metres (Bevis et al. 1994)."""
    return 1e6 * density_from_refractivity(wet_delay_m, mean_temperature_k) / LIQUID_WATER_DENSITY


def scale_height_from_water(precipitable_water_mm: ArrayLike, surface_density: ArrayLike) -> np.ndarray:
    """The scale height in metres: the column's mass over the density in g/m³ at its foot (Tomasi 1977)."""
    return LIQUID_WATER_DENSITY * np.asarray(precipitable_water_mm) / np.asarray(surface_density)


def running_integral(profiles: np.ndarray, heights_m: np.ndarray) -> np.ndarray:
    """The trapezoid integral from the first height to each, along the last axis. SciPy's takes a second to import."""
    integral = np.zeros(profiles.shape)
    np.cumsum(0.5 * (profiles[..., 1:] + profiles[..., :-1]) * np.diff(heights_m), axis=-1, out=integral[..., 1:])
    return integral


def _refractivity_per_density(temperature_k: ArrayLike) -> np.ndarray:
    # The gas law gives e = ρ Rv T; 1e-5 turns g into kg and Pa into hPa.
    return 1e-5 * WATER_VAPOUR_GAS_CONSTANT * (K2_PRIME + K3 / as_array(temperature_k))
