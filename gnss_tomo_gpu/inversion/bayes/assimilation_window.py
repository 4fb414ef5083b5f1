"""The ZWDs of neighbouring times, as more rows of each epoch."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.inversion.batch import Batch, Extra
from gnss_tomo_gpu.inversion.bayes.background_errors import BackgroundErrors
from gnss_tomo_gpu.inversion.bayes.columns import column_weights
from gnss_tomo_gpu.inversion.bayes.drift import learn_winds
from gnss_tomo_gpu.inversion.bayes.observations import NOISES, Kind, Observations
from gnss_tomo_gpu.inversion.bayes.shared_errors import with_shared_errors
from gnss_tomo_gpu.inversion.other_times import OtherTimes

STATION_OFFSET_MM = 1.5  # the part of a station's error that lasts


class AssimilationWindow:
    """Of a batch. It learns each epoch's wind at once, and keeps what is found besides the field."""

    def __init__(self, batch: Batch, other_times: OtherTimes, planes: np.ndarray, errors: BackgroundErrors) -> None:
        count = len(other_times.epochs)
        integrals, _ = column_weights(other_times.positions[:, 2], batch.scale_heights_m, planes)
        delays = Observations(
            epochs=other_times.epochs,
            kinds=np.full(count, Kind.ZENITH),
            owners=_owners(batch, other_times),
            positions=other_times.positions[other_times.stations],
            seconds=other_times.seconds,
            innovations=other_times.innovations_mm,
            noise_shares=np.tile(np.eye(len(NOISES))[0], (count, 1)),
            variances=np.zeros(count),
            lasting_mm=np.full(count, STATION_OFFSET_MM),
            profiles=integrals[other_times.epochs, other_times.stations],
            shared_errors=np.zeros((count, 0)),
        )
        self.winds_m_s = learn_winds(batch.run, with_shared_errors(delays, batch, np.arange(len(batch))), errors)
        self._others = delays.chosen(~other_times.is_own).carried_back(self.winds_m_s)
        self._counts = np.bincount(self._others.epochs, minlength=len(batch))
        self.offsets_m = np.where(self._counts[:, None] > 0, np.zeros(batch.rays.stations.present.shape), np.nan)

    def extended(self, own: Observations, epochs: np.ndarray) -> Observations:
        """The rows of some epochs, and then those of the times round them. A station's ZWDs share an offset."""
        lasts = (own.kinds == Kind.ZENITH) & (self._counts[epochs][own.epochs] > 0)
        own = own._replace(lasting_mm=STATION_OFFSET_MM * lasts)
        return Observations.joined([own, self._others.of_epochs(epochs)])

    def note_offsets(self, rows: Observations, weights: np.ndarray, epochs: np.ndarray) -> None:
        """From the weights S⁻¹ d of `extended` rows."""
        listed = rows.owners < self.offsets_m.shape[1]
        shares_m = rows.lasting_mm**2 * weights / 1000
        np.add.at(self.offsets_m, (epochs[rows.epochs[listed]], rows.owners[listed]), shares_m[listed])

    def extras(self) -> dict[str, Extra]:
        """For the result."""
        east, north = self.winds_m_s.T
        return {"neighbour_count": self._counts, "drift_east": east, "drift_north": north}


def _owners(batch: Batch, other_times: OtherTimes) -> np.ndarray:
    """A station keeps the number that it has in the epoch. One that is absent then comes after all other owners."""
    sites, (epochs, stations) = len(batch.rays.names), batch.rays.present_at
    codes, names = pd.factorize(np.concatenate([batch.rays.names, other_times.names]))
    owners = np.tile(batch.owner_of_profiles + 1 + np.arange(len(names)), (len(batch), 1))
    owners[epochs, codes[stations]] = stations
    return owners[other_times.epochs, codes[sites + other_times.stations]]
