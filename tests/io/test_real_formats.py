"""Files from other people's software, against values taken from their text."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt

NAN = np.nan
SPEC = "tropo/spec_v2_example1_GOP_slants.tro"
GOPE = 49.913706, 14.785625, 592.716
pytestmark = pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.errors.DataWarning")

# The reader, the file, its number of rows, and the first row's time, names and numbers.
FIRST_ROWS = [
    (
        "tropo",
        SPEC,
        5,
        "2013-06-17 17:54:44",
        "GOPE00CZE",
        [2.3343, 2.1668, 0.1674, 0.0053, 99e-5, 14e-5, 951.92, *GOPE],
    ),
    ("slants", SPEC, 5, "2013-06-17 17:54:44", "GOPE00CZE G05", [*GOPE, 39.323, 16, 8.363 - 7.7482, 0.0099]),
    ("residuals", SPEC, 5, "2013-06-17 17:54:44", "GOPE00CZE G05", [0.0011]),
    (
        "tropo",
        "tropo/ABMF*",
        2,
        "2008-09-02",
        "ABMF",
        [2.6628, NAN, 0.3667, 0.0034, 57e-5, -145e-5, NAN, 16.2623, -61.52753],
    ),
    ("tropo", "tropo/bernese52*", 10, "2024-07-14", "ALIC", [2.2683, NAN, NAN, 0.0024, 296e-6, -1446e-6, NAN, NAN]),
    ("tropo", "tropo/ginan*", 10, "2024-07-03 03:18:42", "DARW", [2.44398, NAN, 0.16557, 0.29988, 2e-5, 15e-5]),
    (
        "tropo",
        "tropo/*.cost",
        16,
        "2021-02-01 03:00",
        "AASC",
        [2.2879, NAN, NAN, 0.0021, *[NAN] * 3, 59.6603, 10.7817, 133.61],
    ),
    (
        "tropo",
        "tropo/pwv*",
        49,
        "2017-06-04 23:59:42",
        "TJJD",
        [2.5829, 2.295, 0.2879, 0.0163, -0.0319 / 29.5693, -0.0064 / 29.5693],
    ),
    ("met", "met/POTS*", 288, "2023-09-10 23:59:42", "POTS00DEU", [1005.8, 292.95, 68.6, 132.8177]),
    ("met", "met/abvi*", 74, "2014-12-31 23:59:44", "ABVI", [1018.6, 298.75, 78.9, NAN]),
    ("met", "met/clar*", 57, "2000-01-01 23:59:50", "CLAR", [970.5, 283.85, 71.4, NAN]),
    (
        "soundings",
        "soundings/USM*",
        121,
        "2010-05-31 23:03",
        "USM00070026",
        [71.2889, -156.7833, 12, 1009.8, 273.15, 273.15],
    ),
    (
        "soundings",
        "soundings/*high*.csv",
        132,
        "2010-12-09 11:06",
        "43.56N_116.21W",
        [43.56, -116.21, 874, 919, 273.05, 272.95],
    ),
    ("soundings", "soundings/*high*.html", 28, "2010-12-09 12:00", "72681", [43.56, -116.21, 874, 919, 273.05, 272.95]),
    ("soundings", "soundings/*info.csv", 62, "2011-12-31 23:32", "unknown", [NAN, NAN, 56.131, 1002, 302.15, 297.25]),
    ("soundings", "soundings/*info.html", 69, "2012-01-01", "82244", [NAN, NAN, 56.131, 1002, 302.15, 297.25]),
    (
        "soundings",
        "soundings/wyoming_sounding.csv",
        31,
        "1999-05-03 23:02",
        "35.18N_97.44W",
        [35.18, -97.44, 345, 959, 295.35, 292.15],
    ),
    (
        "soundings",
        "soundings/wyoming_sounding.html",
        31,
        "1999-05-04",
        "72357",
        [35.18, -97.44, 345, 959, 295.35, 292.15],
    ),
]
FIRST_POSITIONS_KM = [
    ("COD*", 118, "2023-02-18 23:59:42", "G01", [20308.731285, 11790.619637, 12427.122166]),
    ("NGA*", 32, "2025-07-03 23:59:42", "G01", [-17272.048721, -5232.888934, 19492.703813]),
    ("gbm*", 71, "2015-05-04 23:59:44", "C01", [-32323.399959, 27093.052654, -172.802215]),
    ("igs*", 32, "2017-02-13 23:59:42", "G01", [9950.635414, -20205.485937, -13973.830231]),
    ("sio*", 17, "1992-06-15 08:37:22", "G02", [-9453.958236, 21829.668884, 11346.840538]),
]


@pytest.mark.parametrize(("kind", "name", "rows", "time", "names", "values"), FIRST_ROWS)
def test_first_rows(shared_data, kind, name, rows, time, names, values):
    table = getattr(gt, f"read_{kind}")(shared_data / "formats" / name)
    assert len(table) == rows
    assert table["time"][0] == pd.Timestamp(time)
    assert " ".join(table.filter(["station", "satellite"]).iloc[0]) == names
    assert_allclose(table.select_dtypes("number").iloc[0, : len(values)], values, rtol=1e-5)


@pytest.mark.parametrize(("name", "satellites", "time", "satellite", "position_km"), FIRST_POSITIONS_KM)
def test_orbits(shared_data, name, satellites, time, satellite, position_km):
    table = gt.read_orbits(shared_data / "formats" / "orbits" / name).set_index(["time", "satellite"])
    assert table.index.levshape[1] == satellites
    assert_allclose(table.loc[(pd.Timestamp(time), satellite)] / 1000, position_km, rtol=1e-14)
    assert np.linalg.norm(table, axis=1).min() > 20e6


def test_the_error_page(shared_data):
    with pytest.raises(gt.InputError, match="Can't get 72681"):
        gt.read_soundings(shared_data / "formats" / "soundings" / "wyoming_no_data.html")
