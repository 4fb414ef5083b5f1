"""A solver that stays warm between epochs."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.readers import check_slants, read_stations
from gnss_tomo_gpu.io.station_table import check_stations
from gnss_tomo_gpu.physics.time import utc_time
from gnss_tomo_gpu.run.context import Context, load_priors
from gnss_tomo_gpu.run.engine import Engine
from gnss_tomo_gpu.run.inputs import Inputs, is_given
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
        stations = check_stations(stations) if isinstance(stations, pd.DataFrame) else read_stations(stations)
        stations = stations.drop_duplicates("station")
        if stations.empty:
            raise InputError("the station table has no rows")
        self._engine = Engine(stations, self.settings)
        self.set_prior(None)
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
        context = Context(Inputs(met=met, vmf=vmf), self._engine.domain, epochs, self._priors)
        return self._engine.solve(lambda _: table, epochs, context)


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
