"""The positions of the stations in a SINEX_TRO file."""

import re

import numpy as np

from gnss_tomo_gpu.io.bad_rows import BadRows, counting_bad_rows
from gnss_tomo_gpu.io.formats.sinex_blocks import Sinex
from gnss_tomo_gpu.io.formats.words import Line
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.tables.schema import Origin, conform_rows
from gnss_tomo_gpu.io.tables.station_table import GEODETIC
from gnss_tomo_gpu.physics.geodesy import geodetic_from_ecef

_COORDINATE_BLOCKS = "TROP/STA_COORDINATES", "TROP/COORDINATES", "SITE/COORDINATES"
_REAL = r"([-+]?\d+\.\d*)"
_XYZ = re.compile(rf"\s{_REAL}\s+{_REAL}\s+{_REAL}(?:\s|$)")
_PLACEHOLDER = re.compile(r"(\s+[xX]+\.[xX]+){3}")
_ANGLE = rf"(-?\d+)\s+(-?\d+)\s+{_REAL}"
_SEXAGESIMAL = re.compile(rf"\s{_ANGLE}\s+{_ANGLE}\s+{_REAL}\s*$")
_DECIMAL = re.compile(rf"\s(-?\d+\.\d{{3,}})\s+(-?\d+\.\d{{3,}})\s+{_REAL}(?:\s+{_REAL})?\s*$")
_ANTENNA_HEIGHT = re.compile(rf"\sUNE\s+{_REAL}")

_Places = dict[str, tuple[int, float, float, float]]  # line number, latitude, longitude and height


def positions(sinex: Sinex) -> Rows:
    """`station, latitude, longitude` and ellipsoidal `height_m`. Earth-centred coordinates beat those of SITE/ID."""
    lines = [line for block in _COORDINATE_BLOCKS for line in sinex.lines(block)]
    with counting_bad_rows(sinex.file, len(lines) + len(sinex.lines("SITE/ID"))) as bad_rows:
        places = _approximate(sinex) | _earth_centred(sinex, lines, bad_rows)
        numbers, latitude, longitude, height_m = np.array(list(places.values()), float).reshape(-1, 4).T
        names = np.array([_site(name, sinex) for name in places], object)
        table = Rows(
            numbers.astype(np.int64),
            {"station": names, "latitude": latitude, "longitude": longitude, "height_m": height_m},
        )
        table = conform_rows(table, GEODETIC, Origin("station", sinex.file, bad_rows))
        return table.assign(station=np.asarray(table["station"]))


def _site(word: str, sinex: Sinex) -> str:
    """goGPS joins the point code to the name, which the solution then has without it."""
    if len(word) != 5:
        return word
    solved = {text.split()[0] for _, text in sinex.lines("TROP/SOLUTION")}
    return word[:4] if word not in solved and word[:4] in solved else word


def _approximate(sinex: Sinex) -> _Places:
    places = {}
    for number, text in sinex.lines("SITE/ID"):
        if match := _SEXAGESIMAL.search(text):
            longitude, latitude, height_m = _degrees(match.groups()[:3]), _degrees(match.groups()[3:6]), float(match[7])
        elif match := _DECIMAL.search(text):
            longitude, latitude, height_m = map(float, match.groups()[:3])  # a fourth number is above sea level
        else:
            continue  # the position is optional here, and stations that have none are counted where it is needed
        if latitude or longitude:
            places[text.split()[0]] = number, latitude, longitude, height_m
    return places


def _degrees(parts: tuple[str, ...]) -> float:
    """The sign is read from the text, as -0 30 0.0 is south of the equator."""
    size = sum(abs(float(part)) / 60**place for place, part in enumerate(parts))
    return -size if any(part.startswith("-") for part in parts) else size


def _earth_centred(sinex: Sinex, lines: list[Line], bad_rows: BadRows) -> _Places:
    eccentricities = ((text.split()[0], _ANTENNA_HEIGHT.search(text)) for _, text in sinex.lines("SITE/ECCENTRICITY"))
    above_marker_m = {name: float(match[1]) for name, match in eccentricities if match}
    places = {}
    for number, text in lines:
        if not (match := _XYZ.search(text)):
            if not _PLACEHOLDER.search(text):
                bad_rows.add([number], "expected a station's X, Y and Z in metres")
            continue
        name, xyz_m = text.split()[0], np.array(match.groups(), dtype=float)
        if xyz_m.any():
            latitude, longitude, height_m = map(float, geodetic_from_ecef(xyz_m))
            places[name] = number, latitude, longitude, height_m + above_marker_m.get(name, 0.0)
    return places
