"""The rays that stations would see."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.physics.geodesy import look_angles


def visible_sky(
    stations: pd.DataFrame, times: np.ndarray, names: np.ndarray, positions_m: np.ndarray, cutoff_deg: float
) -> pd.DataFrame:
    """A slant table without delays: a row for each time, station and satellite above the cut-off."""
    place = {name: stations[name].to_numpy(float) for name in ("latitude", "longitude", "height_m")}
    latitude, longitude, height_m = (values[None, :, None] for values in place.values())
    azimuth_deg, elevation_deg = look_angles(latitude, longitude, height_m, positions_m[:, None])
    visible = time, station, satellite = np.nonzero(elevation_deg >= cutoff_deg)
    return pd.DataFrame(
        {
            "time": times[time],
            "station": stations["station"].to_numpy()[station],
            "satellite": names[satellite],
            **{name: values[station] for name, values in place.items()},
            "azimuth_deg": azimuth_deg[visible],
            "elevation_deg": elevation_deg[visible],
        }
    )
