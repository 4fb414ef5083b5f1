"""A result's error, its first guess's, and how honest its sigma is."""

from typing import NamedTuple

import gnss_tomo_gpu as gt


class Scores(NamedTuple):
    error_ppm: float  # of layer means
    first_guess_ppm: float
    within_sigma: float  # the share of points

    def __str__(self):
        return f"**{self.error_ppm:.2f}** ({self.first_guess_ppm:.2f}), {self.within_sigma:.0%}"


def scores(result, **reference):
    """``reference`` is ``soundings`` or ``model``."""
    table = gt.compare(result, **reference).scores.set_index(["part", "field"]).sort_index()
    errors = (table.loc[("layer means", field), "rmse"] for field in ("solution", "first guess"))
    return Scores(*errors, table.loc[("points", "solution"), "within_sigma"])
