"""Solve a span of epochs in memory."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from gnss_tomo_gpu.io.readers import check_slants
from gnss_tomo_gpu.run.engine import Engine, Progress
from gnss_tomo_gpu.run.inputs import GivenSlants, Inputs, Observations, load_observations, load_prior
from gnss_tomo_gpu.run.schedule import plan_epochs
from gnss_tomo_gpu.settings import Settings


def solve(
    slants: pd.DataFrame | Inputs | Any,
    method: str | None = None,
    prior: Any = None,
    *,
    start: Any = None,
    end: Any = None,
    settings: Settings | None = None,
    progress: Callable[[int], Progress] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Reconstruct the water-vapour field for each epoch.

    Parameters
    ----------
    slants : DataFrame, path or Inputs
        A slant table (docs/inputs.md), its files, or the zenith delays and orbits to build it from.
    method : str, optional
        One of the names in docs/methods.md.
    prior : DataFrame or paths, optional
        Soundings for the first guess. An epoch uses only those launched at or before it.
    start, end : time, optional
        The first and last epoch, UTC. By default those nearest to the ends of the data.
    settings : Settings, optional
    progress : callable, optional
        Called with the number of epochs. What it returns is called with each number of epochs finished.
    **options
        Any field of `Settings`, such as ``geoid=44`` or ``step="30min"``. They override ``settings``.

    Returns
    -------
    xarray.Dataset
        As in docs/result.md. An epoch that cannot be solved is NaN, and its ``status`` says why.
    """
    settings = merged_settings(settings, options | ({"method": method} if method else {}))
    observations: Observations
    if isinstance(slants, pd.DataFrame):
        observations = GivenSlants(check_slants(slants))
    else:
        inputs = slants if isinstance(slants, Inputs) else Inputs(slants=slants)
        observations, prior = load_observations(inputs), inputs.prior if prior is None else prior
    soundings = load_prior(prior)
    planned, epochs = plan_epochs(observations.times, settings, start, end)
    engine = Engine(observations.stations, planned)
    advance = progress(len(epochs)) if progress else None
    return engine.solve(lambda batch: observations.slants(batch, planned), epochs, soundings, advance)


def merged_settings(settings: Settings | None, options: dict[str, Any]) -> Settings:
    """Settings, or the defaults, with some replaced by name."""
    Settings.from_mapping(options)
    return replace(settings or Settings(), **options)
