"""Slants that come as total delays. Their hydrostatic part is the ZHD times Niell's hydrostatic mapping function."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.physics.mapping import niell
from gnss_tomo_gpu.physics.time import as_times
from gnss_tomo_gpu.physics.zenith import saastamoinen, standard_pressure

TOTAL_COLUMNS = ["std_m", "ztd_m", "zhd_m", "zwd_m", "pressure_hPa"]
"""The total slant delay, and what is known at the zenith at its time."""
_OF_A_SAMPLE = ["station", "time", "latitude", "longitude", "height_m", *TOTAL_COLUMNS[1:]]


def zenith_samples(slants: pd.DataFrame) -> pd.DataFrame:
    """A table of zenith delays, with a row for each station and time that has total slants."""
    totals = slants.loc[slants["std_m"].notna(), _OF_A_SAMPLE]
    return totals.drop_duplicates(["station", "time"]).astype({"station": str})


def with_dry_part_off(slants: pd.DataFrame, samples: pd.DataFrame, zenith_wet_m: np.ndarray) -> pd.DataFrame:
    """A plain table of slants, given the wet delay of each of its `zenith_samples`."""
    dry_m = pd.Series(
        samples["ztd_m"].to_numpy() - zenith_wet_m, pd.MultiIndex.from_frame(samples[["station", "time"]])
    )
    at_slants_m = dry_m.reindex(pd.MultiIndex.from_frame(slants[["station", "time"]].astype({"station": str})))
    wet_m = _less_dry_m(slants, at_slants_m.to_numpy())
    return slants.assign(swd_m=wet_m.fillna(slants["swd_m"])).drop(columns=TOTAL_COLUMNS)


def rough_wet_delays_m(slants: pd.DataFrame) -> pd.Series:
    """By a standard atmosphere, which is enough to check a file by itself."""
    height_m = slants["height_m"]
    return _less_dry_m(slants, saastamoinen(standard_pressure(height_m), slants["latitude"], height_m))


def _less_dry_m(slants: pd.DataFrame, zenith_dry_m: np.ndarray) -> pd.Series:
    mapping, _ = niell(slants["elevation_deg"], slants["latitude"], slants["height_m"], as_times(slants["time"]))
    return slants["std_m"] - mapping * zenith_dry_m
