"""The readers on real files, checked against each other and against physics."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gnss_tomo_gpu.io.readers import read_orbits, read_soundings, read_stations, read_tropo, read_vmf
from gnss_tomo_gpu.physics import refractivity
from gnss_tomo_gpu.physics.orbits import Orbits
from gnss_tomo_gpu.physics.slants import slants_from_zenith
from gnss_tomo_gpu.physics.wet_delay import zenith_wet_delays


@pytest.fixture(scope="module")
def hungary(shared_data):
    return shared_data / "hungary"


@pytest.fixture(scope="module")
def delays(hungary):
    return read_tropo(hungary / "tropo" / "CO24036*")


@pytest.fixture(scope="module")
def stations(hungary):
    return read_stations(hungary / "METEONET.CRD")


def test_the_last_file_is_read_whole_and_wins(hungary, delays):
    lines = gzip.decompress((hungary / "tropo" / "CO24036X.TRP.gz").read_bytes()).decode().splitlines()
    rows = [line.split() for line in lines[6:] if line.strip()]
    keys = [(row[0], pd.Timestamp(*map(int, row[2:8])) - pd.Timedelta(18, "s")) for row in rows]
    expected = [[float(row[index]) for index in (11, 8, 9, 10, 12, 14)] for row in rows]
    assert_allclose(delays.set_index(["station", "time"]).loc[keys, :"gradient_east_m"], expected, rtol=1e-15)


def test_orbits_are_smooth_across_files(hungary):
    table = read_orbits(hungary / "orbits" / "CDU2300[12]*")
    left_out = table["time"].unique()[1::2][10:-10]
    positions = Orbits(table[table["time"].isin(table["time"].unique()[::2])]).positions(left_out)
    given = table.set_index(["time", "satellite"]).unstack().loc[left_out].to_numpy()
    error_m = np.abs(positions - given.reshape(len(left_out), 3, -1).swapaxes(1, 2))
    assert np.isfinite(error_m).mean() > 0.98
    assert np.nanmax(error_m) < 2


def test_slants_agree_with_the_budapest_sounding(hungary, delays, stations):
    launch = read_soundings(hungary / "prior").query("'2024-02-05 06:00' < time < '2024-02-05 18:00'")
    hpa = refractivity.vapour_pressure_from_dewpoint(launch["dewpoint_K"])
    ppm = refractivity.refractivity_from_vapour_pressure(hpa, launch["temperature_K"])
    orbits = read_orbits(hungary / "orbits" / "CDU23002*")
    rays = slants_from_zenith(delays, orbits, launch["time"], stations=stations).query("station == 'BUTE'")
    assert_allclose(rays[["latitude", "longitude"]].iloc[0], [47.481, 19.057], atol=1e-3)
    zenith_m = (rays["swd_m"] * np.sin(np.radians(rays["elevation_deg"]))).mean()
    assert zenith_m == pytest.approx(1e-6 * np.trapezoid(ppm, launch["height_m"]), abs=0.015)


@pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.errors.DataWarning")
def test_the_vmf_grid_recovers_the_wet_delay_from_totals(hungary, delays, stations):
    day = delays[delays["time"] > "2024-02-05"]
    grids = read_vmf([hungary / "vmf1" / "VMFG_20240205*", hungary / "vmf1" / "VMFG_20240206.H00.gz"])
    wet_m = zenith_wet_delays(day[["station", "time", "ztd_m"]], stations.set_index("station"), grids)
    assert np.sqrt(np.mean((wet_m - day["zwd_m"]) ** 2)) < 0.012
