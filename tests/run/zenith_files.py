"""A made-up network's zenith delays and orbits, as files."""

from functools import cache

import numpy as np
import pandas as pd

from gnss_tomo_gpu.physics.nominal_sky import nominal_orbits
from gnss_tomo_gpu.physics.zenith import saastamoinen, standard_pressure
from tests.run.archive import MIDNIGHT
from tests.scenarios import HOUR

COARSE = {"geoid": 44, "spacing_km": 100, "resolution_km": 50, "heights": "0,1500,4000,9000", "rounding": False}


def stations():
    rng = np.random.default_rng(0)
    latitude, longitude = np.mgrid[46:48:4j, 17:21:4j].reshape(2, -1) + rng.uniform(-0.1, 0.1, (2, 16))
    names = [f"S{number:03}" for number in range(16)]
    return pd.DataFrame(
        {"station": names, "latitude": latitude, "longitude": longitude, "height_m": rng.uniform(100, 300, 16)}
    )


def delays(hours=range(24)):
    """The vapour slopes in a direction that turns through the day, and the gradients follow it."""
    table = stations().merge(pd.DataFrame({"time": MIDNIGHT + HOUR * np.array(hours)}), how="cross")
    angle = (table["time"] - MIDNIGHT) / (4 * HOUR)
    north_slope, east_slope = 1e-7 * np.cos(angle), 1e-7 * np.sin(angle)
    north_m, east_m = 111e3 * (table["latitude"] - 47), 76e3 * (table["longitude"] - 19)
    table["zwd_m"] = 0.12 * np.exp(-table["height_m"] / 2000) + north_slope * north_m + east_slope * east_m
    table["ztd_m"] = table["zwd_m"] + saastamoinen(standard_pressure(table["height_m"]), 47, table["height_m"])
    return table.assign(gradient_north_m=2500 * north_slope, gradient_east_m=2500 * east_slope)


@cache
def sp3_text(first=MIDNIGHT - 3 * HOUR, hours=30):
    times = first + np.timedelta64(30, "m") * np.arange(2 * hours)
    names, positions_m = nominal_orbits(times)
    lines = [f"#dP2024  5 20  9  0  0.00000000 {len(times):7d} ORBIT IGS20 FIT TEST", "## 2315", "%c M  cc GPS"]
    for time, positions in zip(pd.DatetimeIndex(times), positions_m / 1000, strict=True):
        lines.append(f"*  {time:%Y %m %d %H %M}  0.00000000")
        lines += [
            f"P{name}{x:14.6f}{y:14.6f}{z:14.6f}{0:14.6f}" for name, (x, y, z) in zip(names, positions, strict=True)
        ]
    return "\n".join([*lines, "EOF\n"])


def vmf_text(time):
    lines = [
        "! Data_types:         VMF1 (lat lon ah aw zhd zwd)",
        f"! Epoch:              {pd.Timestamp(time):%Y %m %d %H} 00  0.0",
        "! Scale_factor:       1.e+00",
        "! Range/resolution:   40 50 10 30 10 10",
    ]
    nodes = [f"{latitude} {longitude} 0.0012 0.00058 2.28 0.11" for latitude in (40, 50) for longitude in (10, 20, 30)]
    return "\n".join([*lines, *nodes, ""])


def write(folder, table=None):
    """The arguments of Inputs, for a file of delays an hour and one of orbits."""
    for kind in ("tropo", "orbits"):
        (folder / kind).mkdir(parents=True, exist_ok=True)
    for time, rows in (delays() if table is None else table).groupby("time"):
        rows.to_csv(folder / f"tropo/{time:%d-%H}.csv", index=False)
    (folder / "orbits/day.sp3").write_text(sp3_text())
    return {"tropo": folder / "tropo", "orbits": folder / "orbits"}
