"""A solver that stays warm between epochs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.inversion.rays import SLANT_COLUMNS
from gnss_tomo_gpu.inversion.status import Status
from gnss_tomo_gpu.io.files import Paths
from gnss_tomo_gpu.io.readers import check_slants, check_tropo, read_stations
from gnss_tomo_gpu.io.tables.station_table import check_stations
from gnss_tomo_gpu.notices import withheld
from gnss_tomo_gpu.physics.slants import locate_stations
from gnss_tomo_gpu.physics.time import Time, utc_time
from gnss_tomo_gpu.physics.weather_model import WeatherModel
from gnss_tomo_gpu.run.engine import Engine
from gnss_tomo_gpu.run.inputs.context import Context, load_priors
from gnss_tomo_gpu.run.inputs.given import Inputs, Source, holds_zenith_delays, is_given
from gnss_tomo_gpu.run.inputs.observations import (
    Observations,
    SatelliteGeometry,
    geometry_for,
    observations_of,
    warn_of_nominal_orbits,
    without_excluded,
)
from gnss_tomo_gpu.run.inputs.survey import Survey
from gnss_tomo_gpu.run.inputs.unused import warn_of_idle_inputs, warn_of_unused_settings
from gnss_tomo_gpu.run.results.noted_warnings import noting_warnings
from gnss_tomo_gpu.run.results.overview import Overview
from gnss_tomo_gpu.settings import Settings, merged_settings


class Solver:
    """Build it once, then give it each batch of slants or zenith delays as it comes.

    It keeps the grid, the mesh, the compiled kernels and the priors. Its memory does not grow, and a field depends
    only on its own delays and the priors, so a bad batch cannot harm a later one. With a ``time_reach`` it also
    looks back at the batches that it has solved within that time.

    Parameters
    ----------
    stations : table or paths
        ``station, latitude, longitude, height_m``; a table of delays that has them will do. They fix the grid.
        Later batches may have more stations or fewer.
    method, prior, settings, **options
        As in `solve`.
    """

    def __init__(
        self,
        stations: pd.DataFrame | Paths,
        method: str | None = None,
        prior: Source | WeatherModel = None,
        *,
        settings: Settings | None = None,
        **options: object,
    ) -> None:
        self.settings = merged_settings(settings, options | ({"method": method} if method else {}))
        with noting_warnings() as noted:
            possible_inputs = "tropo", "orbits", "vmf", "residuals"  # any batch may bring them
            warn_of_unused_settings(self.settings, options, possible_inputs)
            survey, listed = _network(stations)
            self._stations = listed = without_excluded(listed, self.settings, warns=True).sort_values("station")
            judged = survey.judged(listed.set_index("station"), self.settings)
            self._engine = Engine(judged, self.settings, looks_ahead=False)
        self._first_warnings = noted.texts
        self._remembered: dict[np.datetime64, pd.DataFrame] = {}
        self._last_geometry: SatelliteGeometry | None = None
        self.set_prior(None)
        with withheld():
            self.solve(_practice_slants(listed))  # so that the first real epoch does not wait for the compiler
        self._remembered.clear()
        self.set_prior(prior)

    def set_prior(self, prior: Source | WeatherModel) -> None:
        """Replace the prior soundings or weather model, as when a new sounding has come."""
        self._priors = load_priors(prior, self._engine.domain, self.settings.humidity_over) if is_given(prior) else None

    def solve(
        self,
        slants: pd.DataFrame | Inputs,
        time: Time | None = None,
        *,
        met: Source = None,
        vmf: Source = None,
        orbits: Source = None,
        profiles: Source = None,
    ) -> xr.Dataset:
        """The result for one epoch, from a table of slants, one of zenith delays, or `Inputs`.

        The epoch is by default the middle of the table's times, and they must then all be in its window. Zenith
        delays are interpolated to a ``time`` that is given. The other arguments are as in `Inputs`. They are not
        remembered, so give each batch the ``profiles`` of the last six hours.
        """
        inputs = Inputs.of(slants).updated(met=met, vmf=vmf, orbits=orbits, profiles=profiles)
        inputs.require_delays()
        with noting_warnings() as noted:
            noted.add(*self._first_warnings)
            result = self._solved(inputs, time)
        result.attrs["warnings"] = noted.as_json()
        return result

    def _solved(self, inputs: Inputs, time: Time | None) -> xr.Dataset:
        observations = self._observations(inputs)
        epochs = np.array([self._epoch(observations, time)])
        warn_of_idle_inputs(inputs, self.settings, observations)
        context = Context(inputs, self._engine.domain, epochs, self.settings, self._priors)
        result = self._engine.solve(observations, epochs, context, earlier=self._earlier_than(observations))
        if self._engine.plan is not None and result["status"].item() == Status.SOLVED:
            self._remember(observations, epochs)
        Overview.of(result).warn(inputs.given())
        return result

    def _earlier_than(self, observations: Observations) -> list[pd.DataFrame]:
        """The slants of earlier batches, up to where this one starts."""
        if not len(observations.times):
            return []
        slants = [table[table["time"] < observations.times.min()] for _, table in sorted(self._remembered.items())]
        return [pd.concat(slants).sort_values("time", kind="stable")] if slants else []

    def _remember(self, observations: Observations, epochs: np.ndarray) -> None:
        timing = self._engine.timing
        with withheld():  # solving has given them
            self._remembered[epochs[0]] = observations.slants(epochs, self.settings).reindex(columns=SLANT_COLUMNS)
        self._remembered = {
            time: table for time, table in self._remembered.items() if abs(time - epochs[0]) <= timing.time_reach
        }

    def _observations(self, inputs: Inputs) -> Observations:
        inputs, geometry = inputs.with_delays_parsed(), geometry_for(inputs, self.settings.needs_rays)
        table = inputs.table("slants" if geometry == SatelliteGeometry.GIVEN else "tropo")
        if table is None:
            raise InputError("a batch must be a table of slants or of zenith delays")
        stations, given = self._stations, inputs.table("stations")
        if given is not None:
            stations = pd.concat([stations[~stations["station"].isin(given["station"])], given])
        if geometry != SatelliteGeometry.GIVEN:
            inputs = replace(inputs, stations=stations)
        observations = observations_of(table, inputs, self.settings, geometry, warns=False)
        if len(observations.times) and observations.geometry != self._last_geometry:
            warn_of_nominal_orbits(observations.geometry)
            self._last_geometry = observations.geometry
        return observations

    def _epoch(self, observations: Observations, time: Time | None) -> np.datetime64:
        times, timing = np.sort(observations.times), self._engine.timing
        if time is None and not len(times):
            raise InputError("an empty batch needs a time")
        middle = utc_time("time", time) if time is not None else times[0] + (times[-1] - times[0]) // 2
        outside = len(times) - timing.counts_of(np.array([middle]), times)[0]
        if outside and observations.geometry == SatelliteGeometry.GIVEN:
            raise InputError(f"{outside} slants are outside the epoch's window of {pd.Timedelta(timing.window)}")
        if outside and time is None:
            raise InputError(f"the delays span more than a window of {pd.Timedelta(timing.window)}; give the time")
        return middle


def _network(stations: pd.DataFrame | Paths) -> tuple[Survey, pd.DataFrame]:
    """A survey of the delays, if the table has any, and one row for each station."""
    if not isinstance(stations, pd.DataFrame):
        return Survey(), read_stations(stations)
    if stations.empty:
        raise InputError("the station table has no rows")
    if holds_zenith_delays(stations):
        delays = check_tropo(stations)
        return Survey(delays), locate_stations(delays, None).rename_axis("station").reset_index()
    survey = Survey(check_slants(stations)) if "swd_m" in stations else Survey()
    return survey, check_stations(stations).drop_duplicates("station")


def _practice_slants(stations: pd.DataFrame) -> pd.DataFrame:
    directions = pd.DataFrame(
        {
            "satellite": list("abcdefgh"),
            "azimuth_deg": np.arange(8) * 135 % 360,
            "elevation_deg": np.linspace(45, 89, 8),
        }
    )
    slants = stations.merge(directions, how="cross")
    return slants.assign(
        time=np.datetime64("2024-01-01", "ns"), swd_m=0.1 / np.sin(np.radians(slants["elevation_deg"]))
    )
