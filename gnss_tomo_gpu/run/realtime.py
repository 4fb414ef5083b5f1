"""A solver that stays warm between epochs."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.errors import DataWarning, InputError
from gnss_tomo_gpu.io.readers import check_slants, read_stations
from gnss_tomo_gpu.io.station_table import check_stations
from gnss_tomo_gpu.physics.time import utc_time
from gnss_tomo_gpu.run.context import Context, load_priors
from gnss_tomo_gpu.run.engine import Engine
from gnss_tomo_gpu.run.inputs import Inputs, is_given
from gnss_tomo_gpu.run.observations import GivenSlants, without_excluded
from gnss_tomo_gpu.run.overview import Overview
from gnss_tomo_gpu.run.survey import Survey
from gnss_tomo_gpu.run.unused import warn_of_idle_inputs, warn_of_unused_settings
from gnss_tomo_gpu.settings import Settings, merged_settings


class Solver:
    """Build it once, then give it each batch of slants as it comes.

    It keeps the grid, the mesh, the compiled kernels and the priors. Its memory does not grow, and a field depends
    only on its own slants and the priors, so a bad batch cannot harm a later one.

    Parameters
    ----------
    stations : table or paths
        ``station, latitude, longitude, height_m``; a slant table will do. They fix the grid. Later batches may have
        more stations or fewer.
    method, prior, settings, **options
        As in `solve`.
    """

    def __init__(
        self,
        stations: Any,
        method: str | None = None,
        prior: Any = None,
        *,
        settings: Settings | None = None,
        **options: Any,
    ) -> None:
        self.settings = merged_settings(settings, options | ({"method": method} if method else {}))
        warn_of_unused_settings(self.settings, options, ["slants", "vmf"])  # the grids come with each batch
        has_slants = isinstance(stations, pd.DataFrame) and "swd_m" in stations and len(stations) > 0
        survey = Survey(check_slants(stations)) if has_slants else Survey()
        stations = check_stations(stations) if isinstance(stations, pd.DataFrame) else read_stations(stations)
        stations = stations.drop_duplicates("station")
        if stations.empty:
            raise InputError("the station table has no rows")
        stations = without_excluded(stations, self.settings, warn=True).sort_values("station")
        self._engine = Engine(survey.judged(stations.set_index("station"), self.settings), self.settings)
        self.set_prior(None)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            self.solve(_practice_slants(stations))  # so that the first real epoch does not wait for the compiler
        self.set_prior(prior)

    def set_prior(self, prior: Any) -> None:
        """Replace the prior soundings or weather model, as when a new sounding has come."""
        self._priors = load_priors(prior, self._engine.domain) if is_given(prior) else None

    def solve(self, slants: pd.DataFrame, time: Any = None, *, met: Any = None, vmf: Any = None) -> xr.Dataset:
        """The result for one epoch: by default, the middle of the slants' times. They must all be in its window."""
        table = check_slants(slants)
        times, timing = table["time"].to_numpy("datetime64[ns]"), self._engine.timing
        if time is None and not len(times):
            raise InputError("an empty batch needs a time")
        middle = utc_time("time", time) if time is not None else times[0] + (times[-1] - times[0]) // 2
        rows, epochs = timing.rows_of(middle, times), np.array([middle])
        if outside := len(times) - (rows.stop - rows.start):
            raise InputError(f"{outside} slants are outside the epoch's window of {pd.Timedelta(timing.window)}")
        inputs = Inputs(met=met, vmf=vmf)
        observations = GivenSlants(without_excluded(table, self.settings), set(table["station"].unique()))
        warn_of_idle_inputs(inputs, self.settings, needs_dry_part=False)
        result = self._engine.solve(observations, epochs, Context(inputs, self._engine.domain, epochs, self._priors))
        Overview.of(result).warn(inputs.given())
        return result


def _practice_slants(stations: pd.DataFrame) -> pd.DataFrame:
    sky = pd.DataFrame(
        {
            "satellite": list("abcdefgh"),
            "azimuth_deg": np.arange(8) * 135 % 360,
            "elevation_deg": np.linspace(45, 89, 8),
        }
    )
    slants = stations.merge(sky, how="cross")
    return slants.assign(
        time=np.datetime64("2024-01-01", "ns"), swd_m=0.1 / np.sin(np.radians(slants["elevation_deg"]))
    )
