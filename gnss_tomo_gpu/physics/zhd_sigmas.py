"""How well the zenith hydrostatic delay (ZHD) is known, by where it came from.

Neighbouring stations share that error, and it passes whole into their wet delays. It is described by two standard
deviations, on the last axis of an array: of its level in mm, and of its slope with height in mm/km.
"""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

LEVEL, SLOPE = range(2)
MEASURED = 2.0, 1.0  # what real pressures leave: the antennas' model, and the refractivity constants
# Air that is 1 K warmer than was assumed changes the slope by 1 mm/km, and a season can be 10 K off.
ASSUMED_SLOPE = 10.0
MODELLED_LEVEL = 3.0  # of a weather model's pressure
# The RMS of the sea-level pressure about the standard one is 4 hPa in the tropics and 13 under the storm tracks.
_STANDARD_LEVELS = (15.0, 35.0, 60.0), (9.0, 20.0, 30.0)


class ZhdSource(IntEnum):
    """Of the ZHD that was taken off a total delay."""

    NONE = 0  # only the wet delay was given, and is taken at its word
    PRODUCT = 1
    BAROMETER = 2
    VMF = 3
    STANDARD_ATMOSPHERE = 4


def zhd_sigmas(sources: np.ndarray, latitude: ArrayLike) -> np.ndarray:
    """(n, 2), for n `ZhdSource` values at their latitudes, before any check."""
    sigmas = np.tile(MEASURED, (len(sources), 1))
    sigmas[(sources != ZhdSource.NONE) & (sources != ZhdSource.BAROMETER)] = MODELLED_LEVEL, ASSUMED_SLOPE
    of_standard = np.interp(np.abs(latitude), *_STANDARD_LEVELS)
    sigmas[:, LEVEL] = np.where(sources == ZhdSource.STANDARD_ATMOSPHERE, of_standard, sigmas[:, LEVEL])
    return sigmas
