"""Check the stations of a run that carries on. Those of its first start made its grid and its ground."""

import warnings

import pandas as pd

from gnss_tomo_gpu.errors import DataWarning, format_names
from gnss_tomo_gpu.mesh.domain import Doubt
from gnss_tomo_gpu.run.folders.catalog import Catalog
from gnss_tomo_gpu.settings import Settings


def review_stations(catalog: Catalog, recorded: pd.DataFrame, settings: Settings) -> list[str]:
    """Warn of today's coordinates as on a first run. Returns the stations whose wrong heights shaped the ground."""
    catalog.complete_survey()
    catalog.stations(settings, also_known=recorded.index)
    errors_m = catalog.survey.height_errors_m(recorded[recorded["doubt"] == Doubt.NONE])
    return list(errors_m.index[errors_m != 0])


def warn_of_wrong_ground(names: list[str]) -> None:
    if names:
        fault = f"this folder's ground was made with heights that do not fit the delays, of {format_names(names)}"
        remedy = "solve into a new folder, or solve all its epochs with --overwrite"
        warnings.warn(f"{fault}; {remedy}", DataWarning, stacklevel=3)
