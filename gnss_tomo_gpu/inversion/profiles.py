"""Measured profiles as observations: means over the layer that each plane of the mesh stands for.

Balloons, aircraft, occultations and radiometers are all taken alike, since each level has its own place and time.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import format_names
from gnss_tomo_gpu.inversion.priors import LONGEST_GAP_M, PROFILE_HEIGHTS_M, Priors, at_heights
from gnss_tomo_gpu.inversion.stacks import changes, ranges
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.mesh.field import plane_depths
from gnss_tomo_gpu.notices import warn

PROFILE_LIFETIME = np.timedelta64(6, "h")
USUAL_ERROR, LEAST_ERROR_PPM = 0.04, 0.1  # of a level that has no sigma: a radiosonde's
# What the instrument saw, and the field cannot hold: the air's change over a few kilometres, and within a layer.
LOCAL_ERROR, THIN_ERROR = 0.02, 0.15  # the second also across the longest gap between levels
STEP_M = 50.0  # at which the line between two levels is sampled; a lone level stands for as much
CELL_M, SLOT = 25e3, np.timedelta64(10, "m")  # within which an instrument's levels are averaged
# One launch, as two archives give it.
SAME_TIME, SAME_PLACE_M, SAME_VALUES = np.timedelta64(90, "m"), 25e3, 0.05
SAME_SHARE = 0.8  # of its wet delay, that the copy holds at least

_PLACE = ["east", "north"]
_MEANS = [*_PLACE, "ppm", "sigma_ppm"]
_SERIES = ["station", "plane", "east_cell", "north_cell"]  # one instrument's layers at one place and height
_POOLING = dict.fromkeys([*_MEANS, "depth_m"], "sum") | {"bottom_m": "min", "top_m": "max"}


class Layers(NamedTuple):
    """Arrays (layers, ...) on the host."""

    sites: np.ndarray
    times: np.ndarray
    places: np.ndarray  # east and north
    spans_m: np.ndarray  # the lowest and highest height that was measured
    ppm: np.ndarray
    sigmas_ppm: np.ndarray

    def chosen(self, rows: np.ndarray | slice) -> "Layers":
        """By a mask, or by their numbers."""
        return Layers(*(column[rows] for column in self))

    @property
    def depths_m(self) -> np.ndarray:
        return self.spans_m[:, 1] - self.spans_m[:, 0]

    def heights_m(self, count: int = 8) -> np.ndarray:
        """(layers, count), over which a field's mean is the layer's."""
        return self.spans_m[:, :1] + self.depths_m[:, None] * (np.arange(count) + 0.5) / count


class Observed(NamedTuple):
    """The layers that some epochs take, in order of epoch."""

    layers: Layers
    epochs: np.ndarray
    seconds: np.ndarray  # after the epoch, in whole hours; 0 within its window

    def chosen(self, rows: np.ndarray) -> "Observed":
        """By a mask, or by their numbers."""
        return Observed(self.layers.chosen(rows), self.epochs[rows], self.seconds[rows])


class Profiles:
    """From a table of `read_profiles`, if there is one, for epochs at rising ``times`` with some ``window``."""

    def __init__(self, levels: pd.DataFrame | None, domain: Domain, window: np.timedelta64, times: np.ndarray) -> None:
        self._reach = np.array([-PROFILE_LIFETIME - window // 2, window // 2])
        self._times, self._planes, self._parts = times, domain.heights, None
        if levels is not None:
            in_time = levels["time"].between(*times[[0, -1]] + self._reach, inclusive="left")
            self._parts = _parts(_samples(_on_the_map(levels[in_time], domain), self._planes), self._planes)
        self._part_times = times[:0] if self._parts is None else self._parts["time"].to_numpy("datetime64[ns]")

    def reaches(self, times: np.ndarray) -> np.ndarray:
        """A mask of the epochs that take any."""
        return np.diff(self._bounds(times))[:, 0] > 0

    def observed_at(self, times: np.ndarray) -> Observed:
        """Of each series, an epoch takes the mean of the nearest in time, and of those within a `SLOT` of that."""
        firsts, lasts = self._bounds(times).T
        rows, epochs = ranges(firsts, lasts - firsts), np.repeat(np.arange(len(times)), lasts - firsts)
        if self._parts is None or not len(rows):
            no_pairs = np.empty((0, 2))
            return Observed(Layers(np.empty(0, str), times[:0], no_pairs, no_pairs, *no_pairs.T), epochs, epochs)

        keys = ["epoch", *_SERIES]
        parts = self._parts.iloc[rows].assign(epoch=epochs, apart=abs(self._part_times[rows] - times[epochs]))
        parts = parts.sort_values("apart", kind="stable")
        is_near = (parts["time"] - parts.groupby(keys)["time"].transform("first")).abs() < SLOT
        pooled = parts[is_near].groupby(keys).agg(_POOLING | {"time": "first"}).reset_index()
        layers, epochs = _layers(pooled, self._planes), pooled["epoch"].to_numpy()
        lags = layers.times - times[epochs]
        hours = np.rint(lags / np.timedelta64(1, "h")) * (lags < -self._reach[1])
        return Observed(layers, epochs, 3600 * hours)

    def marked_in(self, priors: Priors) -> Priors:
        """The priors, knowing which of their launches each epoch takes as observations."""
        if not len(self._part_times) or not len(priors):
            return priors
        (layers, epochs, _), observed = self.observed_at(self._times), {}
        for epoch, rows in pd.Series(epochs).groupby(epochs).indices.items():
            own = layers.chosen(rows)
            in_time = (priors.times >= own.times.min() - SAME_TIME) & (priors.times <= own.times.max() + SAME_TIME)
            launches = np.flatnonzero(in_time & ~priors.are_modelled).tolist()
            observed[self._times[epoch]] = tuple(launch for launch in launches if _is_among(own, priors, launch))
        return replace(priors, observed=observed)

    def _bounds(self, times: np.ndarray) -> np.ndarray:
        return self._part_times.searchsorted(times[:, None] + self._reach)


def _is_among(layers: Layers, priors: Priors, launch: int) -> bool:
    """By its time and place; and by its name, or else by its values through most of the column."""
    apart_m = np.linalg.norm(layers.places - priors.positions[launch], axis=1)
    near = layers.chosen((abs(layers.times - priors.times[launch]) <= SAME_TIME) & (apart_m < SAME_PLACE_M))
    launch_ppm = priors.refractivity_ppm[launch]

    def is_a_copy(own: Layers) -> bool:
        expected_ppm = at_heights(launch_ppm, own.heights_m()).mean(axis=1)
        above_m = np.maximum(PROFILE_HEIGHTS_M, own.spans_m.min())
        is_whole = own.depths_m @ expected_ppm > SAME_SHARE * np.trapezoid(launch_ppm, above_m)
        return is_whole and abs(expected_ppm - own.ppm).sum() < SAME_VALUES * own.ppm.sum()

    sites = set(near.sites)
    return priors.sites[launch] in sites or any(is_a_copy(near.chosen(near.sites == site)) for site in sites)


def _on_the_map(levels: pd.DataFrame, domain: Domain) -> pd.DataFrame:
    """Those that are within the mesh, with their place and sigma."""
    places = domain.projection.to_map(levels["latitude"].to_numpy(), levels["longitude"].to_numpy())
    is_inside = ((places >= domain.outer[0]) & (places <= domain.outer[1])).all(axis=1)
    if not is_inside.all():
        sites = format_names(sorted(set(levels.loc[~is_inside, "station"])))
        message = f"left out {(~is_inside).sum()} levels of profiles that have no position within the mesh: {sites}"
        warn(f"{message}; a wider --region takes in more")
    ppm = levels["wet_refractivity_ppm"]
    sigmas_ppm = levels["sigma_ppm"].fillna(np.hypot(USUAL_ERROR * ppm, LEAST_ERROR_PPM))
    return levels.assign(east=places[:, 0], north=places[:, 1], ppm=ppm, sigma_ppm=sigmas_ppm)[is_inside]


def _samples(levels: pd.DataFrame, planes: np.ndarray) -> pd.DataFrame:
    """Between each profile's levels, and at the lone ones; each with the ``depth_m`` it stands for."""
    values = levels[["height_m", *_MEANS]].to_numpy()
    steps = np.diff(values, axis=0, append=values[-1:])
    rises_m, drifts_m = steps[:, 0], np.hypot(steps[:, 1], steps[:, 2])
    is_joined = (rises_m > 0) & (rises_m <= LONGEST_GAP_M) & (drifts_m < CELL_M)
    is_joined[changes(levels["station"].to_numpy(), levels["time"].to_numpy()) - 1] = False
    is_lone = ~is_joined & ~np.roll(is_joined, 1)
    counts = np.where(is_joined, np.ceil(rises_m / STEP_M), is_lone).astype(np.int64)

    rows = np.repeat(np.arange(len(levels)), counts)
    parts = (steps * is_joined[:, None])[rows] / counts[rows, None]
    parts_before = ranges(0 * counts, counts) + 0.5
    sampled = values[rows] + parts * parts_before[:, None]
    lower_ppm, upper_ppm = (levels["ppm"].to_numpy()[each] for each in (rows, rows + is_joined[rows]))
    ppm = _between(lower_ppm, upper_ppm, parts_before / counts[rows])
    gaps = (rises_m * is_joined)[rows] / LONGEST_GAP_M
    gap_errors_ppm = THIN_ERROR * ppm * gaps**2  # as for any chord of a curve
    samples = pd.DataFrame(sampled, columns=["height_m", *_MEANS]).assign(
        ppm=ppm,
        sigma_ppm=np.hypot(sampled[:, -1], gap_errors_ppm),
        station=levels["station"].to_numpy()[rows],
        time=levels["time"].to_numpy()[rows],
        depth_m=np.where(is_lone[rows], STEP_M, parts[:, 0]),
        bottom_m=np.maximum(sampled[:, 0] - parts[:, 0] / 2, planes[0]),
        top_m=np.minimum(sampled[:, 0] + parts[:, 0] / 2, planes[-1]),
    )
    return samples[samples["height_m"].between(planes[0], planes[-1])]


def _between(lower: np.ndarray, upper: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Vapour falls exponentially, so a straight line would be too wet. One serves where noise has crossed zero."""
    are_positive = (lower > 0) & (upper > 0)
    ratios = np.divide(upper, lower, out=np.ones(len(lower)), where=are_positive)
    return np.where(are_positive, lower * ratios**shares, lower + shares * (upper - lower))


def _parts(samples: pd.DataFrame, planes: np.ndarray) -> pd.DataFrame:
    """What each series measured at each time, in order of time. The `_MEANS` are times the depth, to be summed."""
    samples = samples.assign(
        plane=(0.5 * (planes[1:] + planes[:-1])).searchsorted(samples["height_m"]),
        east_cell=samples["east"] // CELL_M,
        north_cell=samples["north"] // CELL_M,
    )
    samples[_MEANS] = samples[_MEANS].mul(samples["depth_m"], axis=0)
    return samples.groupby(["time", *_SERIES]).agg(_POOLING).reset_index()


def _layers(layers: pd.DataFrame, planes: np.ndarray) -> Layers:
    """From pooled parts. Neighbouring levels mostly err alike, so their mean is taken to be no better than they are."""
    layers[_MEANS] = layers[_MEANS].div(layers["depth_m"], axis=0)
    ppm, spans_m = layers["ppm"].to_numpy(), layers[["bottom_m", "top_m"]].to_numpy()
    unseen = np.maximum(1 - np.diff(spans_m)[:, 0] / plane_depths(planes)[layers["plane"]], 0.0)
    of_the_field = np.hypot(np.hypot(LOCAL_ERROR, THIN_ERROR * unseen) * ppm, LEAST_ERROR_PPM)
    return Layers(
        sites=layers["station"].to_numpy(str),
        times=layers["time"].to_numpy("datetime64[ns]"),
        places=layers[_PLACE].to_numpy(),
        spans_m=spans_m,
        ppm=ppm,
        sigmas_ppm=np.hypot(layers["sigma_ppm"].to_numpy(), of_the_field),
    )
