"""The offset between the network's zenith delays and the prior soundings.

Antennas, the dry model and the sondes themselves put several millimetres between the two. No single epoch can tell
that from weather, but earlier launches can.
"""

import numpy as np

from gnss_tomo_gpu.compute.idw import idw_weights
from gnss_tomo_gpu.inversion.first_guess import column_delays_m
from gnss_tomo_gpu.inversion.priors import Priors

FARTHEST_STATION_M = 50e3
LARGEST_DIFFERENCE_M = 0.04  # more than that is a faulty sounding, or a front between it and the stations
DOUBT = 1.5  # (scatter of one comparison / usual size of an offset)²: few launches are not taken at their word


def launch_difference_m(priors: Priors, launch: int, origins: np.ndarray, delays_m: np.ndarray, top_m: float) -> float:
    """A sounding's zenith delay less that of the stations near it, at their heights; NaN if none is near."""
    position = priors.positions[[launch]]
    (nearest,), (weights,) = idw_weights(position, origins[:, :2], min(4, len(origins)), backend="cpu")
    weights *= np.hypot(*(origins[nearest, :2] - position).T) <= FARTHEST_STATION_M
    if not weights.any():
        return np.nan
    profiles = priors.refractivity_ppm[np.full(len(nearest), launch)]
    return float(np.average(column_delays_m(profiles, origins[nearest, 2], top_m) - delays_m[nearest], weights=weights))


def zenith_offset_m(differences_m: np.ndarray) -> float:
    """What to add to every zenith delay, from the differences of the launches so far."""
    usable = differences_m[np.abs(differences_m) <= LARGEST_DIFFERENCE_M]
    return float(usable.sum() / (len(usable) + DOUBT))
