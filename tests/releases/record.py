"""Record a release: its interface, and what a user would have stored with it.

With that release installed, run ``python -m tests.releases.record FOLDER``, and move FOLDER here. The data is
simulated. One station is far from the rest and one has a wrong height, since what a release made of them is part of
its grid.
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.cli.main import main
from tests.releases.interface import describe
from tests.run import zenith_files
from tests.run.archive import MIDNIGHT
from tests.scenarios import HOUR

METHODS = "optimal", "idw", "hull", "voxel", "voxel-poly"  # one for each way of storing the unknowns
PLACE = 22.35, 114.1, [500.0, 2500.0]
STATIONS = pd.DataFrame(
    [
        ("WEST", 22.30, 113.95, 10.0),
        ("NRTH", 22.50, 114.14, 40.0),
        ("EAST", 22.37, 114.31, 45.0),
        ("SOUT", 22.22, 114.12, 10.0),
        ("MIDL", 22.36, 114.12, 20.0),
        ("HIGH", 22.42, 114.02, 120.0),
        ("AWAY", 22.40, 116.00, 30.0),
    ],
    columns=["station", "latitude", "longitude", "height_m"],
)
SETTINGS = """\
format_version = 1
slants = "slants"
met = "met.csv"
method = "nodes"
geoid = -2
step = "12h"
spacing-km = 60
resolution-km = 50
heights = [0, 1500, 4000, 9000]
"""
ZENITH_SETTINGS = """\
format_version = 1
tropo = "zenith"
prior = "model.nc"
step = "12h"
time-reach = "12h"
spacing-km = 150
resolution-km = 150
heights = [0, 1500, 4000, 9000]
"""


def write_inputs():
    times = pd.date_range("2024-05-20", periods=6, freq="12h")
    slants = pd.concat(gt.simulate(STATIONS, start=t, sampling="1h", cutoff=35, seed=t.day)[0] for t in times)
    slants = slants.reset_index(drop=True)
    slants.loc[slants["station"] == "HIGH", "height_m"] = 2120.0
    for day, rows in slants.groupby(slants["time"].dt.day):
        gt.write_slants(rows, f"{'later' if day == 22 else 'slants'}/day{day}.csv.gz")
    met = {"station": "MIDL", "time": slants["time"].unique(), "temperature_K": 299.0, "relative_humidity_percent": 80}
    pd.DataFrame(met).to_csv("met.csv", index=False)
    Path("settings.toml").write_text(SETTINGS)


def write_zenith_inputs():
    """Zenith delays and a weather model, whose results hold the most variables."""
    for folder, hours in {"zenith": [0, 12], "later": [24]}.items():
        Path(folder).mkdir(exist_ok=True)
        zenith_files.delays(hours).round(6).to_csv(f"{folder}/zenith{hours[0]}.csv.gz", index=False)
    axes = {
        "time": MIDNIGHT + HOUR * np.arange(0, 25, 6),
        "level": [100.0, 200, 300, 400, 500, 600, 700, 850, 925, 1000],
        "latitude": [43.0, 47, 51],
        "longitude": [13.0, 19, 25],
    }
    share = xr.DataArray(np.array(axes["level"]) / 1013.25, dims="level")
    fields = {"z": 9.80665 * 44330 * (1 - share**0.1903), "t": 288.15 * share**0.1903}
    model = xr.Dataset(fields | {"q": 0.008 * share**3}, axes)
    model.broadcast_like(xr.Dataset(coords=axes)).transpose(*axes).to_netcdf("model.nc")
    Path("zenith.toml").write_text(ZENITH_SETTINGS)


def write_results():
    def run(command, *flags, settings="settings.toml"):
        main([command, "--config", settings, *flags], standalone_mode=False)

    samples = {}
    for method in METHODS:
        run("solve", "--method", method, "--end", "2024-05-20T00:00", "--out", f"{method}.nc")
        samples[method] = np.round(gt.sample(gt.open_result(f"{method}.nc"), *PLACE), 5).tolist()
    Path("samples.json").write_text(json.dumps({"place": PLACE, "ppm": samples}))
    run("solve", "--end", "2024-05-21T00:00", "--out", "run")
    run("watch", "--end", "2024-05-20T12:00", "--once", "--out", "watch")
    run("solve", "--out", "zenith-run", settings="zenith.toml")
    for lock in Path().glob("*/.lock"):
        lock.unlink()


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True)
    os.chdir(sys.argv[1])
    sections = (
        f'"{section}": {{\n' + ",\n".join(f"{json.dumps(name)}: {json.dumps(v)}" for name, v in items.items()) + "\n}"
        for section, items in describe().items()
    )
    Path("interface.json").write_text("{" + ",\n".join(sections) + "}\n")
    write_inputs()
    write_zenith_inputs()
    write_results()
