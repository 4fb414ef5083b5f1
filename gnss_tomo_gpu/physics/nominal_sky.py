"""A stand-in for real orbits: the four GNSS constellations on their nominal, circular orbits."""

from functools import cache

import numpy as np
import pandas as pd

_GM = 3.986004418e14  # m³/s²
_EARTH_ROTATION = 7.2921151467e-5  # rad/s
_GEOSYNCHRONOUS_M = 42_164_170.0

# letter, planes, satellites a plane, radius in metres, inclination in degrees
_WALKER = (
    ("G", 6, 5, 26_560e3, 55.0),
    ("R", 3, 8, 25_510e3, 64.8),
    ("E", 3, 8, 29_600e3, 56.0),
    ("C", 3, 8, 27_906e3, 55.0),
)


@cache
def _elements() -> pd.DataFrame:
    """Radius, inclination, ascending node and phase (degrees) of each satellite, by name."""
    rows = {}
    for system, (letter, planes, each, radius_m, inclination) in enumerate(_WALKER):
        for plane, slot in np.ndindex(planes, each):
            node, phase = 360 * plane / planes + 25 * system, 360 * (slot + plane / planes) / each
            rows[f"{letter}{plane * each + slot + 1:02d}"] = radius_m, inclination, node, phase
    for slot, longitude in enumerate((80.0, 110.5, 140.0)):  # BeiDou's geostationary and inclined satellites
        rows[f"C{59 + slot}"] = _GEOSYNCHRONOUS_M, 0.0, longitude, 0.0
        rows[f"C{38 + slot}"] = _GEOSYNCHRONOUS_M, 55.0, 118.0 + 120 * slot, -120.0 * slot
    return pd.DataFrame.from_dict(rows, orient="index")


def nominal_orbits(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The names (s,) and Earth-fixed positions (t, s, 3), in metres, of 108 satellites."""
    elements = _elements()
    radius_m, (inclination, node, phase) = elements[0].to_numpy(), np.radians(elements[[1, 2, 3]].to_numpy().T)
    seconds = ((times - np.datetime64("2024-01-01")) / np.timedelta64(1, "s"))[:, None]
    node, phase = node - _EARTH_ROTATION * seconds, phase + np.sqrt(_GM / radius_m**3) * seconds
    along, across = radius_m * np.cos(phase), radius_m * np.sin(phase)
    level = (along + 1j * across * np.cos(inclination)) * np.exp(1j * node)
    return elements.index.to_numpy(), np.stack([level.real, level.imag, across * np.sin(inclination)], axis=-1)


class NominalSky:
    """They serve in place of `Orbits`, for any time."""

    def __init__(self) -> None:
        names = _elements().index.to_numpy(str)
        self._order = names.argsort()
        self.satellites = names[self._order]

    def positions(self, times: np.ndarray) -> np.ndarray:
        """Earth-fixed metres (t, s, 3)."""
        return nominal_orbits(times)[1][:, self._order]
