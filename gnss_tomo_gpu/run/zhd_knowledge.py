"""How well each station's ZHD is known at some epochs: by its source, by what was checked, or as the user says."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.physics.zhd_sigmas import MEASURED
from gnss_tomo_gpu.run.dry_check import DryCheck
from gnss_tomo_gpu.run.zenith_delays import ZenithDelays
from gnss_tomo_gpu.settings import Settings


class ZhdKnowledge:
    """For rising ``times``. ``mending`` is the check by which their delays are mended, if they are."""

    def __init__(
        self, zenith: ZenithDelays | None, mending: DryCheck | None, times: np.ndarray, settings: Settings
    ) -> None:
        self._times = times
        self._names = pd.Index([] if zenith is None else zenith.stations.index.astype(str))
        self._sigmas = np.tile(MEASURED, (len(times), len(self._names) + 1, 1))  # the last stands for wet slants
        if zenith is not None:
            self._sigmas[:, :-1] = np.minimum(zenith.zhd_sigmas(times), mending.sigmas if mending else np.inf)
        for part, stated in enumerate([settings.zhd_sigma_mm, settings.zhd_slope_sigma_mm]):
            if stated is not None:
                self._sigmas[:, :, part] = stated

    def sigmas(self, times: np.ndarray, names: np.ndarray) -> np.ndarray:
        """(times, names, 2), as in `zhd_sigmas`."""
        return self._sigmas[self._times.searchsorted(times)[:, None], self._names.get_indexer(names)]
