"""Solve any epochs of a run from the files that they need."""

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.run.catalog import Loader, Selection
from gnss_tomo_gpu.run.context import Context
from gnss_tomo_gpu.run.engine import Engine, Progress, SlantSource
from gnss_tomo_gpu.run.inputs import Inputs, load_observations
from gnss_tomo_gpu.settings import Settings

_NO_SLANTS = pd.DataFrame({"time": np.empty(0, "datetime64[ns]")})


class FileEngine:
    """An `Engine` with a `Loader`."""

    def __init__(self, stations: pd.DataFrame, settings: Settings) -> None:
        self.engine, self._loader = Engine(stations, settings), Loader()

    def solve(self, selection: Selection, times: np.ndarray, progress: Progress | None = None) -> xr.Dataset:
        """The result for some epochs. Those with no delays or no orbits are flagged."""
        inputs = self._loader.load(selection)
        context = Context(inputs, self.engine.domain, times)
        context.expects_priors = "prior" in selection
        return self.engine.solve(self._source(inputs, selection), times, context, progress)

    def slants(self, selection: Selection, times: np.ndarray) -> pd.DataFrame:
        """The slants of some epochs."""
        return self._source(self._loader.load(selection), selection)(times)

    def has_delays(self, selection: Selection, times: np.ndarray) -> bool:
        """Whether there are zenith delays within the windows of some epochs."""
        files = self._loader.load(selection).tropo or ()
        return any(file.table["time"].between(*self.engine.timing.span_of(times)).any() for file in files)

    def _source(self, inputs: Inputs, selection: Selection) -> SlantSource:
        settings = self.engine.settings
        needed = {"slants", "tropo", "orbits", "stations"} | ({"vmf"} if settings.mapping == "vmf1" else set())
        if not all(files for kind, files in selection.items() if kind in needed):
            return lambda _: _NO_SLANTS
        observations = load_observations(inputs, settings)
        return lambda epochs: observations.slants(epochs, settings)
