"""How the air's departures drift and fade, and the wind that best explains the delays round an epoch.

Each scale of the prior is carried by one wind (Taylor 1938), and forgets itself at a rate that falls with its size.
"""

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.backend import Backend
from gnss_tomo_gpu.compute.node_mesh import grid_points
from gnss_tomo_gpu.inversion.bayes.covariance import Covariance, gaussian
from gnss_tomo_gpu.inversion.looks import Looks
from gnss_tomo_gpu.inversion.stacks import pieces

LIFETIME_S, LIFETIME_LENGTH_M = 6 * 3600.0, 100e3  # it grows with scale to the power 2/3 (Kolmogorov)
STATION_OFFSET_MM = 1.5  # the part of a station's error that lasts
USUAL_WIND_M_S = 12.0  # the spread of each component

_NOISE_MM = 1.5
_MOST_ROWS = 220  # that the search looks at
_SEARCH = (2, 11.0), (1, 5.0), (1, 2.0)  # each round's steps to either side, and their length in m/s


def persistence(seconds: np.ndarray, length_m: float) -> np.ndarray:
    """The correlation of one scale with itself after some time, following the wind."""
    return np.exp(-abs(seconds) / (LIFETIME_S * (length_m / LIFETIME_LENGTH_M) ** (2 / 3)))


def carried_back(positions: np.ndarray, seconds: np.ndarray, wind_m_s: np.ndarray) -> np.ndarray:
    """(rows, 2): where the air that was seen at some places and times is at the epoch."""
    return positions[:, :2] - seconds[:, None] * wind_m_s


def learn_wind(run: Backend, looks: Looks, profiles: Array, prior: Covariance) -> np.ndarray:
    """East and north on the map, in m/s, by marginal likelihood. ``profiles`` (rows, planes) give the looks' delays.

    The prior is of one epoch. With fewer than two times the wind is zero.
    """
    wind_m_s = np.zeros(2)
    if len(np.unique(looks.seconds)) < 2:
        return wind_m_s
    rows = _telling_rows(looks)
    search = _Search(run, looks.chosen(rows), profiles[rows], prior)
    for count, step_m_s in _SEARCH:
        steps = step_m_s * np.arange(-count, count + 1)
        candidates = wind_m_s + grid_points(steps, steps)
        costs = search.costs(candidates) + 0.5 * (candidates**2).sum(axis=1) / USUAL_WIND_M_S**2
        wind_m_s = candidates[np.argmin(np.nan_to_num(costs, nan=np.inf))]
    return wind_m_s


def _telling_rows(looks: Looks) -> np.ndarray:
    """Those of the stations in the middle of the network, which see the same air in turn."""
    centre = np.median(looks.positions[:, :2], axis=0)
    distances_m = np.linalg.norm(looks.positions[:, :2] - centre, axis=1)
    return np.sort(distances_m.argsort(kind="stable")[:_MOST_ROWS])


class _Search:
    """The likelihood of some looks under any wind. The size of their variance is left free."""

    def __init__(self, run: Backend, looks: Looks, profiles: Array, prior: Covariance) -> None:
        self._run, self._values = run, run.put(looks.innovations_mm)[:, None]
        lags_s = np.subtract.outer(looks.seconds, looks.seconds)
        self._lags_s = run.put(lags_s)
        self._offsets_m = [run.put(np.subtract.outer(axis, axis)) for axis in looks.positions[:, :2].T]
        self._lengths_m = [term.length_m for term in prior.terms]
        self._sizes = [
            (profiles @ term.vertical[0] @ profiles.T) * run.put(persistence(lags_s, term.length_m))
            for term in prior.terms
        ]
        lasting = STATION_OFFSET_MM**2 * np.equal.outer(looks.names, looks.names)
        self._noise = run.put(lasting + _NOISE_MM**2 * np.eye(len(lags_s)))

    def costs(self, winds_m_s: np.ndarray) -> np.ndarray:
        """Minus the logarithm of the likelihood, for winds (n, 2)."""
        run, xp = self._run, self._run.xp
        costs = []
        for piece in pieces(run, len(winds_m_s), 4 * self._noise.nbytes):
            east, north = (
                offsets - run.put(speeds)[:, None, None] * self._lags_s
                for offsets, speeds in zip(self._offsets_m, winds_m_s[piece].T, strict=True)
            )
            squares = east * east + north * north
            covariances = self._noise + 0.0 * squares
            for sizes, length_m in zip(self._sizes, self._lengths_m, strict=True):
                covariances += sizes * gaussian(squares, length_m)
            whiteners, sound = run.whiten(covariances)
            misfits = ((whiteners @ self._values) ** 2).sum(axis=(1, 2))
            volumes = -xp.log(whiteners.diagonal(axis1=1, axis2=2)).sum(axis=1)
            costs.append(xp.where(sound, 0.5 * len(self._values) * xp.log(misfits + 1e-9) + volumes, np.inf))
        return to_host(xp.concatenate(costs))
