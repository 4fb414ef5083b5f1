"""Leave each K-th of the stations out in turn, and predict their zenith and slant delays."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.compute.runtime.threads import serial_blas
from gnss_tomo_gpu.errors import InputError, format_names
from gnss_tomo_gpu.inversion.stacks import ranges
from gnss_tomo_gpu.io.results.stored_run import HeldRun
from gnss_tomo_gpu.notices import warn, withheld
from gnss_tomo_gpu.physics.convergence import UNCONVERGED_M
from gnss_tomo_gpu.physics.mapping import chen_herring_gradient, continued_fraction, niell_wet_coefficients
from gnss_tomo_gpu.products.delays import Sights, delays_along
from gnss_tomo_gpu.products.places import is_in_region
from gnss_tomo_gpu.products.stations import station_table, used_stations
from gnss_tomo_gpu.run.engine import RAYS_A_CHUNK, Progress
from gnss_tomo_gpu.run.inputs.observations import load_observations
from gnss_tomo_gpu.run.inputs.schedule import Timing
from gnss_tomo_gpu.run.solve import Span, prepare
from gnss_tomo_gpu.settings import Settings
from gnss_tomo_gpu.verification.kriging import GRADIENTS, kriged
from gnss_tomo_gpu.verification.schemes import Recipe

MOST_SLANTS = 200_000  # that are scored, spread evenly
_KEYS = ["time", "station"]
_PLACE = ["latitude", "longitude", "ground_m"]
_GRADIENT_DAMPING = 0.01  # so that a station with one or two rays has no gradients


class LeftOut:
    """The delays that are to be predicted, as one scheme has them; ``result`` is its own, from all the stations.

    Each prediction is a table of ``time, site, ground_m, fold, is_zenith, elevation_deg``, and in millimetres
    ``reference, solution, first_guess`` and ``sigma``. They all have the same rows.
    """

    def __init__(self, recipe: Recipe, result: xr.Dataset, folds: int) -> None:
        stations = _usable_stations(result)
        if not 2 <= folds <= len(stations):
            raise InputError(f"leave_out must be from 2 to the number of usable stations, {len(stations)}; not {folds}")
        self._stations = stations[_PLACE].assign(fold=np.arange(len(stations)) % folds)
        self._zenith, slants = _observed(recipe, result, self._stations)
        rays = pd.concat(
            [self._zenith.assign(swd_m=self._zenith["zwd_m"], azimuth_deg=0.0, elevation_deg=90.0), slants]
        )
        rays = rays.assign(is_zenith=rays["zwd_m"].notna())
        is_inside = is_in_region(result, rays["latitude"].to_numpy(), rays["longitude"].to_numpy())
        self._rays = rays[is_inside].reset_index(drop=True)
        if self._rays.empty:
            raise InputError("no station can be left out: none lies within the region")

    def by_solving(self, recipe: Recipe, result: xr.Dataset, progress: Progress) -> pd.DataFrame:
        """Each fold is solved on the grid, and at the epochs, of a scheme's ``result``."""
        planned, span = _settings_of(result), Span(times=result["time"].to_numpy())
        shifts_m = self._shifts_m(recipe, result)
        found = pd.DataFrame(np.nan, self._rays.index, ["solution", "first_guess", "sigma"])
        for fold, stations in self._stations.groupby("fold"):
            settings = replace(planned, exclude=(*planned.exclude, *stations.index), fields=())
            with withheld():  # the solve of all the stations has given them
                observations, epochs, engine, context = prepare(recipe.inputs, settings, (), span)
                without = engine.solve(observations, epochs, context, progress)
            rays = self._rays[self._rays["fold"] == fold]
            run, sights = HeldRun(without), Sights.of(rays, rays["ground_m"].to_numpy())
            solved = delays_along(run, sights, "cpu").columns
            guessed = delays_along(run, sights, "cpu", "wet_refractivity_first_guess").columns
            sigmas_m = np.hypot(solved["sigma_m"], _noises_m(without, rays)) if "sigma_m" in solved else np.nan
            columns_m = np.broadcast_arrays(solved["swd_m"], guessed["swd_m"], sigmas_m)
            found.loc[rays.index] = 1000 * np.column_stack(columns_m)
        found[["solution", "first_guess"]] += 1000 * shifts_m[:, None]
        return self._table().assign(**found)

    def by_kriging(self, progress: Progress) -> pd.DataFrame:
        """It is given every advantage: the better of its two forms, and the best weight on the kriged gradients."""
        zenith = self._zenith
        found_m = np.full((len(zenith), 4), np.nan)
        with serial_blas():
            for _, now in zenith.groupby("time"):
                for fold, wanted in now.groupby("fold"):
                    if len(known := now[now["fold"] != fold]):
                        found_m[wanted.index] = np.column_stack(kriged(known, wanted))
                progress(1)
        rows = pd.MultiIndex.from_frame(zenith[_KEYS]).get_indexer(pd.MultiIndex.from_frame(self._rays[_KEYS]))
        shapes, found_m, observed_m = _shapes(self._rays), found_m[rows], self._rays["swd_m"].to_numpy()
        misfits_m = observed_m[:, None] - shapes[:, :1] * found_m[:, :2]
        better = np.nansum(misfits_m[self._rays["is_zenith"]] ** 2, axis=0).argmin()
        tilts_m = (shapes[:, 1:] * found_m[:, 2:]).sum(axis=1)
        weight = np.clip(np.nansum(tilts_m * misfits_m[:, better]) / (np.nansum(tilts_m**2) + 1e-30), 0, 2)
        predicted_m = shapes[:, 0] * found_m[:, better] + weight * tilts_m
        return self._table().assign(solution=1000 * predicted_m, first_guess=np.nan, sigma=np.nan)

    def _shifts_m(self, recipe: Recipe, result: xr.Dataset) -> np.ndarray:
        """Another ZHD gives a scheme other wet delays, which is no error of its own. NaN where it has none."""
        stations = self._stations[self._stations.index.isin(station_table(result).index)]
        if stations.empty:
            raise InputError("it has none of the first scheme's stations, so none can be left out")
        if others := sorted(set(_usable_stations(result).index) - set(self._stations.index)):
            warn(f"it has stations that the first scheme and kriging lack: {format_names(others)}")
        return self._zenith_of_rays(self._zenith) - self._zenith_of_rays(_observed(recipe, result, stations)[0])

    def _zenith_of_rays(self, zenith: pd.DataFrame) -> np.ndarray:
        """What each ray takes of its station's ZWD."""
        return self._rays[_KEYS].merge(zenith, "left", _KEYS)["zwd_m"].to_numpy() * _shapes(self._rays)[:, 0]

    def _table(self) -> pd.DataFrame:
        rays = self._rays.rename(columns={"station": "site"})
        return rays[["time", "site", "ground_m", "fold", "is_zenith", "elevation_deg"]].assign(
            reference=1000 * rays["swd_m"]
        )


def _usable_stations(result: xr.Dataset) -> pd.DataFrame:
    stations = station_table(result).rename(columns={"height_m": "ground_m"}).sort_index()
    return stations[(stations["doubt"] == "") & stations.index.isin(used_stations(result))]


def _settings_of(result: xr.Dataset) -> Settings:
    return Settings.from_mapping(json.loads(result.attrs["settings"]))


def _observed(recipe: Recipe, result: xr.Dataset, stations: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each station's ZWD and gradients at each epoch, and some of its slants. The time of both is the epoch's."""
    settings, epochs = _settings_of(result), result["time"].to_numpy()
    zenith, slants = [], []
    with withheld():
        observations = load_observations(recipe.inputs, settings, needs_rays=True)
        rays_an_epoch = max(observations.most_rays(epochs, settings), 1)
        count, stride = max(RAYS_A_CHUNK // rays_an_epoch, 1), 1 + rays_an_epoch * len(epochs) // MOST_SLANTS
        for own in np.split(epochs, range(count, len(epochs), count)):
            rays = _usable_rays(observations.slants(own, settings), own, settings, stations)
            rays["swd_m"] += _zhd_errors_m(result, rays) * _shapes(rays)[:, 0] * settings.mend_dry
            zenith.append(_zenith_fit(rays).join(stations, on="station"))
            slants.append(rays.iloc[np.random.default_rng(0).permutation(len(rays))[::stride]])
    return pd.concat(zenith, ignore_index=True), pd.concat(slants)


def _usable_rays(slants: pd.DataFrame, epochs: np.ndarray, settings: Settings, stations: pd.DataFrame) -> pd.DataFrame:
    firsts, ends = Timing.of(settings).bounds_of(epochs, slants["time"].to_numpy()).T
    rays = slants.iloc[ranges(firsts, ends - firsts)].assign(time=np.repeat(epochs, ends - firsts))
    is_unconverged = rays.get("sigma_m", 0.0) * np.sin(np.radians(rays["elevation_deg"])) > UNCONVERGED_M
    rays = rays[(rays["elevation_deg"] >= settings.cutoff) & ~is_unconverged].astype({"station": str})
    return rays[["time", "station", "azimuth_deg", "elevation_deg", "swd_m"]].join(stations, "station", "inner")


def _zhd_errors_m(result: xr.Dataset, rays: pd.DataFrame) -> np.ndarray:
    """The solve adds them to the wet delays, so they are part of what it should predict."""
    epochs = result["time"].to_numpy().searchsorted(rays["time"])
    stations = pd.Index(result["station_name"].to_numpy()).get_indexer(rays["station"])
    return np.nan_to_num(result["station_dry_error"].to_numpy()[epochs, stations])


def _noises_m(result: xr.Dataset, rays: pd.DataFrame) -> np.ndarray:
    """A delay that is observed has an error of its own: that which was learnt from the other stations."""
    epochs = result["time"].to_numpy().searchsorted(rays["time"].clip(upper=result["time"].to_numpy()[-1]))
    return result["zenith_noise"].to_numpy()[epochs] / 1000 * _shapes(rays)[:, 0]


def _shapes(rays: pd.DataFrame) -> np.ndarray:
    """(rays, 3): what a slant takes of its ZWD, and of its gradients to the north and east."""
    azimuth, elevation_deg = np.radians(rays["azimuth_deg"].to_numpy()), rays["elevation_deg"].to_numpy()
    wet = continued_fraction(np.sin(np.radians(elevation_deg)), niell_wet_coefficients(rays["latitude"].to_numpy()))
    tilt = chen_herring_gradient(elevation_deg)
    return np.column_stack([wet, tilt * np.cos(azimuth), tilt * np.sin(azimuth)])


def _zenith_fit(rays: pd.DataFrame) -> pd.DataFrame:
    """By least squares on the delays brought to the zenith. Of mapped SWDs it gives back what they were made from."""
    shapes = _shapes(rays)
    rows = np.column_stack([shapes, rays["swd_m"]]) / shapes[:, :1]
    products = pd.DataFrame((rows[:, :3, None] * rows[:, None]).reshape(len(rays), 12))
    sums = products.groupby([rays["time"].to_numpy(), rays["station"].to_numpy()]).sum()
    equations = sums.to_numpy().reshape(-1, 3, 4)
    fitted = np.linalg.solve(equations[:, :, :3] + _GRADIENT_DAMPING * np.diag([0, 1, 1]), equations[:, :, 3:])
    return pd.DataFrame(fitted[:, :, 0], sums.index.set_names(_KEYS), ["zwd_m", *GRADIENTS]).reset_index()
