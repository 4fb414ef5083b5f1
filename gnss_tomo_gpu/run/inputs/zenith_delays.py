"""A run's zenith delays, split into ZWD and ZHD."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.formats.gtx import load_geoid
from gnss_tomo_gpu.physics.wet_delay import DryParts, dry_parts, split_delays
from gnss_tomo_gpu.physics.zenith import interpolate_delays
from gnss_tomo_gpu.physics.zhd_sigmas import ZhdSource, zhd_sigmas
from gnss_tomo_gpu.run.inputs.given import Inputs
from gnss_tomo_gpu.settings import Settings

NEIGHBOURHOOD = np.timedelta64(7, "h")  # more than any gap that delays or VMF grids are interpolated across


class ZenithDelays:
    """Rows of a delay table, whose ``stations`` all have positions."""

    def __init__(self, delays: pd.DataFrame, stations: pd.DataFrame, inputs: Inputs, settings: Settings) -> None:
        self._delays, self.stations = delays, stations
        self._sources = inputs.vmf_table, inputs.met_table, load_geoid(settings.geoid)
        self.needs_zhd = bool(delays[["zwd_m", "zhd_m", "pressure_hPa"]].isna().all(axis=1).any())
        self.has_totals = bool(delays["ztd_m"].notna().any())
        self.has_pressures = bool(delays["pressure_hPa"].notna().any())
        self.wet_m, self._zhd_sources = split_delays(delays, stations, *self._sources)

    def dry_parts(self, epochs: np.ndarray) -> DryParts | None:
        """Of the stations at rising epochs; or None if there are only wet delays then."""
        is_near = self._is_near(epochs)
        if self._delays.loc[is_near, "ztd_m"].isna().all():
            return None
        return dry_parts(self._delays[is_near], self.wet_m[is_near], self.stations, epochs, *self._sources)

    def zhd_sigmas(self, epochs: np.ndarray) -> np.ndarray:
        """(epochs, stations, 2), before any check. A station takes the worst source of its delays round an epoch."""
        sources, (latitude, height_m) = self._zhd_sources, self.stations[["latitude", "height_m"]].mean()
        present = [source for source in ZhdSource if (sources == source).any()]
        of_each = [zhd_sigmas(source, latitude, height_m, epochs)[:, None] for source in present]
        if len(present) == 1:
            return np.tile(of_each[0], (1, len(self.stations), 1))
        is_near = self._is_near(epochs)
        marks = {source.name: sources[is_near] == source for source in present}
        table = self._delays.loc[is_near, ["station", "time"]].assign(**marks)
        shares = interpolate_delays(table, list(marks), epochs, list(self.stations.index)).values()
        # Where a station has no delay at the epoch itself, any source is possible.
        return np.max([(share != 0)[:, :, None] * each for share, each in zip(shares, of_each, strict=True)], axis=0)

    def _is_near(self, epochs: np.ndarray) -> np.ndarray:
        return self._delays["time"].between(epochs[0] - NEIGHBOURHOOD, epochs[-1] + NEIGHBOURHOOD).to_numpy()
