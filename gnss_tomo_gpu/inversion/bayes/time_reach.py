"""Solve the epochs of a batch, one at a time, with the delays of the times round them."""

import warnings

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.node_mesh import GridMesh
from gnss_tomo_gpu.errors import DataWarning
from gnss_tomo_gpu.inversion.batch import Batch, Extra
from gnss_tomo_gpu.inversion.bayes.columns import column_weights
from gnss_tomo_gpu.inversion.bayes.covariance import Covariance
from gnss_tomo_gpu.inversion.bayes.data import Data
from gnss_tomo_gpu.inversion.bayes.drift import learn_wind
from gnss_tomo_gpu.inversion.bayes.likelihood import Expectation
from gnss_tomo_gpu.inversion.bayes.neighbours import with_neighbours
from gnss_tomo_gpu.inversion.bayes.posterior import Posterior, solve_directly
from gnss_tomo_gpu.inversion.looks import Looks


class TimeReach:
    """For each epoch, `learn_wind` and then `solve`. What they find besides the field is kept here."""

    def __init__(self, batch: Batch, looks: list[Looks], mesh: GridMesh) -> None:
        self._batch, self._looks, self._mesh = batch, looks, mesh
        self._winds_m_s, self._counts = np.zeros((len(batch), 2)), np.zeros(len(batch), np.int64)
        self.offsets_m = batch.run.xp.full(batch.rays.stations.present.shape, np.nan)

    def learn_wind(self, epoch: int, prior: Covariance) -> np.ndarray:
        """East and north, in m/s."""
        looks = self._looks[epoch]
        self._winds_m_s[epoch] = learn_wind(self._batch.run, looks, self._profiles(epoch, looks), prior)
        return self._winds_m_s[epoch]

    def solve(
        self, epoch: int, data: Data, prior: Covariance, expected: Expectation, robust: bool, room: int
    ) -> Posterior | None:
        """With as many of the nearest times as there is ``room`` for, in rows; or None if that is none."""
        looks, names = self._nearest(epoch, room), self._batch.rays.names
        count = self._counts[epoch] = len(looks.seconds)
        if not count:
            return None
        extended = with_neighbours(data, names, looks, self._profiles(epoch, looks), self._winds_m_s[epoch], self._mesh)
        posterior = solve_directly(extended, prior, expected, robust)
        assert posterior.lasting_errors is not None
        self.offsets_m[epoch] = posterior.lasting_errors[0, : len(names)] / 1000
        return posterior._replace(suspect=posterior.suspect[:, count:])

    def extras(self) -> dict[str, Extra]:
        """For the result."""
        east, north = self._winds_m_s.T
        return {"neighbour_count": self._counts, "drift_east": east, "drift_north": north}

    def _nearest(self, epoch: int, room: int) -> Looks:
        looks = self._looks[epoch].chosen(~self._looks[epoch].is_own)
        if len(looks.seconds) <= max(room, 0):
            return looks
        too_far_s = np.sort(abs(looks.seconds))[max(room, 0)]
        message = (
            "the network is too large to use all the times within --time-reach; neighbour_count says what was used"
        )
        warnings.warn(message, DataWarning, stacklevel=2)
        return looks.chosen(abs(looks.seconds) < too_far_s)

    def _profiles(self, epoch: int, looks: Looks) -> Array:
        scale_heights_m = self._batch.scale_heights_m[epoch : epoch + 1]
        return column_weights(self._batch.run, looks.positions[:, 2], scale_heights_m, self._mesh.heights)[0][0]
