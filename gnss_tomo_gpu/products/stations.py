"""How each station fits a result."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.products.sampling import with_time_axis

# The columns of the table, and the variables that hold them.
COLUMNS = {
    "latitude": "station_latitude",
    "longitude": "station_longitude",
    "height_m": "station_height",
    "residual_m": "station_residual",
    "residual_rms_m": "station_residual_rms",
    "departure_m": "station_departure",
}


def station_residuals(result: xr.Dataset) -> pd.DataFrame:
    """A row for each station that each epoch used, including those that joined after the run began.

    Returns
    -------
    DataFrame
        ``time, station, latitude, longitude`` and ``height_m`` above sea level. Then, as zenith delays: the mean and
        root mean square of observed less modelled, ``residual_m`` and ``residual_rms_m``; and ``departure_m``, from
        what the station's neighbours imply. ``suspect`` is true where it disagrees with the rest.
    """
    if "station_residual" not in result:
        raise InputError("the result has no residuals by station, as format 1 and copies made by CDO have none")
    result = with_time_axis(result)
    times = result["time"].to_numpy()
    epoch, station = np.nonzero(_present(result))
    table = pd.DataFrame({"time": times[epoch], "station": result["station_name"].to_numpy()[station]})
    for column, name in COLUMNS.items():
        values = result[name].to_numpy().astype(float)
        table[column] = values[epoch, station] if values.ndim == 2 else values[station]

    later = [
        {"time": time, "station": name, **values}
        for time, text in zip(times, result["later_stations"].to_numpy(), strict=True)
        for name, values in json.loads(text or "{}").items()
    ]
    if later:
        table = pd.concat([table, pd.DataFrame(later).astype(dict.fromkeys(COLUMNS, float))])
    suspects = result["suspect_stations"].to_series()[table["time"]]
    # The list is not split, as a name may hold a comma too.
    table["suspect"] = [f", {name}, " in f", {names}, " for name, names in zip(table["station"], suspects, strict=True)]
    return table.sort_values(["time", "station"], ignore_index=True)


def station_table(result: xr.Dataset) -> pd.DataFrame:
    """``latitude, longitude, height_m`` and ``doubt`` of every station, indexed by name. Format 1 has none."""
    position = ["latitude", "longitude", "height_m"]
    if "station_name" not in result.variables:
        return pd.DataFrame(columns=position, dtype=float).assign(doubt="")
    listed = pd.DataFrame({column: result[COLUMNS[column]] for column in position}, result["station_name"].to_numpy())
    listed["doubt"] = result["station_doubt"].to_numpy()
    texts = set(np.atleast_1d(result["later_stations"].to_numpy()).tolist()) - {""}
    later = {name: values for text in sorted(texts) for name, values in json.loads(text).items()}
    if not later:
        return listed
    return pd.concat([listed, pd.DataFrame.from_dict(later, "index")[position].assign(doubt="")])


def used_stations(result: xr.Dataset) -> set[str]:
    """Those that any epoch used."""
    listed = result.variables["station_name"].to_numpy()[_present(result).any(axis=0)]
    later = (name for text in result.variables["later_stations"].to_numpy() for name in json.loads(text or "{}"))
    return {*map(str, listed), *later}


def _present(result: xr.Dataset) -> np.ndarray:
    """A mask (times, stations). A station whose rays were all rejected has a departure, but no residual."""
    residuals, departures = (result.variables[name].to_numpy() for name in ("station_residual", "station_departure"))
    return np.isfinite(residuals) | np.isfinite(departures)
