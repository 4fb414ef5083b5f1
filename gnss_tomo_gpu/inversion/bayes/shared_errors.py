"""The errors that all of an epoch's rows of one kind share: those of the ZHD, and of the weather model behind VMF1.

Wet delays that are taken at their word may hide a ZHD with the wrong slope. Only a weather model knows the vapour's
height well enough to show that. Beside one, the data decide whether there is such a slope.
"""

import numpy as np

from gnss_tomo_gpu.inversion.batch import Batch
from gnss_tomo_gpu.inversion.bayes.observations import Kind, Observations
from gnss_tomo_gpu.physics.climatology import PRESSURE_SCALE_HEIGHT_M
from gnss_tomo_gpu.physics.zhd_sigmas import HIDDEN_SLOPE, LEVEL, SLOPE

SHARED_WET_HEIGHT_M = 100.0
HIDDEN_SLOPE_ODDS = 0.01


def with_shared_errors(rows: Observations, batch: Batch, epochs: np.ndarray) -> Observations:
    """For rows of some ``epochs`` of the batch. U gets its first columns: the three of the ZHD, and VMF1's."""
    stations, at = batch.rays.stations, epochs[rows.epochs]
    by_owner = np.concatenate([_sigmas(batch), worst_zhd_sigmas(batch)[:, None]], axis=1)  # for any other station
    of_zhd = by_owner[at, np.minimum(rows.owners, len(stations.positions))] * (rows.kinds == Kind.ZENITH)[:, None]
    mean_heights_m = (stations.positions[:, 2] * stations.present).sum(axis=1) / stations.present.sum(axis=1)
    above_m = rows.positions[:, 2] - mean_heights_m[at]
    of_zhd[:, LEVEL] *= np.exp(-above_m / PRESSURE_SCALE_HEIGHT_M)
    of_zhd[:, [SLOPE, HIDDEN_SLOPE]] *= above_m[:, None] / 1000
    of_wet_height = SHARED_WET_HEIGHT_M * (rows.kinds == Kind.WET_HEIGHT)
    return rows._replace(shared_errors=np.column_stack([of_zhd, of_wet_height, rows.shared_errors]))


def worst_zhd_sigmas(batch: Batch) -> np.ndarray:
    """(epochs, 3), among each epoch's stations."""
    return (_sigmas(batch) * batch.rays.stations.present[:, :, None]).max(axis=1)


def learnt_sizes(information: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    """Factors (epochs, n) on the columns of U, from Uᵀ S₀⁻¹ U (epochs, n, n) and Uᵀ S₀⁻¹ d (epochs, n).

    The hidden slope's variance is weighted by its chance. For a unit Gaussian with the posterior mean m and variance
    c, Bayes's factor is √c exp(m² / 2c) (Dickey 1971).
    """
    covariances = np.linalg.inv(information + np.eye(pulls.shape[1]))[:, HIDDEN_SLOPE]
    means, variances = (covariances * pulls).sum(axis=1), covariances[:, HIDDEN_SLOPE]
    log_odds = np.log(HIDDEN_SLOPE_ODDS) + 0.5 * (np.log(variances) + means**2 / variances)
    sizes = np.ones(pulls.shape)
    sizes[:, HIDDEN_SLOPE] = np.sqrt(0.5 + 0.5 * np.tanh(0.5 * log_odds))
    return sizes


def _sigmas(batch: Batch) -> np.ndarray:
    sigmas = batch.zhd_sigmas.copy()
    sigmas[~batch.first_guess.background.of_model, :, HIDDEN_SLOPE] = 0.0
    return sigmas
