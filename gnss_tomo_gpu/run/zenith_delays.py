"""A run's zenith delays, split into their wet and dry parts."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.formats.gtx import load_geoid
from gnss_tomo_gpu.physics.wet_delay import DryParts, dry_parts, zenith_wet_delays
from gnss_tomo_gpu.run.inputs import Inputs
from gnss_tomo_gpu.settings import Settings

NEIGHBOURHOOD = np.timedelta64(7, "h")  # more than any gap that delays or VMF grids are interpolated across


class ZenithDelays:
    """Rows of a delay table, whose ``stations`` all have positions."""

    def __init__(self, delays: pd.DataFrame, stations: pd.DataFrame, inputs: Inputs, settings: Settings) -> None:
        self._delays, self.stations = delays, stations
        self._sources = inputs.vmf_table, inputs.met_table, load_geoid(settings.geoid)
        self.needs_dry_part = bool(delays[["zwd_m", "zhd_m", "pressure_hPa"]].isna().all(axis=1).any())
        self.has_totals = bool(delays["ztd_m"].notna().any())
        self.has_pressures = bool(delays["pressure_hPa"].notna().any())
        self.wet_m = zenith_wet_delays(delays, stations, *self._sources)

    def dry_parts(self, epochs: np.ndarray) -> DryParts | None:
        """Of the stations at rising epochs; or None if there are only wet delays then."""
        is_near = self._delays["time"].between(epochs[0] - NEIGHBOURHOOD, epochs[-1] + NEIGHBOURHOOD).to_numpy()
        if self._delays.loc[is_near, "ztd_m"].isna().all():
            return None
        return dry_parts(self._delays[is_near], self.wet_m[is_near], self.stations, epochs, *self._sources)
