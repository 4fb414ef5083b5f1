"""Small files of delays, weather and soundings, with invented values."""

import io
import struct
import zipfile

import numpy as np

SINEX = """\
%=TRO 2.00 TST 2024:036:00000 TST 2024:035:00000 2024:035:03600 P MIX
+TROP/DESCRIPTION
 TIME SYSTEM                   G
 TROPO PARAMETER NAMES         TGETOT STDDEV TROTOT STDDEV
 TROPO PARAMETER NAMES         TGNTOT STDDEV PRESS
 TROPO PARAMETER UNITS         1e+03 1e+03 1 1e+03
 TROPO PARAMETER UNITS         1e+03 1e+03 1
 SLANT PARAMETER NAMES         SLTTOT STDDEV SLTDRY SLTWET SLTGRD SATRES SAT SATELE SATAZI
-TROP/DESCRIPTION

+SITE/ID
 EAST00FJI  A 12345M001 P Pier 7 of 9            181.500000 -17.250000    80.000    25.000
 EQTR00ECU  A 12346M001 P                        270.100000   0.100000    90.000    70.000
-SITE/ID
+SITE/COORDINATES
 EQTR00ECU  A    1 P 2024:035:00000 2024:035:03600        0.000 -6378237.000        0.000  IGS20   TST
-SITE/COORDINATES
+SITE/ECCENTRICITY
 EQTR00ECU  A    1 P 2024:035:00000 2024:035:03600 UNE   1.5000   0.0000   0.0000
-SITE/ECCENTRICITY
+TROP/SOLUTION
 EAST00FJI 2024:035:00018  0.70 0.1 2.5500 1.5 -0.40 0.1 1003.25
 ...
 EQTR00ECU 2024:035:03618  -999 0.1 2.4000 2.0  0.30 0.1 -999.000
-TROP/SOLUTION
+SLANT/SOLUTION
 EAST00FJI 2024:035:00018 5105.0 4.0 4600.0 500.0  8.0 -3.0 G07 30.000 123.000
 EQTR00ECU 2024:035:00018 2771.0 2.0 2650.0  -999 -1.0  2.0 E11 60.000 300.500
-SLANT/SOLUTION
%=ENDTRO
"""
OLD_SINEX = """\
%=TRO 0.01 TST 99:366:00000 TST 99:365:00000 99:365:86400 P MIX
+SITE/ID
 QUIT  A 12345M001 P Hill 12                281 30  0.0  -0 15 36.0  2900.5
-SITE/ID
+TROP/DESCRIPTION
 SOLUTION_FIELDS_1             TRODRY TROWET STDDEV TGNTOT TGETOT
-TROP/DESCRIPTION
+TROP/SOLUTION
*SITE ____EPOCH___ TROTOT _SIG TRWET TGEWET TGNWET
 QUIT 99:365:43200 1620.0  3.0  -4.0   0.50  -0.25
 QUIT 99:365:86400 1700.0  2.0  76.0   0.60  -0.35
-TROP/SOLUTION
%=ENDTRO
"""
METUTIL = """\
* Estimated atmospheric values for ROOF. Height estimate:   100.0000 +/- 0.0100 m.
* Yr Doy Hr Mn Sec Total Zen Wet Zen Sig Zen PW Sig PW (mm) Press (hPa) Temp (K) ZHD (mm) Grad NS Sig NS Grad EW Sig EW
 2024 35  0  0 18. 2400.00 120.00 4.00 19.00 0.60 1001.00 280.00 2280.00 -30.00 9.00 15.00 9.00
 2024 35  1  0 18. 2410.00 130.00 4.00 20.50 0.60 1001.00 280.00 2280.00 -20.00 9.00 10.00 9.00
"""
DELAYS = """\
station,time,ztd_m,ztd_sigma_m,latitude,longitude,height_m
ROOF,2024-02-13T00:00:00Z,2.4125,0.002,-17.25,181.5,80.5
ROOF,2024-02-14T01:00:00Z,2.425,,-17.25,181.5,80.5
"""
DOUBLE_DIFFERENCES = """\
time,station,reference_station,satellite,reference_satellite,residual_m
2024-02-13T12:00:00Z,AAAA,BBBB,G01,G02,0.008
"""
WYOMING_CSV = """\
time,longitude,latitude,pressure_hPa,geopotential height_m,temperature_C,dew point temperature_C,wind speed_m/s
2024-02-13 11:05:00,178.4500,-18.1500,1008.0,     , 27.0, 23.0, 2.0
2024-02-13 11:05:10,178.4500,-18.1500,1000.0,   80, 26.5, 22.5, 2.5
2024-02-13 11:10:00,178.4700,-18.1600, 850.0, 1500, 17.0, 14.0,
"""
IGRA = """\
#XXM00012345 2024 02 04 00 2315    5 ncdc-gts ncdc-gts -181500 -1784500
21     0 100000B  100B  200B-9999    50    20    51
20 -9999  90000 -9999   150A  500 -9999 -9999 -9999
10 -9999  81000  1900B -105B-8888    20 -9999 -9999
30 -9999  -9999  2500 -9999 -9999 -9999    90   100
10 -9999  50000  5800B-8888 -9999 -9999 -9999 -9999
#XXM00012345 2024 02 04 12 9999    1 ncdc-gts ncdc-gts -181500 -1784500
21     0 100100B  100   250B-9999   100    20    51
"""


def cost(sites=(("ROOF", -17.25, 181.5, 80.0),), samples=((23, 45, 2400.0), (0, 0, 2410.0), (0, 15, -9.9)), slants=0):
    lines = []
    for name, latitude, longitude, height_m in sites:
        lines += ["-" * 100, "COST-716 V2.2a           E-GVAP                   TEST", f"{name} XXXXXXXXX", ""]
        lines += [f"{latitude:12.6f}{longitude:12.6f}{height_m:12.3f}{height_m - 55:12.3f}{0:12.3f}"]
        lines += ["03-FEB-2024 23:45:00     04-FEB-2024 01:00:00", "TST1", "   15   60  360", "00000075"]
        lines.append(f"{len(samples):4d}")
        for hour, minute, total_mm in samples:
            rest = "   -9.9   -9.9 1003.0   -9.9   -9.9  -0.40   0.70" if minute else "   -9.9" * 5 + " 999.99" * 2
            lines.append(f"{hour:3d}{minute:3d}  0 FFFFFFFF{total_mm:7.1f}    1.5{rest}  -9.99  -9.99 -99.999")
            lines += [f"{slants:4d}", *["G001 4800.0    3.0  120.0   30.0"] * slants]
    return "\n".join([*lines, "-" * 100, ""])


def rinex_met(version=3.05, types=("HR", "PR", "TD"), name="ROOF00FJI", height_m=60.0):
    header = [(f"{version:9.2f}{'':11}METEOROLOGICAL DATA", "RINEX VERSION / TYPE"), (name, "MARKER NAME")]
    for first in range(0, len(types), 9):
        listed = "".join(f"{code:>6}" for code in types[first : first + 9])
        header.append((f"{'' if first else len(types):>6}{listed}", "# / TYPES OF OBSERV"))
    header += [(f"{0:14.4f}" * 3 + f"{height_m:14.4f} PR", "SENSOR POS XYZ/H"), ("", "END OF HEADER")]
    lines = [f"{text:60}{label}" for text, label in header]
    for hour, values in enumerate([{"PR": 1000.0, "TD": 20.0, "HR": 55.5}, {"PR": 1002.0, "TD": 21.0, "HR": -999.9}]):
        cells = [f"{values.get(code, 1.0):7.1f}" for code in types]
        lines.append(f" {24 if version < 3 else 2024}  2  4 {hour:2d}  0 18" + "".join(cells[:8]))
        lines += ["    " + "".join(cells[first : first + 10]) for first in range(8, len(cells), 10)]
    return "\n".join(lines) + "\n"


def wyoming(hour=0, latitude="-18.15"):
    levels = [(1000.0, -5, "", ""), (990.0, 85, 26.5, 22.5), (850.0, 1500, 17.0, -4.0), (700.0, 3100, 9.0, "")]
    rows = [["PRES", "HGHT", "TEMP", "DWPT", "RELH"], ["hPa", "m", "C", "C", "%"], *((*level, 50) for level in levels)]
    lines = ["".join(f"{cell:>7}" for cell in row) for row in rows]
    lines.insert(2, "-" * 35)
    return "\n".join(
        [
            f"<H2>01234 TST Test Isle Observations at {hour:02d}Z 04 Feb 2024</H2>\n<PRE>",
            *lines,
            f"</PRE><H3>Station information</H3><PRE>\n Station latitude: {latitude}\n Station longitude: 178.45",
            "</PRE>\n",
        ]
    )


def gtx(heights_m, south=-20.0, west=178.0, step=2.0):
    heights_m = np.asarray(heights_m, ">f4")
    return struct.pack(">4d2i", south, west, step, step, *heights_m.shape) + heights_m.tobytes()


def zipped(content, names=("data",)):
    return zip_of(dict.fromkeys(names, content))


def zip_of(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()
