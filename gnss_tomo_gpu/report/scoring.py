"""The scores of a report, against soundings."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.inversion.status import WITH_FIELD
from gnss_tomo_gpu.notices import warn, withheld
from gnss_tomo_gpu.plots.comparisons import plot_errors
from gnss_tomo_gpu.report.templates import embedded_png
from gnss_tomo_gpu.verification.matching import LAUNCH_TOLERANCE
from gnss_tomo_gpu.verification.scores import validate

_SCORED_VARIABLES = [
    *("wet_refractivity", "wet_refractivity_first_guess", "ray_coverage"),
    *("air_temperature", "model_temperature", "status", "prior_sites", "profile_sites"),
]


class Scores(NamedTuple):
    """Rows of `validate`, each with its first guess's ``guess_rmse`` and ``guess_bias``."""

    rows: list[dict[str, object]]
    coverage: float
    picture: str  # PNG in base 64
    caveats: list[str]


def launch_epochs(outline: xr.Dataset, soundings: pd.DataFrame) -> np.ndarray:
    """The epochs that some soundings are compared with."""
    solved = outline.indexes["time"][np.isin(outline["status"], WITH_FIELD)]
    launches = soundings["time"].unique()
    # Of two epochs that are equally near, either may be the one that is scored.
    sides = [solved.get_indexer(launches, side, tolerance=pd.Timedelta(LAUNCH_TOLERANCE)) for side in ("pad", "bfill")]
    found = np.setdiff1d(np.concatenate(sides), [-1])
    if not len(found):
        raise InputError("there is nothing to compare: no sounding was launched within an hour of a solved epoch")
    return solved[found].to_numpy()


def scored_part(result: xr.Dataset) -> xr.Dataset:
    """Only what scoring needs, so that a long run's launches fit in memory."""
    return result[[name for name in _SCORED_VARIABLES if name in result]]


def scores_of(result: xr.Dataset, soundings: pd.DataFrame) -> Scores:
    """The warnings that scoring gives are kept, since they qualify the figures."""
    with withheld() as caught:
        scores = validate(result, soundings)
        figure = plot_errors(result, soundings)
    caveats = list(dict.fromkeys(map(str, caught)))
    for caveat in caveats:
        warn(caveat)
    shown = scores[scores["group"] != "day"].set_index(["group", "part"])
    solution, guess = (shown[shown["field"] == field] for field in ("solution", "first guess"))
    rows = solution.assign(guess_rmse=guess["rmse"], guess_bias=guess["bias"]).reset_index().to_dict("records")
    return Scores(rows, scores.attrs["coverage"], embedded_png(figure), caveats)
