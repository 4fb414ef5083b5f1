"""Small files of each format, with invented values."""

import numpy as np
import pandas as pd

from tests.physics.sky import SATELLITES, minutes, true_positions

SLANTS = """\
time,station,satellite,latitude,longitude,height_m,azimuth_deg,elevation_deg,swd_m,sigma_m
2024-02-03T12:00:00Z,0012,G01,-33.125,-70.5,1250.5,10.5,30.25,0.2125,0.002
2024-02-03T12:00:00Z,NA,E11,-33.25,-70.75,480,350,75,0.125,0.001
2024-02-13T00:30:00Z,NA,G01,-33.25,-70.75,480,181.125,12.5,0.55,0.005
"""
SOUNDINGS = """\
station,time,latitude,longitude,height_m,pressure_hPa,temperature_K,dewpoint_K
03005,2024-02-03T11:00:00Z,60.125,-1.25,80,1005,279.5,277.25
03005,2024-02-03T11:00:00Z,60.125,-1.25,1450,850,270.5,265
03005,2024-02-03T11:00:00Z,60.125,-1.25,5500,,245.25,230.5
"""
RESIDUALS = """\
time,station,satellite,residual_m
2024-02-03T12:00:00Z,AAAA,G02,-0.004
2024-02-03T12:00:00Z,AAAA,G01,0.003
"""


def trp(hours=(0, 1), wet_m=0.1, created="04-FEB-24 02:00", model=-17, gradient_model=4, span_hours=0):
    epoch = "YYYY MM DD HH MM SS"
    columns = "MOD_U   CORR_U  SIGMA_U TOTAL_U  CORR_N  SIGMA_N  CORR_E  SIGMA_E"
    lines = [
        f"{'Invented estimates':65}{created}",
        "-" * 133,
        f" A PRIORI MODEL: {model:4d}   MAPPING FUNCTION:    8   GRADIENT MODEL: {gradient_model:4d}",
        "",
        f" STATION NAME     FLG   {epoch}   {epoch}   {columns}",
        "",
    ]
    for station in ("EQTR 12345M001", "POLE"):
        for hour in hours:
            end = f"2024 02 04 {hour + span_hours:02d} 00 00" if span_hours else ""
            values = f"2.3000 {wet_m:8.5f} 0.00100 {2.3 + wet_m:7.5f} -0.00040 0.00005  0.00070 0.00006"
            lines.append(f" {station:16}  A    2024 02 04 {hour:02d} 00 00   {end:19}   {values}")
    return "\n".join(lines) + "\n"


def crd(equator_height_m=100.0, created="04-FEB-24 02:00"):
    stations = {"EQTR 12345M001": (0, -6378137 - equator_height_m, 0), "POLE": (0, 0, -6359552.31425)}
    lines = [f"{'Invented network':65}{created}", "-" * 80, "LOCAL GEODETIC DATUM: IGS20", ""]
    lines += ["NUM  STATION NAME           X (M)          Y (M)          Z (M)     FLAG", ""]
    lines += [f"  1  {name:16}{x:15.5f}{y:15.5f}{z:15.5f}    A" for name, (x, y, z) in stations.items()]
    return "\n".join(lines) + "\n"


def sp3(epochs_min=(0, 15), predicted_from_min=np.inf, shift_m=0.0, system="GPS"):
    lines = [
        f"#cP2024  2  4  0  0  0.00000000 {len(epochs_min):7d} ORBIT IGS20 FIT TEST",
        "## 2300",
        f"%c M  cc {system}",
    ]
    times = minutes(epochs_min)
    for minute, time, positions_m in zip(epochs_min, times, true_positions(times) + shift_m, strict=True):
        lines.append(f"*  {pd.Timestamp(time):%Y %m %d %H %M %S}.00000000")
        flag = f"{'P':>20}" if minute >= predicted_from_min else ""
        for name, (x, y, z) in zip(SATELLITES, positions_m / 1000, strict=True):
            lines.append(f"P{name}{x:14.6f}{y:14.6f}{z:14.6f}{0:14.6f}{flag}")
    return "\n".join([*lines, "EOF\n"])


def vmf(hour=6):
    lines = [
        "! Data_types:         VMF1 (lat lon ah aw zhd zwd)",
        f"! Epoch:              2024 02 04 {hour:02d} 00  0.0",
        "! Scale_factor:       1.e+00",
        "! Range/resolution:   -90 90 0 360 90 120",
    ]
    for latitude in (90, 0, -90):
        for longitude in (0, 120, 240):
            delays = f"{2.2 + latitude / 1000:.4f}  {longitude / 1000:.4f}"
            lines.append(f"{latitude:5.1f} {longitude:5.1f} 0.00120000  0.00055000  {delays}")
    return "\n".join(lines) + "\n"
