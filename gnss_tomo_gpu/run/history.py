"""Recent zenith delays, kept to compare with the prior soundings."""

import numpy as np

from gnss_tomo_gpu.inversion.calibration import launch_difference_m, zenith_offset_m
from gnss_tomo_gpu.inversion.priors import MEMORY, Priors
from gnss_tomo_gpu.inversion.rays import Rays

_MIDNIGHT = np.datetime64(0, "ns")


class DelayHistory:
    """Each station's origin and zenith delay, at whole steps of at most an hour."""

    def __init__(self, step: np.timedelta64) -> None:
        self._step = min(step, np.timedelta64(1, "h"))
        self._delays: dict[np.datetime64, tuple[np.ndarray, np.ndarray] | None] = {}

    def slot_of(self, times: np.ndarray) -> np.ndarray:
        """The step at or before each time."""
        return _MIDNIGHT + (times - _MIDNIGHT) // self._step * self._step

    def launch_slots(self, priors: Priors) -> np.ndarray:
        """The times whose delays the soundings are compared with."""
        return np.unique(self.slot_of(priors.times[priors.are_soundings()]))

    def lacks(self, slots: np.ndarray) -> np.ndarray:
        """Those not recorded yet."""
        return slots[np.array([slot not in self._delays for slot in slots], bool)]

    def record(self, slot: np.datetime64, rays: Rays | None) -> None:
        """Note the delays of one time, or that it has none."""
        self._delays[slot] = rays.zenith_delays() if rays else None

    def keep_only_about(self, first: np.datetime64, last: np.datetime64) -> None:
        """Forget what no epoch from ``first`` to ``last`` can use."""
        self._delays = {
            slot: delays for slot, delays in self._delays.items() if first - MEMORY - self._step <= slot <= last
        }

    def offsets_m(self, priors: Priors, epochs: np.ndarray, top_m: float) -> np.ndarray:
        """For each epoch, from the recent soundings launched at or before it."""
        differences, slots = np.full(len(priors), np.nan), self.slot_of(priors.times)
        for launch in np.flatnonzero(priors.are_soundings()).tolist():
            if delays := self._delays.get(slots[launch]):
                differences[launch] = launch_difference_m(priors, launch, *delays, top_m)
        return np.array([zenith_offset_m(differences[priors.rows_known_at(epoch)]) for epoch in epochs])
