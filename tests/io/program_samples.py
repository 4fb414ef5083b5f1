"""Made-up files in the layouts of the PPP programs, and a simulated network in PRIDE's."""

from functools import cache

import numpy as np
import pandas as pd

from gnss_tomo_gpu.physics.geodesy import ecef_from_geodetic
from gnss_tomo_gpu.physics.time import gps_from_utc
from gnss_tomo_gpu.physics.zenith import saastamoinen, standard_pressure
from gnss_tomo_gpu.simulation.networks import hong_kong_stations
from gnss_tomo_gpu.simulation.slants import simulate_slants
from tests.scenarios import NOON, mapping, plume

PLACE = 22.3, 114.2, 100.0
XYZ = ecef_from_geodetic(*PLACE)
CLOCKS = [(2024, 5, 20, 12, 0, 18.0), (2024, 5, 20, 12, 0, 48.0), (2024, 5, 20, 12, 59, 60.0)]  # GPS time
SIGHTS = [("G05", 0.004, 30.0, -120.0), ("E11", -0.002, 62.5, 45.0), ("C20", 0.011, 15.25, 179.5)]
LISTED = [f"G{number:02}" for number in range(1, 33)] + [f"R{number:02}" for number in range(1, 68)] + ["E11", "C20"]


def header(*entries):
    return "".join(f"{text:60}{label}\n" for text, label in (*entries, ("", "END OF HEADER")))


def header_3(station, *fields):
    ends = [(f"2024  5 20 {time}  0.00", f"OBS {end} EPOCH") for end, time in (("FIRST", " 0  0"), ("LAST", "23 59"))]
    antenna = f"{0:14.4f}{0:14.4f}{0.25:14.4f}", "SITE ANTENNA E/N/H (meter)"
    return (
        header((station, "STATION"), *ends, antenna, *((field, "X COORDINATE (meter)") for field in fields))
        + "* titles\n"
    )


def clock_text(clock, version):
    widths = (5, 3, 3, 3, 3) if version == 2 else (6,) * 5
    return "".join(f"{part:{width}d}" for part, width in zip(clock, widths, strict=False)) + f"{clock[5]:10.6f}"


def pride_ztd(version=3, station="roof", rows=tuple((clock, 2.28, 0.2, 0.05) for clock in CLOCKS)):
    top = header(("Zenith Tropospheric Delay", "COMMENT")) if version == 2 else header_3(station, "ZDD", "ZWDini")
    name = station if version == 2 else ""
    return top + "".join(f"{name}{clock_text(clock, version)}{a:11.6f}{b:11.6f}{c:11.6f}\n" for clock, a, b, c in rows)


def pride_htg(version=3, station="roof", rows=((CLOCKS[0], CLOCKS[2], 0.001, -0.002),) * 3):
    top = header(("Horizontal Troposphere Gradients", "COMMENT")) if version == 2 else header_3(station, "HTGCini")
    name = station if version == 2 else ""
    return top + "".join(
        f"{name}{clock_text(first, version)}{clock_text(last, version)}"
        f"{0.0003:11.6f}{north - 0.0003:11.6f}{0:11.6f}{east:11.6f}\n"
        for first, last, north, east in rows
    )


def pride_res(version=3, station="roof", epochs=tuple((clock, SIGHTS) for clock in CLOCKS[:2])):
    """Each epoch also has a deleted row."""
    listed = [(" ".join(LISTED[first : first + 15]), "SATELLITE LIST") for first in range(0, len(LISTED), 15)]
    lines = [header(("Residuals", "COMMENT"), (station, "STATION LIST" if version == 2 else "STATION"), *listed)]
    for clock, sights in epochs[:: -1 if version == 2 else 1]:
        lines.append("TIM{:5d}{:3d}{:3d}{:3d}{:3d}{:11.7f}  60450      0.00\n".format(*clock))
        for satellite, residual_m, elevation, azimuth in [*sights, ("G09", 0, 0, 0)]:
            name, digits = (f"  1{LISTED.index(satellite) + 1:3d}", 3) if version == 2 else (satellite, 4)
            weight = "0.13888889D+05" if elevation else "0.00000000D+00"
            numbers = f"{residual_m:10.{digits}f}{0.5 * bool(elevation):10.{digits}f}  {weight}  {weight}  0"
            lines.append(f"{name}{numbers}{elevation:8.3f}{azimuth:9.3f}{' L1C L2W C1C C2W' * (version > 2)}\n")
    return "".join([*lines, "CST   0.001000000000000  0.10000000D+07    60450      0.00 G05 G09\n" * (version > 2)])


def pride_pos(version=3, station="roof", xyz=XYZ):
    if version == 2:
        first = "".join(f"{value - 0.5:15.4f}" for value in xyz)
        return f"%%% Position Correction : XYZ 60450.5000\n\n{station}{first}\nCORR{f'{0.5:15.4f}' * 3}\nNOBS 90\n"
    row = f" {station}  60450.5000" + "".join(f"{value:16.5f}" for value in xyz) + f"{1e-8:25.14E}" * 7 + "   900\n"
    return header_3(station, "X") + row


def pride_kin(version=3, step_m=0.01):
    """Its first epoch is poor, and far out."""
    top = header((f"{'Kinematic Trajectory':30}roof", "COMMENT")) if version == 2 else header_3("roof", "Sod")
    rows = [(" *", XYZ + 900), *(("  ", XYZ + step * step_m) for step in (-1, 0, 1))]
    return top + "".join(
        f"60450{43200 + 30 * n:10.2f}{star}{x:14.4f}{y:14.4f}{z:14.4f}\n" for n, (star, (x, y, z)) in enumerate(rows)
    )


def rtklib(total_m=2.5, status=6, valid=1):
    """The first epoch has only a single-point solution. The last satellite is never valid."""
    lines = []
    for number, state in enumerate([5, status, status, status]):
        time = f"2315,{129588 + 30 * number:.3f}"
        lines += [
            "$POS,{},{},{:.4f},{:.4f},{:.4f},0.01,0.01,0.01".format(time, state, *XYZ),
            f"$CLK,{time},{state},1,5.0",
        ]
        if total_m:
            lines += [f"$TROP,{time},{state},1,{total_m:.4f},0.0030", f"$TRPG,{time},{state},1,0.00400,-0.00800,0,0"]
        for satellite, residual_m, elevation, azimuth in SIGHTS:
            start = f"$SAT,{time},{satellite},{{}},{azimuth % 360:.1f},{elevation:.1f}"
            lines += [
                f"{start.format(1)},0.5,{residual_m:.4f},{valid},45,1,0,9,0,0,0",
                f"{start.format(2)},0.5,0.0900,1,45",
            ]
        lines.append(f"$SAT,{time},G09,1,10.0,20.0,0.0000,0.0000,0,30,0,0,0,0,0,0")
    return "\n".join(line for line in lines if valid or ",0.0900," not in line) + "\n"


def gipsyx_tdp(wet_m=0.25):
    lines = ["769478418 0 1 -1 Source.ID,host,rtgx", "769478418 2.28 2.28 0 .Station.ROOF.Trop.DryZ"]
    lines += [
        f"769478418 0 {value:.15e} 1e-3 .Station.ROOF.State.Pos.{axis}" for axis, value in zip("XYZ", XYZ, strict=True)
    ]
    for second in (769478418, 769478718, 769479018):
        values = {"WetZ": wet_m, "GradNorth": 0.001, "GradEast": -0.002}
        lines += [f"{second} 1.0e-01 {value:.15e} 2.0e-03 .Station.ROOF.Trop.{name}" for name, value in values.items()]
        lines.append(f"{second} 0 1.5e+04 0 .Satellite.GPS63.Clk.Bias")
    return "\n".join(lines) + "\n"


def gipsyx_residuals(residual_m=0.004):
    rows = [("GPS77", "L", residual_m, ""), ("GPS77", "C", 0.6, ""), ("GPS48", "L", 0.3, " DELETED")]
    return "".join(
        f"{second} {{ROOF(1)-{satellite}(1)}} IonoFree{kind}_1W_2W {value} 30.5 240.25 77.9 135.4{mark}\n"
        for second in (769478418, 769478718, 769479018)
        for satellite, kind, value, mark in rows
    )


def sinex():
    """The station has moved: its second solution is the one."""
    lines = ["%=SNX 2.02 TST 24:142:00000 TST 24:141:00000 24:141:86370 P 00008 1 S", "+SITE/ECCENTRICITY"]
    lines += [" ROOF  A    2 P 24:141:00000 24:141:86370 UNE   0.2500   0.0000   0.0000", "-SITE/ECCENTRICITY"]
    lines += ["+SOLUTION/APRIORI", "     1 STAX   ROOF  A    2 24:141:43200 m    1 0.1E+07 .1E-02", "-SOLUTION/APRIORI"]
    lines += [
        "+SOLUTION/ESTIMATE",
        "*INDEX TYPE__ CODE",
        "     1 XPO    ---- --    1 24:141:00000 mas  2 0.1E+03 .7E-02",
    ]
    for solution, xyz in ((1, XYZ + 3), (2, XYZ)):
        for kind, unit, values in (("STA", "m  ", xyz), ("VEL", "m/y", [0.01] * 3)):
            lines += [
                f"     2 {kind}{axis}   ROOF  A    {solution} 24:141:43200 {unit}  1 {value:21.14E} .657855E-03"
                for axis, value in zip("XYZ", values, strict=True)
            ]
    return "\n".join([*lines, "-SOLUTION/ESTIMATE", "%ENDSNX\n"])


def vmf3(hour=12, step_deg=5.0, function="VMF3"):
    """Round the station. The ZHD is the standard one at each node's `orography` height."""
    latitudes, longitudes = 22.5 + step_deg * np.arange(1, -2, -1), 112.5 + step_deg * np.arange(-1, 3)
    lines = [
        f"! Data_types:         {function} (lat lon ah aw zhd zwd)",
        f"! Epoch:              2024 05 20 {hour:02} 00  0.0",
    ]
    limits = f"{latitudes[-1]} {latitudes[0]} {longitudes[0]} {longitudes[-1]} {step_deg} {step_deg}"
    lines += ["! Scale_factor:       1.e+00", f"! Range/resolution:   {limits}"]
    for latitude in latitudes:
        for longitude in longitudes:
            height_m = _node_height_m(latitude, longitude)
            dry_m = saastamoinen(standard_pressure(height_m), latitude, height_m)
            lines.append(f"{latitude:5.1f} {longitude:6.1f}  0.00127000  0.00058000  {dry_m:.4f}  0.2500")
    return "\n".join(lines) + "\n"


def _node_height_m(latitude, longitude):
    return 10 * (latitude + 20) + 1500 * (longitude > 113) * (longitude < 120)


def orography(step_deg=5.0):
    latitude, longitude = np.mgrid[90 - step_deg / 2 : -90 : -step_deg, step_deg / 2 : 360 : step_deg].reshape(2, -1)
    return "\n".join(f"{height_m:8.2f}" for height_m in np.maximum(_node_height_m(latitude, longitude), 0))


@cache
def network_slants():
    return simulate_slants(hong_kong_stations()[::2], NOON + np.timedelta64(150, "s") * np.arange(-11, 12), plume())


def write_pride_network(folder):
    """As PRIDE would split the `network_slants`: a zenith delay an instant, one pair of gradients, and the rest."""
    day = folder / "2024" / "141"
    day.mkdir(parents=True)
    for station, rays in network_slants().groupby("station", observed=True):
        instants, times = pd.factorize(rays["time"])
        clocks = [(*time.timetuple()[:5], time.second) for time in pd.DatetimeIndex(gps_from_utc(times))]
        azimuth, tilt = np.radians(rays["azimuth_deg"]), 1 / np.tan(np.radians(rays["elevation_deg"]))
        shapes = np.column_stack([np.eye(len(times))[instants], tilt * np.cos(azimuth), tilt * np.sin(azimuth)])
        *wet_m, north_m, east_m = numbers = np.linalg.lstsq(shapes, rays["swd_m"] / mapping(rays))[0]
        rays = rays.assign(swd_m=rays["swd_m"] - mapping(rays) * (shapes @ numbers))
        rays["azimuth_deg"] = (rays["azimuth_deg"] + 180) % 360 - 180
        sights = rays[["satellite", "swd_m", "elevation_deg", "azimuth_deg"]].groupby(instants)
        latitude, longitude, height_m = rays[["latitude", "longitude", "height_m"]].iloc[0]
        dry_m, name = saastamoinen(standard_pressure(height_m), latitude, height_m), station.lower()
        files = {
            "ztd": pride_ztd(
                3, name, [(clock, dry_m, 0.2, wet - 0.2) for clock, wet in zip(clocks, wet_m, strict=True)]
            ),
            "htg": pride_htg(3, name, [(clocks[0], clocks[-1], north_m, east_m)]),
            "res": pride_res(3, name, [(clocks[instant], rows.to_numpy().tolist()) for instant, rows in sights]),
            "pos": pride_pos(3, name, ecef_from_geodetic(latitude, longitude, height_m - 0.25)),
            "amb": header_3(name, "PRN", "IFamb") + " G05 1.5\n",
        }
        for kind, text in files.items():
            (day / f"{kind}_2024141_{name}").write_text(text)
    (day / "neq_2024141").write_bytes(bytes(64))
    return folder
