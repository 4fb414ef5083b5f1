"""A result's error, its first guess's, and how honest its sigma is."""

from typing import NamedTuple

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.verification.scores import match


class Scores(NamedTuple):
    error_ppm: float  # of layer means
    first_guess_ppm: float
    within_sigma: float  # the share of points

    def __str__(self):
        return f"**{self.error_ppm:.2f}** ({self.first_guess_ppm:.2f}), {self.within_sigma:.0%}"


def scores(result, **reference):
    """``reference`` is ``soundings`` or ``model``."""
    samples = match(result, **reference)
    sigmas = match(result.assign(wet_refractivity=result["wet_refractivity_sigma"]), **reference)["solution_ppm"]
    within = (abs(samples["solution_ppm"] - samples["reference_ppm"]) < sigmas).mean()
    return Scores(*gt.validate(result, **reference).query("part == 'layer means'")["rmse"], within)
