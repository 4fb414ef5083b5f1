"""Delays from a filter that has not converged, as after each restart of PPP. Their formal errors tell of them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gnss_tomo_gpu.physics.time import SECOND, as_times
from gnss_tomo_gpu.physics.zenith import MAX_GAP_S, interpolate_delays

CONVERGED_M = 0.005
"""A zenith delay with a formal error up to this is always taken as it is."""
UNCONVERGED_M = 0.02
"""One beyond this says less than a first guess does."""
CLEARLY_BETTER = 2.0
"""The ratio of formal errors at which one estimate displaces another."""

_WALK_M2_PER_S = 1e-8  # the zenith delay as a random walk of 6 mm in an hour, as PPP filters take it
_SIGMA = "ztd_sigma_m"


def is_displaced(sigma_m: np.ndarray | float, rival_sigma_m: np.ndarray | float) -> np.ndarray:
    """Whether delays give way to other estimates of the same thing. One with no formal error never does."""
    return np.greater(sigma_m, np.maximum(CONVERGED_M, CLEARLY_BETTER * np.asarray(rival_sigma_m)))


def converged_delays(
    delays: pd.DataFrame, columns: Sequence[str], times: np.ndarray, stations: Sequence[str]
) -> dict[str, np.ndarray]:
    """As `interpolate_delays`, of columns that include `zwd_m` and `ztd_sigma_m`; each is (times, stations).

    Where a station's delays within two hours tell a time clearly better than its own do, they take their place: the
    best before and the best after, weighted by the inverse of their variances once carried to that time.
    """
    is_rough = (delays.reindex(columns=[_SIGMA])[_SIGMA] > CONVERGED_M).to_numpy()
    if not is_rough.any() or not len(times):
        return interpolate_delays(delays, columns, times, stations)
    known = delays[delays["station"].isin(delays["station"][is_rough])].dropna(subset="zwd_m")
    known = known.fillna({_SIGMA: CONVERGED_M}).sort_values("time", kind="stable")
    series = interpolate_delays(delays, columns, times, stations)
    filled_m = interpolate_delays(known, [_SIGMA], times, stations)[_SIGMA]
    series[_SIGMA] = np.where(np.isnan(filled_m), series[_SIGMA], filled_m)
    is_doubtful = series[_SIGMA] > CONVERGED_M
    rows_of = known.groupby(known["station"].astype(str).to_numpy()).indices
    sample_s, wanted_s = (as_times(known["time"]) - times[0]) / SECOND, (times - times[0]) / SECOND
    values, sigmas_m = known.reindex(columns=list(columns)).to_numpy(float), known[_SIGMA].to_numpy(float)
    for station in np.flatnonzero(is_doubtful.any(axis=0)).tolist():
        rows = rows_of.get(stations[station], np.zeros(0, int))
        own_s, own_sigmas_m = sample_s[rows], sigmas_m[rows]
        for time in np.flatnonzero(is_displaced(series[_SIGMA][:, station], own_sigmas_m.min(initial=np.inf) / 2**0.5)):
            best, weights = _best_on_each_side(own_s, own_sigmas_m, wanted_s[time])
            if len(best) and is_displaced(series[_SIGMA][time, station], sigma_m := weights.sum() ** -0.5):
                means = dict(zip(columns, np.average(values[rows[best]], axis=0, weights=weights), strict=True))
                for column, mean in (means | {_SIGMA: sigma_m}).items():
                    series[column][time, station] = mean
    return series


def _best_on_each_side(sample_s: np.ndarray, sigmas_m: np.ndarray, time_s: float) -> tuple[np.ndarray, np.ndarray]:
    """The places of up to two of some rising samples, and their inverse variances at a time."""
    first, middle, end = sample_s.searchsorted(time_s + np.array([-MAX_GAP_S, 0.0, MAX_GAP_S]), "right")

    def variances_m2(places: np.ndarray) -> np.ndarray:
        return sigmas_m[places] ** 2 + _WALK_M2_PER_S * abs(sample_s[places] - time_s)

    sides = [side for side in (np.arange(first, middle), np.arange(middle, end)) if len(side)]
    best = np.array([side[variances_m2(side).argmin()] for side in sides], int)
    return best, 1 / variances_m2(best)
