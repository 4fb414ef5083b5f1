"""Prior soundings, on common heights, and the weather model that takes their place where it can."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.inversion.model_fields import PlacedModel
from gnss_tomo_gpu.inversion.stacks import changes
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.climatology import standard_profile
from gnss_tomo_gpu.physics.constants import WET_SCALE_HEIGHT_M
from gnss_tomo_gpu.physics.refractivity import refractivity_from_vapour_pressure, vapour_pressure_from_dewpoint
from gnss_tomo_gpu.physics.weather_model import WeatherModel

PROFILE_HEIGHTS_M = np.concatenate([np.arange(-1000.0, 13000.0, 100.0), np.arange(13000.0, 30001.0, 1000.0)])
MEMORY = np.timedelta64(14, "D")  # older soundings belong to another season
PERSISTENCE = np.timedelta64(24, "h")  # of a departure from the mean, in mid-latitude weather
FARTHEST_M = 1000e3
SHALLOWEST_M = 3000.0
LONGEST_GAP_M = 3000.0  # the standard pressure levels alone leave up to 2.8 km
GAPS_MATTER_BELOW_M = 10_000.0
MODEL_SITE = "weather model"
_COLUMN_MARK = "\t"


@dataclass(frozen=True, eq=False)
class Priors:
    """s soundings in order of time, with profiles (s, heights) on `PROFILE_HEIGHTS_M`."""

    times: np.ndarray
    positions: np.ndarray  # (s, 2), on the map
    sites: np.ndarray  # equal for the soundings of one site
    refractivity_ppm: np.ndarray
    temperature_k: np.ndarray
    model: PlacedModel | None = None
    observed: dict[np.datetime64, tuple[int, ...]] = field(default_factory=dict)  # launches that are profiles, by epoch

    def __len__(self) -> int:
        return len(self.times)

    @property
    def are_modelled(self) -> np.ndarray:
        """A mask of those that are a weather model's columns."""
        return np.strings.startswith(self.sites, MODEL_SITE)

    def known_at(self, times: np.ndarray, *, unobserved: bool = False) -> list["Recent"]:
        """For each time, the recent soundings that were launched at or before it; or those that are no observations."""
        firsts, lasts = np.searchsorted(self.times, times - MEMORY), np.searchsorted(self.times, times, side="right")
        left_out = [self.observed.get(time, ()) if unobserved else () for time in times]
        return list(map(self._recent, firsts.tolist(), lasts.tolist(), left_out))

    def freshness(self, rows: np.ndarray, time: np.ndarray) -> np.ndarray:
        """How much of some launches' departure from the mean is left at a time."""
        return np.exp(np.minimum((self.times[rows] - time) / PERSISTENCE, 0.0))

    @cached_property
    def _recent(self) -> Callable[[int, int, tuple[int, ...]], "Recent"]:
        """Successive epochs mostly know the same soundings."""

        @lru_cache(maxsize=64)
        def recent(first: int, last: int, left_out: tuple[int, ...]) -> Recent:
            rows = np.arange(first, last)
            return Recent(self, rows[~np.isin(rows, left_out)])

        return recent

    @classmethod
    def joined(cls, parts: Sequence["Priors"]) -> "Priors":
        """All the soundings of several, or none."""
        shape = 0, len(PROFILE_HEIGHTS_M)
        none = cls(np.empty(0, "datetime64[ns]"), np.empty((0, 2)), np.empty(0, str), np.empty(shape), np.empty(shape))
        listed = [each.name for each in fields(cls) if each.name not in ("model", "observed")]
        columns = [np.concatenate([getattr(part, name) for part in (none, *parts)]) for name in listed]
        order = np.argsort(columns[0], kind="stable")
        times, positions, sites, refractivity, temperature = (values[order] for values in columns)
        return cls(times, positions, sites, refractivity, temperature)

    @classmethod
    def from_model(cls, model: WeatherModel, domain: Domain) -> "Priors":
        """Each column of a model at each time, as if it were a sounding: for the epochs that it does not reach."""
        positions = domain.projection.to_map(model.latitudes[:, None], model.longitudes).reshape(-1, 2)
        near = np.flatnonzero(_is_near(positions, domain))
        if not near.size:
            raise InputError(f"{model.description} is over {FARTHEST_M / 1000:g} km from the region")
        onto = np.array([np.interp(PROFILE_HEIGHTS_M, model.heights_m, unit) for unit in np.eye(len(model.heights_m))])
        beyond = np.exp(
            (np.clip(PROFILE_HEIGHTS_M, *model.heights_m[[0, -1]]) - PROFILE_HEIGHTS_M) / WET_SCALE_HEIGHT_M
        )
        refractivity, temperature = (
            np.concatenate(values.reshape(*values.shape[:2], -1)[:, :, near].swapaxes(1, 2)) @ onto
            for values in (model.refractivity_ppm, model.temperature_k)
        )
        count, sites = len(model.times), [f"{MODEL_SITE}{_COLUMN_MARK}{column}" for column in near]
        times, places = np.repeat(model.times, near.size), np.tile(positions[near], (count, 1))
        return cls(times, places, np.tile(sites, count), refractivity * beyond, temperature)

    @classmethod
    def from_soundings(cls, soundings: pd.DataFrame, domain: Domain) -> "Priors":
        """From a checked sounding table. Beyond its ends a sounding follows the shape of the standard profile."""
        kept: list[tuple] = []  # of each: its time, place, site and two profiles
        far = shallow = gapped = 0
        for sounding in _split(soundings):
            position = domain.projection.to_map(sounding.latitude, sounding.longitude)
            if not _is_near(position, domain):
                far += 1
                continue
            runs = unbroken_runs(sounding.heights_m)
            gapped += len(runs) > 1
            deep = [run for run in runs if np.ptp(sounding.heights_m[run]) >= SHALLOWEST_M]
            if not deep:
                shallow += 1
                continue
            kept.append((sounding.time, position, sounding.site, *_profiles(sounding, deep[0])))
        if gapped:
            message = f"{gapped} prior soundings have a gap of over {LONGEST_GAP_M:g} m in their humidity"
            warn(f"{message}; nothing is used inside or beyond it")
        if far:
            warn(f"left out {far} prior soundings with no position within {FARTHEST_M / 1000:g} km of the region")
        if shallow:
            warn(f"left out {shallow} prior soundings with humidity over less than {SHALLOWEST_M:g} m")
        times, positions, sites, refractivity, temperature = ([row[i] for row in kept] for i in range(5))
        shape = -1, len(PROFILE_HEIGHTS_M)
        return cls(
            np.array(times, "datetime64[ns]"),
            np.reshape(positions, (-1, 2)),
            np.array(sites, str),
            np.reshape(refractivity, shape),
            np.reshape(temperature, shape),
        )


class Recent:
    """Some rising ``rows`` of the ``priors``. With none, the profiles are NaN."""

    def __init__(self, priors: Priors, rows: np.ndarray) -> None:
        self.priors, self.rows = priors, rows
        self._covariances: dict[bytes, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def mean_ppm(self) -> np.ndarray:
        return self._mean(self.priors.refractivity_ppm, np.ones(len(self)))

    @cached_property
    def temperature_k(self) -> np.ndarray:
        """Weighted towards the latest."""
        times = self.priors.times[self.rows]
        return self._mean(self.priors.temperature_k, self.priors.freshness(self.rows, times[-1:]))

    @cached_property
    def latest(self) -> np.ndarray:
        """The row of each site's last launch."""
        return self.rows[::-1][np.unique(self.priors.sites[self.rows[::-1]], return_index=True)[1]]

    @cached_property
    def launch_count(self) -> int:
        """The half-days that have a sounding."""
        return len(np.unique(self.priors.times[self.rows].astype("datetime64[12h]")))

    @cached_property
    def site_names(self) -> str:
        """For the record."""
        return ", ".join(sorted({site.partition(_COLUMN_MARK)[0] for site in self.priors.sites[self.latest]}))

    def covariance(self, heights: np.ndarray) -> np.ndarray:
        """Of wet refractivity at some heights, in ppm². It needs two soundings."""
        if (key := heights.tobytes()) not in self._covariances:
            self._covariances[key] = np.cov(at_heights(self.priors.refractivity_ppm[self.rows], heights), rowvar=False)
        return self._covariances[key]

    def _mean(self, profiles: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if not len(self):
            return np.full(len(PROFILE_HEIGHTS_M), np.nan)
        return np.average(profiles[self.rows], axis=0, weights=weights)


def at_heights(profiles: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Profiles (..., `PROFILE_HEIGHTS_M`) interpolated to (..., heights)."""
    place = np.interp(heights, PROFILE_HEIGHTS_M, np.arange(len(PROFILE_HEIGHTS_M)))
    below = np.minimum(place.astype(int), len(PROFILE_HEIGHTS_M) - 2)
    share = place - below
    return profiles.take(below, axis=-1) * (1 - share) + profiles.take(below + 1, axis=-1) * share


def sounding_refractivity(levels: pd.DataFrame) -> np.ndarray:
    """Wet refractivity in ppm of each row of a sounding table."""
    vapour_hpa = vapour_pressure_from_dewpoint(levels["dewpoint_K"].to_numpy())
    return refractivity_from_vapour_pressure(vapour_hpa, levels["temperature_K"].to_numpy())


def unbroken_runs(heights_m: np.ndarray) -> list[slice]:
    """Split a sounding's rising levels at the gaps that are too long to interpolate across."""
    is_gap = (np.diff(heights_m) > LONGEST_GAP_M) & (heights_m[:-1] < GAPS_MATTER_BELOW_M)
    bounds = [0, *(np.flatnonzero(is_gap) + 1), len(heights_m)]
    return [slice(start, stop) for start, stop in pairwise(bounds) if stop > start]


def _is_near(positions: np.ndarray, domain: Domain) -> np.ndarray:
    return np.linalg.norm(positions - np.clip(positions, *domain.inner), axis=-1) <= FARTHEST_M


class _Sounding(NamedTuple):
    time: np.datetime64
    site: str
    latitude: float
    longitude: float
    heights_m: np.ndarray  # rising
    refractivity_ppm: np.ndarray
    temperature_k: np.ndarray


def _split(soundings: pd.DataFrame) -> Iterator[_Sounding]:
    """In order of time and site."""
    table = soundings.sort_values(["time", "station", "height_m"])
    times, sites = table["time"].to_numpy("datetime64[ns]"), table["station"].to_numpy(str)
    latitude, longitude, heights_m, temperature_k = (
        table[name].to_numpy() for name in ("latitude", "longitude", "height_m", "temperature_K")
    )
    ppm = sounding_refractivity(table)
    for first, last in pairwise([*changes(times, sites), len(table)]):
        levels = heights_m[first:last], ppm[first:last], temperature_k[first:last]
        yield _Sounding(times[first], str(sites[first]), latitude[first], longitude[first], *levels)


def _profiles(sounding: _Sounding, levels: slice) -> tuple[np.ndarray, np.ndarray]:
    heights = sounding.heights_m[levels]
    ends = np.clip(PROFILE_HEIGHTS_M, heights[0], heights[-1])
    standard_ppm, standard_k = standard_profile(sounding.latitude, sounding.time, np.array([PROFILE_HEIGHTS_M, ends]))
    refractivity = np.interp(ends, heights, sounding.refractivity_ppm[levels]) * standard_ppm[0] / standard_ppm[1]
    return refractivity, np.interp(ends, heights, sounding.temperature_k[levels]) + standard_k[0] - standard_k[1]
