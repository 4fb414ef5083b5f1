"""The errors that all of an epoch's rows of one kind share: those of the ZHD, and of the weather model behind VMF1."""

import numpy as np

from gnss_tomo_gpu.inversion.batch import Batch
from gnss_tomo_gpu.inversion.bayes.observations import Kind, Observations
from gnss_tomo_gpu.inversion.stacks import median
from gnss_tomo_gpu.physics.zhd_sigmas import SLOPE

SHARED_WET_HEIGHT_M = 100.0


def with_shared_errors(rows: Observations, batch: Batch, epochs: np.ndarray) -> Observations:
    """For rows of some ``epochs`` of the batch. U gets its first columns: the ZHD's level and slope, and VMF1's."""
    stations, at = batch.rays.stations, epochs[rows.epochs]
    worst = (batch.zhd_sigmas * stations.present[:, :, None]).max(axis=1, keepdims=True)  # for any other station
    by_owner = np.concatenate([batch.zhd_sigmas, worst], axis=1)
    of_zhd = by_owner[at, np.minimum(rows.owners, len(stations.positions))] * (rows.kinds == Kind.ZENITH)[:, None]
    middles_m = median(stations.positions[:, 2], stations.present)
    of_zhd[:, SLOPE] *= (rows.positions[:, 2] - middles_m[at]) / 1000
    of_wet_height = SHARED_WET_HEIGHT_M * (rows.kinds == Kind.WET_HEIGHT)
    return rows._replace(shared_errors=np.column_stack([of_zhd, of_wet_height, rows.shared_errors]))
