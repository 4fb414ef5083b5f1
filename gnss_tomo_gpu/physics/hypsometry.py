"""The heights of sounding levels, from their pressures."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.physics.constants import HYDROSTATIC_K_PER_M
from gnss_tomo_gpu.physics.refractivity import vapour_pressure_from_dewpoint


def hypsometric_heights(levels: pd.DataFrame) -> np.ndarray:
    """Heights (levels,) in metres: those of a sounding table, and for its blanks those that the pressures imply.

    A layer is (Rd / g) T_v ln(p_below / p_above) thick, at its mean virtual temperature T_v: the hypsometric equation.
    Layers are counted from the heights that a launch has, and stretched to fit between two. NaN where it has none.
    """
    heights_m = levels["height_m"].to_numpy(float, copy=True)
    pressure_hpa = levels["pressure_hPa"].to_numpy(float)
    launches = levels.groupby(["station", "time"], observed=True).ngroup().to_numpy()
    rows = np.flatnonzero((pressure_hpa > 0) & np.isin(launches, launches[np.isnan(heights_m)]))
    rows = rows[np.lexsort((-pressure_hpa[rows], launches[rows]))]
    launches, pressure_hpa = launches[rows], pressure_hpa[rows]

    ascent = -np.log(pressure_hpa)
    vapour_share = np.nan_to_num(vapour_pressure_from_dewpoint(levels["dewpoint_K"].to_numpy()[rows]) / pressure_hpa)
    virtual_k = levels["temperature_K"].to_numpy(float)[rows] / (1 - 0.378 * np.minimum(vapour_share, 0.2))
    virtual_k = _filled(virtual_k, ascent, launches)
    thickness_m = 0.5 * (virtual_k[1:] + virtual_k[:-1]) * np.diff(ascent) / HYDROSTATIC_K_PER_M
    risen_m = np.append(0.0, np.nancumsum(thickness_m))[: len(rows)] + 0 * virtual_k
    found_m = risen_m + _filled(heights_m[rows] - risen_m, risen_m, launches)
    heights_m[rows] = np.where(np.isnan(heights_m[rows]), found_m, heights_m[rows])
    return heights_m


def _filled(values: np.ndarray, along: np.ndarray, launches: np.ndarray) -> np.ndarray:
    """Blanks are linear between their launch's values, and constant beyond them."""
    known = pd.DataFrame({"value": values, "along": np.where(np.isnan(values), np.nan, along)}).groupby(launches)
    below, above = known.ffill(), known.bfill()
    share = (along - below["along"]) / (above["along"] - below["along"])
    between = below["value"] + share * (above["value"] - below["value"])
    return between.fillna(below["value"]).fillna(above["value"]).to_numpy()
