"""The time that each further file adds to a solve, in the formats that come by station. The data is simulated.

usage: python -m bench.small_files [FILES...]

The whole command is timed on so many files, one for each station and day, and divided by their number. It solves one
epoch, so nearly all of its time is in finding and reading the files. Its start-up is taken off.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gnss_tomo_gpu.physics.geodesy import ecef_from_geodetic

STATIONS = 100
FIRST_DAY = pd.Timestamp("2021-01-01")
HOURS = range(24)
GPS_ORIGIN, J2000 = pd.Timestamp("1980-01-06"), pd.Timestamp("2000-01-01T12:00")


class Station(NamedTuple):
    name: str
    latitude: float
    longitude: float
    height_m: float
    xyz_m: np.ndarray


def network():
    places = np.random.default_rng(0).uniform([46, 16, 100], [49, 22, 300], (STATIONS, 3))
    return [Station(f"S{number:03}", *place, ecef_from_geodetic(*place)) for number, place in enumerate(places)]


def wet_mm(station, hour):
    return 100 + station.longitude + hour / 3


def table(station, day):
    place = f"{station.latitude:.5f},{station.longitude:.5f},{station.height_m:.1f}"
    rows = [f"{station.name},{day:%F}T{h:02}:00:00Z,{wet_mm(station, h) / 1e3:.4f},0.002,{place}" for h in HOURS]
    return ["station,time,zwd_m,ztd_sigma_m,latitude,longitude,height_m", *rows]


def sinex_tro(station, day):
    date = f"{day:%y:%j}"
    return [
        f"%=TRO 0.01 ABC {date}:00000 ABC {date}:00000 {date}:86100 P {station.name}",
        "+TROP/STA_COORDINATES",
        " {}  A    1 P {:.3f} {:.3f} {:.3f} IGS20  ABC".format(station.name, *station.xyz_m),
        "-TROP/STA_COORDINATES",
        "+TROP/SOLUTION",
        "*SITE ____EPOCH___ TROTOT STDDEV TROWET TGNTOT STDDEV TGETOT STDDEV",
        *(
            f" {station.name} {date}:{3600 * h:05} {2260 + wet_mm(station, h):.1f} 2.0 {wet_mm(station, h):.1f}"
            " 0.10 0.20 -0.10 0.20"
            for h in HOURS
        ),
        "-TROP/SOLUTION",
        "%=ENDTRO",
    ]


def pride_header(title, station):
    return [f"{title:60}COMMENT", f"{station.name:60}STATION", f"{'':60}END OF HEADER"]


def pride_ztd(station, day):
    rows = [f" {day:%Y %m %d} {h:2} 0 0.000 2.260000 0.100000 {wet_mm(station, h) / 1e3 - 0.1:.6f}" for h in HOURS]
    return [*pride_header("Zenith Tropospheric Delay", station), *rows]


def pride_htg(station, day):
    rows = [f" {day:%Y %m %d} {h:2} 0 0.000 {day:%Y %m %d} {h + 12:2} 0 0.000 0.0 0.0001 0.0 0.0002" for h in (0, 12)]
    return [*pride_header("Horizontal Troposphere Gradients", station), *rows]


def pride_pos(station, day):
    julian_day = day.to_julian_date() - 2400000
    return [" {} {:.4f} {:.4f} {:.4f} {:.4f} 0.1E-04".format(station.name, julian_day, *station.xyz_m)]


def rtklib(station, day):
    lines = []
    for hour in HOURS:
        time_text = "{:.0f},{:.3f}".format(*divmod((day - GPS_ORIGIN).total_seconds() + 3600 * hour, 604_800))
        lines += [
            "$POS,{},6,{:.4f},{:.4f},{:.4f},0.01,0.01,0.01".format(time_text, *station.xyz_m),
            f"$TROP,{time_text},6,1,{2.26 + wet_mm(station, hour) / 1e3:.4f},0.0020",
            f"$TRPG,{time_text},6,1,0.00100,0.00100,0.00100,0.00100",
        ]
    return lines


def gipsyx(station, day):
    start, name = int((day - J2000).total_seconds()), f".Station.{station.name}"
    lines = [
        f"{start} 0 {value:.4f} 1e-3 {name}.State.Pos.{axis}" for axis, value in zip("XYZ", station.xyz_m, strict=True)
    ]
    lines.append(f"{start} 2.26 2.26 0 {name}.Trop.DryZ")
    return lines + [f"{start + 3600 * h} 0.1 {wet_mm(station, h) / 1e3:.4f} 2e-3 {name}.Trop.WetZ" for h in HOURS]


def metutil(station, day):
    rows = [f" {day:%Y %j} {h:2} 0 0. {2260 + wet_mm(station, h):.2f} {wet_mm(station, h):.2f} 2.00" for h in HOURS]
    return [f"* Estimated atmospheric values for {station.name}", "* Yr Doy Hr Mn Sec Total Zen Wet Zen Sig Zen", *rows]


def cost716(station, day):
    place = f"{station.latitude:12.6f}{station.longitude:12.6f}{station.height_m:12.3f}"
    lines = ["COST-716 V2.2a", station.name, "receiver", place, f"{day:%d-%b-%Y} 00:00:00", "ABC", "60", "0", "24"]
    for hour in HOURS:
        values = 2260 + wet_mm(station, hour), 2, wet_mm(station, hour), -9.9, -9.9, -9.9, -9.9, 999.99, 999.99
        lines += [f" {hour:2}  0  0 FFFFFFFF" + "".join(f"{value:7.6g}" for value in values), "   0"]
    return [*lines, "-" * 100]


def rinex_met(station, day):
    header = {
        "RINEX VERSION / TYPE": "     3.05           METEOROLOGICAL DATA",
        "MARKER NAME": station.name,
        "# / TYPES OF OBSERV": "     3    PR    TD    HR",
        "END OF HEADER": "",
    }
    rows = [f" {day:%Y %m %d} {hour:2}  0  0  990.0   10.0   70.0" for hour in HOURS]
    return [*(f"{text:60}{label}" for label, text in header.items()), *rows]


FORMATS = {
    "table": [table],
    "SINEX_TRO": [sinex_tro],
    "PRIDE": [pride_ztd, pride_htg, pride_pos],
    "RTKLIB": [rtklib],
    "GipsyX": [gipsyx],
    "metutil": [metutil],
    "COST-716": [cost716],
    "RINEX met": [rinex_met],
}


def write(folder, writers, count):
    """Returns how many files there are, which is a whole number of days."""
    days = pd.date_range(FIRST_DAY, periods=max(count // (STATIONS * len(writers)), 1))
    for day in days:
        (folder / f"{day:%F}").mkdir(parents=True)
        for station in network():
            for writer in writers:
                path = folder / f"{day:%F}" / f"{station.name}.{writer.__name__}"
                path.write_text("\n".join(writer(station, day)) + "\n")
    return len(days) * STATIONS * len(writers)


def seconds_to_solve(folder, name, out):
    inputs = ["--tropo", folder / "files"]
    if name == "RINEX met":
        inputs = ["--tropo", folder / "delays", "--met", folder / "files"]
    epoch = f"{FIRST_DAY:%F}T12:00"
    flags = "--stations", folder / "stations.csv", "--start", epoch, "--end", epoch, "--step", "1h"
    start = time.perf_counter()
    command = sys.executable, "-m", "gnss_tomo_gpu", "solve", *inputs, *flags, "--out", folder / out
    subprocess.run(command, check=True, capture_output=True, env=os.environ | {"PYTHONWARNINGS": "ignore"})
    return time.perf_counter() - start


def timed(name, count):
    """The number of files, and the seconds into one file and into a folder."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        stations = pd.DataFrame([station[:4] for station in network()])
        stations.to_csv(folder / "stations.csv", header=["station", *Station._fields[1:4]], index=False)
        write(folder / "delays", [table], STATIONS)
        count = write(folder / "files", FORMATS[name], count)
        return np.array([count, *(seconds_to_solve(folder, name, out) for out in ("field.nc", "days"))])


def main(*counts):
    counts = [int(count) for count in counts] or [3_000, 30_000]
    titles = [f"{count:,} files{out}" for count in counts for out in ("", ", into a folder")]
    print("| ms a file | " + " | ".join(titles) + " |\n" + "|---" * (1 + len(titles)) + "|")
    timed("table", 1)  # loads the kernels
    for name in FORMATS:
        least = timed(name, 1)
        extras = [timed(name, count) - least for count in counts]
        cells = [f"{1e3 * seconds / files:.1f}" for files, *times in extras for seconds in times]
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
