"""Solve a span of epochs in memory."""

from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr

from gnss_tomo_gpu.io.files import Paths
from gnss_tomo_gpu.io.read_ahead import jobs_of, reading_ahead
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.time import Time, listed_times
from gnss_tomo_gpu.physics.weather_model import WeatherModel
from gnss_tomo_gpu.run.engine import Engine, Progress
from gnss_tomo_gpu.run.inputs.context import Context
from gnss_tomo_gpu.run.inputs.given import Inputs, Source
from gnss_tomo_gpu.run.inputs.observations import Observations, kinds_in_effect, load_observations
from gnss_tomo_gpu.run.inputs.schedule import plan_epochs
from gnss_tomo_gpu.run.inputs.unused import warn_of_idle_inputs, warn_of_unused_settings
from gnss_tomo_gpu.run.results.noted_warnings import noting_warnings
from gnss_tomo_gpu.run.results.overview import Overview
from gnss_tomo_gpu.settings import Settings, merged_settings


class Span(NamedTuple):
    """The epochs that were asked for."""

    start: Time | None = None
    end: Time | None = None
    times: Time | Iterable[Time] | None = None


def solve(
    slants: Inputs | Source,
    method: str | None = None,
    prior: Source | WeatherModel = None,
    *,
    profiles: Source = None,
    met: Source = None,
    vmf: Source = None,
    reference: Paths | WeatherModel | None = None,
    start: Time | None = None,
    end: Time | None = None,
    times: Time | Iterable[Time] | None = None,
    settings: Settings | None = None,
    progress: Callable[[int], Progress] | None = None,
    **options: object,
) -> xr.Dataset:
    """Reconstruct the water-vapour field for each epoch.

    Parameters
    ----------
    slants : DataFrame, path or Inputs
        A table of slants or of zenith delays (docs/inputs.md), files of slants, or all the `Inputs`.
    method : str, optional
        One of the names in docs/methods.md.
    prior : DataFrame or paths, optional
        Soundings or a weather model, for the first guess. An epoch uses no sounding that is launched after it.
    profiles : DataFrame or paths, optional
        Soundings, or any measured profiles of humidity, as observations for the six hours after each.
    met, vmf : DataFrame or paths, optional
        Surface weather at the stations, and VMF grids.
    reference : paths, optional
        A weather model that chooses the polynomials of ``voxel-poly``.
    start, end : time, optional
        The first and last epoch, UTC. By default those nearest to the ends of the data.
    times : list of times, optional
        The epochs themselves, in place of ``start`` and ``end``.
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
    inputs = Inputs.of(slants).updated(prior=prior, profiles=profiles, reference=reference, met=met, vmf=vmf)
    with noting_warnings() as noted:
        observations, epochs, engine, context = prepare(inputs, settings, options, Span(start, end, times))
        result = engine.solve(observations, epochs, context, progress(len(epochs)) if progress else None)
        Overview.of(result).warn(inputs.given())
    result.attrs["warnings"] = noted.as_json()
    return result


class Prepared(NamedTuple):
    """Input that has been read and checked, and the grid for it."""

    observations: Observations
    epochs: np.ndarray
    engine: Engine
    context: Context


def prepare(inputs: Inputs, settings: Settings, named: Collection[str] = (), span: Span | None = None) -> Prepared:
    """All that comes before solving. It raises and warns of whatever is wrong with the input."""
    inputs.require_delays()
    start, end, times = span or Span()
    with reading_ahead(jobs_of(inputs.files())):
        inputs = inputs.with_delays_parsed()  # here, so that the tables which it keeps are not read again below
        observations = load_observations(inputs, settings)
    warn_of_unused_settings(settings, named, kinds_in_effect(inputs, observations.has_directions))
    if times is not None and (start is not None or end is not None):
        warn("start and end are not used, since times is given")
        start = end = None
    planned, epochs = plan_epochs(observations.times, settings, start, end)
    if times is not None:
        epochs = listed_times("times", times)

    survey = observations.survey()
    stations = survey.judged(observations.stations, settings)
    survey.check_gradients(stations, settings)
    warn_of_idle_inputs(inputs, settings, observations)
    engine = Engine(stations, planned)
    return Prepared(observations, epochs, engine, Context(inputs, engine.domain, epochs, planned))
