"""A standard profile of temperature and humidity for any latitude and season."""

import numpy as np

from gnss_tomo_gpu.physics.refractivity import refractivity_from_vapour_pressure, saturation_vapour_pressure

# Annual means and amplitudes of the UNB3 model (Collins and Langley 1997).
_LATITUDES = (15, 30, 45, 60, 75)
_SEA_LEVEL_K = (299.65, 294.15, 283.15, 272.15, 263.65), (0.0, 7.0, 11.0, 15.0, 14.5)
_LAPSE_K_PER_KM = (6.30, 6.05, 5.58, 5.39, 4.53), (0.0, 0.25, 0.32, 0.81, 0.62)
_COLDEST_DAY_NORTH, _COLDEST_DAY_SOUTH = 28, 211
_TROPOPAUSE_K = 205.0
PRESSURE_SCALE_HEIGHT_M = 7600.0


def standard_profile(
    latitude: float, time: np.datetime64 | np.ndarray, heights_m: np.ndarray, warming_k: float | np.ndarray = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Wet refractivity in ppm and temperature in K at heights above sea level, in air ``warming_k`` above normal.

    Relative humidity is 0.77 (p/p₀ − 0.02) / 0.98 (Manabe and Wetherald 1967). All but the latitude broadcast.
    """
    winter = wintriness(latitude, time)
    sea_level_k, lapse_k_per_km = (
        np.interp(abs(latitude), _LATITUDES, mean) - winter * np.interp(abs(latitude), _LATITUDES, amplitude)
        for mean, amplitude in (_SEA_LEVEL_K, _LAPSE_K_PER_KM)
    )
    temperature_k = np.maximum(sea_level_k + warming_k - lapse_k_per_km * heights_m / 1000, _TROPOPAUSE_K)
    humidity = 0.77 * np.maximum(np.exp(-heights_m / PRESSURE_SCALE_HEIGHT_M) - 0.02, 1e-3) / 0.98
    vapour_hpa = humidity * saturation_vapour_pressure(temperature_k)
    return refractivity_from_vapour_pressure(vapour_hpa, temperature_k), temperature_k


def wintriness(latitude: float, time: np.datetime64 | np.ndarray) -> np.ndarray:
    """A cosine of the season: 1 on the coldest day of the year, and −1 on the warmest."""
    coldest = _COLDEST_DAY_NORTH if latitude >= 0 else _COLDEST_DAY_SOUTH
    day = np.asarray(time, "datetime64[D]")
    day_of_year = 1 + (day - day.astype("datetime64[Y]")).astype(int)
    return np.cos(2 * np.pi * (day_of_year - coldest) / 365.25)
