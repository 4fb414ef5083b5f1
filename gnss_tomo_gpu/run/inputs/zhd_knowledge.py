"""How well each station's ZHD is known at some epochs: by its source, by what was checked, or as the user says."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.physics.zhd_sigmas import LEVEL, MEASURED, MODELLED, SLOPE
from gnss_tomo_gpu.run.inputs.zenith_delays import ZenithDelays
from gnss_tomo_gpu.run.inputs.zhd_check import ZhdCheck
from gnss_tomo_gpu.settings import Settings

# Of siting and of local air, which the likelihood can mistake for the slope. So a few low hills prove little of it.
STATION_ERROR_MM = 4.0


class ZhdKnowledge:
    """For rising ``times``. ``correction`` is the check by which their delays are corrected, if they are.

    ``heights_m`` are those of the network's stations.
    """

    def __init__(
        self,
        zenith: ZenithDelays | None,
        correction: ZhdCheck | None,
        times: np.ndarray,
        heights_m: np.ndarray,
        settings: Settings,
    ) -> None:
        self._times = times
        self._names = pd.Index([] if zenith is None else zenith.stations.index.astype(str))
        sigmas = np.tile(MEASURED, (len(times), len(self._names) + 1, 1))  # the last stands for wet slants
        if zenith is not None:
            sigmas[:, :-1] = np.minimum(zenith.zhd_sigmas(times), correction.sigmas if correction else np.inf)
        levels, slopes = sigmas[:, :, LEVEL], sigmas[:, :, SLOPE]
        leverage_km = np.linalg.norm(heights_m - heights_m.mean()) / 1000
        slopes = np.maximum(slopes, STATION_ERROR_MM / max(leverage_km, STATION_ERROR_MM / MODELLED[SLOPE]))
        hidden = np.sqrt(np.maximum(MODELLED[SLOPE] ** 2 - slopes**2, 0.0))
        if settings.zhd_sigma_mm is not None:
            levels[:] = settings.zhd_sigma_mm
        if settings.zhd_slope_sigma_mm is not None:
            slopes[:], hidden[:] = settings.zhd_slope_sigma_mm, 0.0
        self._sigmas = np.dstack([levels, slopes, hidden])

    def sigmas(self, times: np.ndarray, names: np.ndarray) -> np.ndarray:
        """(times, names, 3), as in `zhd_sigmas`."""
        return self._sigmas[self._times.searchsorted(times)[:, None], self._names.get_indexer(names)]
