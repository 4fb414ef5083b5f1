"""Measured profiles as observations: means over the layer that each plane of the mesh stands for.

Balloons, aircraft, occultations and radiometers are all taken alike, since each level has its own place and time.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import DataWarning, format_names
from gnss_tomo_gpu.inversion.priors import LONGEST_GAP_M, Priors, at_heights
from gnss_tomo_gpu.inversion.stacks import changes, ranges
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.mesh.field import plane_depths

PROFILE_LIFETIME = np.timedelta64(6, "h")
USUAL_ERROR, LEAST_ERROR_PPM = 0.04, 0.1  # of a level that has no sigma: a radiosonde's
# What the instrument saw, and the field cannot hold: the air's change over a few kilometres, and within a layer.
LOCAL_ERROR, THIN_ERROR = 0.02, 0.15
STEP_M = 50.0  # at which the line between two levels is sampled; a lone level stands for as much
CELL_M, SLOT = 25e3, "10min"  # within which an instrument's levels are averaged
# One launch, as two archives give it.
SAME_TIME, SAME_PLACE_M, SAME_VALUES = np.timedelta64(90, "m"), 25e3, 0.05

_PLACE = ["east", "north"]
_MEANS = [*_PLACE, "ppm", "sigma_ppm"]
_SERIES = ["station", "plane", "east_cell", "north_cell"]


class Layers(NamedTuple):
    """Arrays (layers, ...) on the host."""

    sites: np.ndarray
    series: np.ndarray  # equal for one instrument's layers at one place and height
    times: np.ndarray
    places: np.ndarray  # east and north
    spans_m: np.ndarray  # the lowest and highest height that was measured
    ppm: np.ndarray
    sigmas_ppm: np.ndarray

    def chosen(self, rows: np.ndarray | slice) -> "Layers":
        """By a mask, or by their numbers."""
        return Layers(*(column[rows] for column in self))

    def heights_m(self, count: int = 8) -> np.ndarray:
        """(layers, count), over which a field's mean is the layer's."""
        return self.spans_m[:, :1] + np.diff(self.spans_m) * (np.arange(count) + 0.5) / count


class Observed(NamedTuple):
    """The layers that some epochs take, in order of epoch."""

    layers: Layers
    epochs: np.ndarray
    seconds: np.ndarray  # after the epoch, in whole hours; 0 within its window


class Profiles:
    """From a table of `read_profiles`, if there is one, for epochs at rising ``times`` with some ``window``."""

    def __init__(self, levels: pd.DataFrame | None, domain: Domain, window: np.timedelta64, times: np.ndarray) -> None:
        self._reach = np.array([-PROFILE_LIFETIME - window // 2, window // 2])
        no_spans = np.empty((0, 2))
        self._layers = Layers(np.empty(0, str), np.empty(0, int), times[:0], no_spans, no_spans, *no_spans.T)
        if levels is not None:
            in_time = levels["time"].between(*times[[0, -1]] + self._reach, inclusive="left")
            if len(samples := _samples(_on_the_map(levels[in_time], domain), domain.heights)):
                self._layers = _layers(samples, domain.heights)

    def reaches(self, times: np.ndarray) -> np.ndarray:
        """A mask of the epochs that take any."""
        return np.diff(self._bounds(times))[:, 0] > 0

    def observed_at(self, times: np.ndarray) -> Observed:
        """Of each series, an epoch takes the layer that is nearest in time."""
        firsts, lasts = self._bounds(times).T
        rows, epochs = ranges(firsts, lasts - firsts), np.repeat(np.arange(len(times)), lasts - firsts)
        lags, series = self._layers.times[rows] - times[epochs], self._layers.series[rows]
        order = np.lexsort((abs(lags), series, epochs))
        nearest = order[changes(epochs[order], series[order])]
        hours = np.rint(lags / np.timedelta64(1, "h")) * (lags < -self._reach[1])
        return Observed(self._layers.chosen(rows[nearest]), epochs[nearest], 3600 * hours[nearest])

    def marked_in(self, priors: Priors) -> Priors:
        """The priors, knowing the epochs at which each of their launches is an observation."""
        if not len(self._layers.ppm):
            return priors
        spans = {}
        bounds = self._layers.times.searchsorted(priors.times[:, None] + SAME_TIME * np.array([-1, 1]) + [0, 1])
        for launch in np.flatnonzero((np.diff(bounds)[:, 0] > 0) & ~priors.are_modelled):
            near = self._layers.chosen(slice(*bounds[launch]))
            near = near.chosen(np.linalg.norm(near.places - priors.positions[launch], axis=1) < SAME_PLACE_M)
            for site in np.unique(near.sites):
                own = near.chosen(near.sites == site)
                misfits = at_heights(priors.refractivity_ppm[launch], own.heights_m()).mean(axis=1) - own.ppm
                if site == priors.sites[launch] or abs(misfits).sum() < SAME_VALUES * own.ppm.sum():
                    spans[int(launch)] = own.times[0] - self._reach[1], own.times[-1] - self._reach[0]
        return replace(priors, observed=spans)

    def _bounds(self, times: np.ndarray) -> np.ndarray:
        return self._layers.times.searchsorted(times[:, None] + self._reach)


def _on_the_map(levels: pd.DataFrame, domain: Domain) -> pd.DataFrame:
    """Those that are within the mesh, with their place and sigma."""
    places = domain.projection.to_map(levels["latitude"].to_numpy(), levels["longitude"].to_numpy())
    is_inside = ((places >= domain.outer[0]) & (places <= domain.outer[1])).all(axis=1)
    if not is_inside.all():
        sites = format_names(sorted(set(levels.loc[~is_inside, "station"])))
        message = f"left out {(~is_inside).sum()} levels of profiles that have no position within the mesh: {sites}"
        warnings.warn(f"{message}; a wider --region takes in more", DataWarning, stacklevel=3)
    ppm = levels["wet_refractivity_ppm"]
    sigmas_ppm = levels["sigma_ppm"].fillna(np.hypot(USUAL_ERROR * ppm, LEAST_ERROR_PPM))
    return levels.assign(east=places[:, 0], north=places[:, 1], ppm=ppm, sigma_ppm=sigmas_ppm)[is_inside]


def _samples(levels: pd.DataFrame, planes: np.ndarray) -> pd.DataFrame:
    """Along the lines between each profile's levels, and at the lone ones; each with the ``depth_m`` it stands for."""
    values = levels[["height_m", *_MEANS]].to_numpy()
    steps = np.diff(values, axis=0, append=values[-1:])
    rises_m, drifts_m = steps[:, 0], np.hypot(steps[:, 1], steps[:, 2])
    is_joined = (rises_m > 0) & (rises_m <= LONGEST_GAP_M) & (drifts_m < CELL_M)
    is_joined[changes(levels["station"].to_numpy(), levels["time"].to_numpy()) - 1] = False
    is_lone = ~is_joined & ~np.roll(is_joined, 1)
    counts = np.where(is_joined, np.ceil(rises_m / STEP_M), is_lone).astype(np.int64)

    rows = np.repeat(np.arange(len(levels)), counts)
    parts = (steps * is_joined[:, None])[rows] / counts[rows, None]
    sampled = values[rows] + parts * (ranges(0 * counts, counts) + 0.5)[:, None]
    samples = pd.DataFrame(sampled, columns=["height_m", *_MEANS]).assign(
        station=levels["station"].to_numpy()[rows],
        time=levels["time"].to_numpy()[rows],
        depth_m=np.where(is_lone[rows], STEP_M, parts[:, 0]),
        bottom_m=np.maximum(sampled[:, 0] - parts[:, 0] / 2, planes[0]),
        top_m=np.minimum(sampled[:, 0] + parts[:, 0] / 2, planes[-1]),
    )
    return samples[samples["height_m"].between(planes[0], planes[-1])]


def _layers(samples: pd.DataFrame, planes: np.ndarray) -> Layers:
    """In order of time. Neighbouring levels mostly err alike, so their mean is taken to be no better than they are."""
    samples = samples.assign(
        plane=(0.5 * (planes[1:] + planes[:-1])).searchsorted(samples["height_m"]),
        east_cell=samples["east"] // CELL_M,
        north_cell=samples["north"] // CELL_M,
        slot=samples["time"].dt.floor(SLOT),
    )
    samples[_MEANS] = samples[_MEANS].mul(samples["depth_m"], axis=0)
    ways = dict.fromkeys([*_MEANS, "depth_m"], "sum") | {"bottom_m": "min", "top_m": "max", "time": "min"}
    layers = samples.groupby([*_SERIES, "slot"]).agg(ways).reset_index().sort_values("time", kind="stable")
    layers[_MEANS] = layers[_MEANS].div(layers["depth_m"], axis=0)

    ppm, spans_m = layers["ppm"].to_numpy(), layers[["bottom_m", "top_m"]].to_numpy()
    unseen = np.maximum(1 - np.diff(spans_m)[:, 0] / plane_depths(planes)[layers["plane"]], 0.0)
    of_the_field = np.hypot(np.hypot(LOCAL_ERROR, THIN_ERROR * unseen) * ppm, LEAST_ERROR_PPM)
    return Layers(
        sites=layers["station"].to_numpy(str),
        series=layers.groupby(_SERIES).ngroup().to_numpy(),
        times=layers["time"].to_numpy("datetime64[ns]"),
        places=layers[_PLACE].to_numpy(),
        spans_m=spans_m,
        ppm=ppm,
        sigmas_ppm=np.hypot(layers["sigma_ppm"].to_numpy(), of_the_field),
    )
