"""Prior soundings, on common heights."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import DataWarning
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.physics.climatology import standard_profile
from gnss_tomo_gpu.physics.refractivity import refractivity_from_vapour_pressure, vapour_pressure_from_dewpoint

PROFILE_HEIGHTS_M = np.concatenate([np.arange(-1000.0, 13000.0, 100.0), np.arange(13000.0, 30001.0, 1000.0)])
MEMORY = np.timedelta64(14, "D")  # older soundings belong to another season
FARTHEST_M = 1000e3
SHALLOWEST_M = 3000.0


@dataclass(frozen=True, eq=False)
class Priors:
    """s soundings in order of time, with profiles (s, heights) on `PROFILE_HEIGHTS_M`."""

    times: np.ndarray
    positions: np.ndarray  # (s, 2), on the map
    sites: np.ndarray  # equal for the soundings of one site
    refractivity_ppm: np.ndarray
    temperature_k: np.ndarray

    def __len__(self) -> int:
        return len(self.times)

    def known_at(self, time: np.datetime64) -> "Priors":
        """The recent soundings, launched at or before a time."""
        rows = slice(np.searchsorted(self.times, time - MEMORY), np.searchsorted(self.times, time, side="right"))
        return Priors(*(values[rows] for values in vars(self).values()))

    @classmethod
    def from_soundings(cls, soundings: pd.DataFrame | None, domain: Domain) -> "Priors":
        """From a checked sounding table. Beyond its ends a sounding follows the shape of the standard profile."""
        kept: list[tuple[Any, ...]] = []
        far = shallow = 0
        for (time, site), levels in [] if soundings is None else soundings.groupby(["time", "station"], observed=True):
            levels = levels.dropna(subset=["height_m", "temperature_K", "dewpoint_K"]).sort_values("height_m")
            if levels.empty or np.ptp(levels["height_m"].to_numpy()) < SHALLOWEST_M:
                shallow += 1
                continue
            latitude, longitude = levels["latitude"].iloc[0], levels["longitude"].iloc[0]
            position = domain.projection.to_map(latitude, longitude)
            if not np.hypot(*(position - np.clip(position, *domain.inner))) <= FARTHEST_M:
                far += 1
                continue
            kept.append((time, position, str(site), *_profiles(levels, latitude, time)))
        if far:
            message = f"left out {far} prior soundings with no position within {FARTHEST_M / 1000:g} km of the region"
            warnings.warn(message, DataWarning, stacklevel=2)
        if shallow:
            message = f"left out {shallow} prior soundings with humidity over less than {SHALLOWEST_M:g} m"
            warnings.warn(message, DataWarning, stacklevel=2)
        times, positions, sites, refractivity, temperature = ([row[i] for row in kept] for i in range(5))
        shape = -1, len(PROFILE_HEIGHTS_M)
        return cls(
            np.array(times, "datetime64[ns]"),
            np.reshape(positions, (-1, 2)),
            np.array(sites),
            np.reshape(refractivity, shape),
            np.reshape(temperature, shape),
        )


def sounding_refractivity(levels: pd.DataFrame) -> np.ndarray:
    """Wet refractivity in ppm of each row of a sounding table."""
    vapour_hpa = vapour_pressure_from_dewpoint(levels["dewpoint_K"].to_numpy())
    return refractivity_from_vapour_pressure(vapour_hpa, levels["temperature_K"].to_numpy())


def _profiles(levels: pd.DataFrame, latitude: float, time: np.datetime64) -> tuple[np.ndarray, np.ndarray]:
    heights = levels["height_m"].to_numpy()
    ends = np.clip(PROFILE_HEIGHTS_M, heights[0], heights[-1])
    standard_ppm, standard_k = standard_profile(latitude, time, np.array([PROFILE_HEIGHTS_M, ends]))
    refractivity = np.interp(ends, heights, sounding_refractivity(levels)) * standard_ppm[0] / standard_ppm[1]
    return refractivity, np.interp(ends, heights, levels["temperature_K"].to_numpy()) + standard_k[0] - standard_k[1]
