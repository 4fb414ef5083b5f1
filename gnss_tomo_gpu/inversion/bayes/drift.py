"""The wind that best explains the ZWDs round each epoch. It carries every scale of the prior (Taylor 1938)."""

import numpy as np

from gnss_tomo_gpu.compute.geometry.node_mesh import grid_points
from gnss_tomo_gpu.compute.kriging.likelihood import fits
from gnss_tomo_gpu.compute.kriging.systems import NOISE_COUNT
from gnss_tomo_gpu.compute.runtime.backend import Backend
from gnss_tomo_gpu.inversion.bayes.background_errors import BackgroundErrors
from gnss_tomo_gpu.inversion.bayes.observations import Observations
from gnss_tomo_gpu.inversion.bayes.operators import problem_of, trials_of
from gnss_tomo_gpu.inversion.bayes.tiles import RowSets

USUAL_WIND_M_S = 12.0  # the spread of each component

_NOISE_MM = 1.5
_MOST_ROWS = 128  # that the search looks at
_SEARCH = (2, 11.0), (1, 5.0), (1, 2.0)  # each round's steps to either side, and their length in m/s


def learn_winds(run: Backend, delays: Observations, errors: BackgroundErrors) -> np.ndarray:
    """(epochs, 2) in m/s, east and north on the map, by marginal likelihood with the size of the variances left free.

    An epoch with fewer than two times has no wind.
    """
    winds_m_s = np.zeros((len(errors.verticals), 2))
    telling = {epoch: _telling_rows(delays, epoch) for epoch in range(len(errors.verticals))}
    telling = {epoch: rows for epoch, rows in telling.items() if len(rows)}
    if not telling:
        return winds_m_s
    epochs, counts = np.array(list(telling)), np.array([len(rows) for rows in telling.values()])
    numbers, errors = np.arange(len(epochs)), errors.of_epochs(epochs)
    delays = delays.chosen(np.concatenate(list(telling.values())))._replace(epochs=np.repeat(numbers, counts))
    variances, sets = errors.expected.usual.copy(), RowSets.of(np.arange(counts.sum()), counts, numbers)
    variances[:, -NOISE_COUNT] = _NOISE_MM**2
    problem = problem_of(run, delays.for_kernels(run, delays.table()), errors.for_kernels(run), sets, variances)

    for count, step_m_s in _SEARCH:
        steps = step_m_s * np.arange(-count, count + 1)
        candidates = winds_m_s[epochs, None] + grid_points(steps, steps)
        tried = np.repeat(numbers, len(steps) ** 2)
        trials = trials_of(run, tried, variances[tried], candidates.reshape(-1, 2))
        misfits, log_determinants = fits(run, problem._replace(trials=trials))
        costs = (counts[tried] * np.log(misfits + 1e-9) + log_determinants).reshape(len(epochs), -1)
        costs += (candidates**2).sum(axis=2) / USUAL_WIND_M_S**2
        winds_m_s[epochs] = candidates[numbers, np.nan_to_num(costs, nan=np.inf).argmin(axis=1)]
    return winds_m_s


def _telling_rows(delays: Observations, epoch: int) -> np.ndarray:
    """Those of the stations in the middle of the network, which see the same air in turn."""
    rows = np.arange(*delays.epochs.searchsorted([epoch, epoch + 1]))
    if len(np.unique(delays.seconds[rows])) < 2:
        return rows[:0]
    places = delays.positions[rows, :2]
    distances_m = np.linalg.norm(places - np.median(places, axis=0), axis=1)
    return rows[np.sort(distances_m.argsort(kind="stable")[:_MOST_ROWS])]
