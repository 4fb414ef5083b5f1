"""How well the zenith hydrostatic delay (ZHD) is known, by where it came from.

Neighbouring stations share that error, and it passes whole into their wet delays. It is described by two standard
deviations, on the last axis of an array: of its level in mm, and of its slope with height in mm/km. A third
may follow: of a further slope, which there is only if the ZHD is not as good as it seems.
"""

from enum import IntEnum

import numpy as np

from gnss_tomo_gpu.physics.climatology import standard_profile, wintriness
from gnss_tomo_gpu.physics.constants import STANDARD_TEMPERATURE_K

LEVEL, SLOPE, HIDDEN_SLOPE = range(3)
MEASURED = 2.0, 1.0  # what real pressures leave: the antennas' model, and the refractivity constants
SLOPE_PER_KELVIN = 0.95  # by which air is warmer than was assumed
MODELLED = 2.0, 10.0  # of a weather model's pressure, moved to the station in air that a season can put 10 K off
WEATHER_K = 4.0  # the temperature's departure from that of the season
# The RMS of the sea-level pressure about the standard one is 4 hPa in the tropics, and 16 under winter's storm tracks.
_LATITUDES, _SUMMER_LEVELS, _WINTER_LEVELS = (15.0, 35.0, 60.0), (9.0, 16.0, 21.0), (9.0, 30.0, 37.0)


class ZhdSource(IntEnum):
    """Of the ZHD that was taken off a total delay."""

    NONE = 0  # only the wet delay was given, and is taken at its word
    PRODUCT = 1
    BAROMETER = 2
    VMF = 3
    STANDARD_ATMOSPHERE = 4


def zhd_sigmas(source: ZhdSource, latitude: float, height_m: float, times: np.ndarray) -> np.ndarray:
    """(times, 2), before any check, for a network round some latitude and height."""
    if source != ZhdSource.STANDARD_ATMOSPHERE:
        return np.tile(MEASURED if source in (ZhdSource.NONE, ZhdSource.BAROMETER) else MODELLED, (len(times), 1))
    in_summer, in_winter = (np.interp(abs(latitude), _LATITUDES, each) for each in (_SUMMER_LEVELS, _WINTER_LEVELS))
    at_sea_level = np.interp(wintriness(latitude, times), (-1, 1), (in_summer, in_winter))
    _, season_k = standard_profile(latitude, times, np.zeros(1))
    slope = SLOPE_PER_KELVIN * np.hypot(season_k - STANDARD_TEMPERATURE_K, WEATHER_K)
    return np.column_stack([np.hypot(at_sea_level, slope * height_m / 1000), slope])
