"""What a run knows besides its delays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gnss_tomo_gpu.inversion.priors import MEMORY, Priors
from gnss_tomo_gpu.io import readers
from gnss_tomo_gpu.io.files import expand_paths
from gnss_tomo_gpu.io.weather_model import is_netcdf, read_model
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.physics.weather_model import WeatherModel

MODEL_COLUMNS = 150  # a model is thinned to this many profiles


@dataclass(frozen=True)
class Context:
    """Each part is None if it was not given."""

    priors: Priors | None = None
    reference: WeatherModel | None = None

    @classmethod
    def load(cls, domain: Domain, times: np.ndarray, prior: Any = None, reference: Any = None) -> "Context":
        """From tables or files, for the epochs at ``times``."""
        return cls(_load_priors(prior, domain, times), _load_reference(reference, domain, times))


def _load_priors(prior: Any, domain: Domain, times: np.ndarray) -> Priors | None:
    """From a sounding table, or from files of soundings and weather models, for the epochs at ``times``."""
    span = times[0] - MEMORY, times[-1]

    def from_soundings(table: pd.DataFrame) -> Priors:
        return Priors.from_soundings(table[table["time"].between(*span)], domain)

    if isinstance(prior, pd.DataFrame):
        return from_soundings(readers.check_soundings(prior))
    if isinstance(prior, WeatherModel):
        return Priors.from_model(prior, domain)
    if not prior:
        return None
    files = {path: is_netcdf(path) for path in expand_paths(prior)}
    parts = []
    if models := [path for path, is_model in files.items() if is_model]:
        parts.append(Priors.from_model(read_model(models, domain.region, span, MODEL_COLUMNS), domain))
    if soundings := [path for path, is_model in files.items() if not is_model]:
        parts.append(from_soundings(readers.read_soundings(soundings)))
    return Priors.joined(parts)


def _load_reference(reference: Any, domain: Domain, times: np.ndarray) -> WeatherModel | None:
    """The weather model that chooses the polynomials of ``voxel-poly``."""
    if not reference or isinstance(reference, WeatherModel):
        return reference or None
    return read_model(reference, domain.bounds_deg(), (times[0], times[-1]))
