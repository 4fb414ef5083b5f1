"""Made-up weather models."""

import numpy as np
import pytest
import xarray as xr

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.physics.refractivity import mixed_saturation_vapour_pressure
from tests.scenarios import HOUR, NOON, write_era5


def cooling_era5(tmp_path):
    data = xr.load_dataset(write_era5(tmp_path / "era5.nc", NOON + HOUR * np.arange(3)))
    return data.assign(t=data["t"] - 0.06 * (1000 - data["level"]), q=data["q"] * (data["level"] / 1000) ** 2 / 2)


def read(data, tmp_path, **options):
    data.to_netcdf(tmp_path / "model.nc")
    return gt.read_model(tmp_path / "model.nc", **options)


def relative_humidity(data, saturation):
    return 100 * data["q"] * data["level"] / (0.622 + 0.378 * data["q"]) / saturation(data["t"].data)


def write_grib(path, data, began=NOON, saturation=mixed_saturation_vapour_pressure, **keys):
    """As NCEP's forecasts are: gh and r, one more level of temperature, and a field at the surface."""
    eccodes = pytest.importorskip("eccodes")
    fields = {"gh": data["z"] / 9.80665, "t": data["t"], "r": relative_humidity(data, saturation)}
    messages = [
        (name, "isobaricInhPa", level, field.sel(level=level))
        for name, field in fields.items()
        for level in data["level"].data
    ]
    messages += [("t", "isobaricInhPa", 975, fields["t"].isel(level=0)), ("t", "surface", 0, fields["t"].isel(level=0))]
    grid = {"Ni": 5, "Nj": 4, "iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1}
    for end, (latitude, longitude) in {"First": (24, 112), "Last": (21, 116)}.items():
        grid |= {f"latitudeOf{end}GridPointInDegrees": latitude, f"longitudeOf{end}GridPointInDegrees": longitude}
    start = {"centre": 7, "dataDate": 20240520, "dataTime": 100 * int(12 + (began - NOON) / HOUR), "bitsPerValue": 24}
    with path.open("ab") as file:
        for name, kind, level, field in messages:
            for time in data["time"].data:
                message = eccodes.codes_grib_new_from_samples("regular_ll_pl_grib2")
                place = {
                    "typeOfLevel": kind,
                    "level": int(level),
                    "shortName": name,
                    "step": int((time - began) / HOUR),
                }
                for key, value in (grid | start | keys | place).items():
                    eccodes.codes_set(message, key, value)
                eccodes.codes_set_values(message, field.sel(time=time).data.ravel())
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)
    return path
