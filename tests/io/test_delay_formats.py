import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.io.tables.csv_output import write_csv
from gnss_tomo_gpu.physics.mapping import chen_herring_gradient
from tests.io.product_samples import DELAYS, DOUBLE_DIFFERENCES, METUTIL, OLD_SINEX, SINEX, cost, rinex_met
from tests.io.samples import SLANTS
from tests.physics.sky import minutes

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.errors.DataWarning")


def test_sinex_follows_its_declared_fields_units_and_time_system(save):
    with pytest.warns(gt.DataWarning, match="skipped 1 lines"):
        table = gt.read_tropo(save(SINEX))
    assert_array_equal(table["time"], minutes([0, 60]))
    expected = [
        [2.55, NAN, NAN, 0.0015, -0.0004, 0.0007, 1003.25, -17.25, -178.5, 80],
        [2.40, NAN, NAN, 0.0020, 0.0003, NAN, NAN, 0, -90, 101.5],
    ]
    assert_allclose(table.iloc[:, 2:], expected, atol=1e-8)
    assert_allclose(gt.read_stations(save(SINEX)).iloc[:, 1:], np.array(expected)[:, -3:], atol=1e-8)
    assert gt.read_tropo(save(SINEX.replace("  G\n", "  UTC\n")))["time"][0] == pd.Timestamp("2024-02-04 00:00:18")


def test_sinex_comment_beats_a_stale_declaration(save):
    with pytest.warns(gt.DataWarning, match="declared fields differ"):
        table = gt.read_tropo(save(OLD_SINEX))
    assert table["time"].tolist() == [pd.Timestamp("1999-12-31 12:00"), pd.Timestamp("2000-01-01")]
    assert_allclose(table.iloc[0, 2:].tolist(), [1.62, NAN, -0.004, 0.003, -0.00025, 0.0005, NAN, -0.26, -78.5, 2900.5])


def test_sinex_slants_hold_the_gradient_and_residual(save):
    slants = gt.read_slants(save(SINEX))
    assert slants["satellite"].tolist() == ["G07", "E11"]
    assert_allclose(slants.loc[:, "azimuth_deg":], [[123, 30, 0.505, 0.004], [300.5, 60, 0.121, 0.002]])
    residuals, direction = gt.read_residuals(save(SINEX)), ["azimuth_deg", "elevation_deg"]
    assert_allclose(residuals["residual_m"], [-0.003, 0.002])
    assert_allclose(residuals[direction], gt.read_slants(save(SINEX))[direction])


@pytest.mark.parametrize("slants", [0, 2])
def test_cost_runs_past_midnight_and_keeps_the_ellipsoidal_height(save, slants):
    with pytest.warns(gt.DataWarning, match="left out 1 rows with neither"):
        table = gt.read_tropo(save(cost(slants=slants)))
    assert_array_equal(table["time"], minutes([-15, 0]))
    expected = [[2.4, NAN, NAN, 0.0015, -0.0004, 0.0007, 1003], [2.41, NAN, NAN, 0.0015, NAN, NAN, NAN]]
    assert_allclose(table.iloc[:, 2:9], expected)
    assert gt.read_stations(save(cost())).to_numpy().tolist() == [["ROOF", -17.25, -178.5, 80]]


def test_gamit_gradients_are_delays_at_ten_degrees(save):
    table = gt.read_tropo(save(METUTIL + METUTIL.replace("ROOF", "YARD")))
    assert table["station"].tolist() == ["ROOF", "ROOF", "YARD", "YARD"]
    assert_array_equal(table["time"], minutes([0, 60, 0, 60]))
    assert_allclose(table.iloc[0, 2:6].tolist(), [2.4, 2.28, 0.12, 0.004])
    assert_allclose(table.iloc[0, 6:8].to_numpy(float) * chen_herring_gradient(10.0), [-0.030, 0.015])


def test_delay_table_and_one_station_under_two_names(save):
    later = DELAYS.replace("ROOF", "ROOF00FJI").replace("02-13", "02-15").replace("2.425", "2.5")
    table = gt.read_tropo([save(DELAYS.replace("ROOF", "roof")), save(later)])
    assert set(table["station"]) == {"ROOF00FJI"}
    assert table["ztd_m"].tolist() == [2.4125, 2.5, 2.4125]
    assert table.iloc[0, -3:].tolist() == [-17.25, -178.5, 80.5]


@pytest.mark.parametrize("version", [2.11, 3.05, 4.0])
@pytest.mark.parametrize("others", [0, 6, 7, 17])
def test_rinex_met(save, version, others):
    table = gt.read_met(save(rinex_met(version, ["WS"] * others + ["HR", "PR", "TD"])))
    assert_array_equal(table["time"], minutes([0, 60]))
    assert_allclose(table.iloc[:, 2:], [[1000, 293.15, 55.5, 60], [1002, 294.15, NAN, 60]])


def test_double_differences_are_undone_across_files(save):
    other = DOUBLE_DIFFERENCES.replace("AAAA,BBBB", "CCCC,bbbb").replace("0.008", "0.004")
    table = gt.read_residuals([save(DOUBLE_DIFFERENCES), save(other)])
    assert table["station"].tolist() == ["AAAA", "AAAA", "BBBB", "BBBB", "CCCC", "CCCC"]
    assert_allclose(table["residual_m"], [0.002, -0.002, -0.002, 0.002, 0, 0], atol=1e-15)


@pytest.mark.parametrize("titles", ["station,x_m,y_m,z_m", "Station,X (m),Y (m),Z (m)"])
def test_earth_centred_stations(save, titles):
    table = gt.read_stations(save(f"{titles}\nEQTR,0,-6378237,0\n"))
    assert_allclose(table.iloc[0, 1:].tolist(), [0, -90, 100], atol=1e-8)


@pytest.mark.parametrize("name", ["=1+1", "@SUM(A1)", "-2", "+A", "'=B"])
def test_names_are_never_formulas(save, tmp_path, name):
    slants = gt.read_slants(save(SLANTS)).iloc[:1].assign(station=name)
    gt.write_slants(slants, tmp_path / "slants.csv")
    write_csv(slants, tmp_path / "small.csv")
    for path in (tmp_path / "slants.csv", tmp_path / "small.csv"):
        assert f",'{name},G01,-33.125," in path.read_text()
        assert gt.read_slants(path)["station"].tolist() == [name]


@pytest.mark.parametrize(
    ("reader", "content", "cause"),
    [
        (gt.read_tropo, SINEX[: SINEX.index("-TROP/SOL")], "line 21: the block TROP/SOLUTION is never closed"),
        (gt.read_tropo, re.sub(r"2\.\d\d00", "******", SINEX), "line 22: TROTOT '.*' is not a number"),
        (gt.read_tropo, re.sub(r"035:0(00|36)18", "367:03618", SINEX), "line 22: the date"),
        (gt.read_tropo, SINEX.replace("  G\n", "  TAI\n"), "TIME SYSTEM"),
        (gt.read_tropo, SINEX + SINEX, "a second TROP/SOLUTION"),
        (gt.read_slants, OLD_SINEX, "no data in a SLANT/SOLUTION"),
        (gt.read_tropo, cost().replace("\n   3\n", "\n   4\n"), "line 10: the station declares 4 samples"),
        (gt.read_tropo, METUTIL[:-3], "line 4: the file is cut short"),
        (gt.read_tropo, DELAYS.replace("2.4125", "2412.5"), "line 2: ztd_m 2412.5 .* not millimetres"),
        (gt.read_residuals, DOUBLE_DIFFERENCES.replace("G02", "G01"), "line 2: satellite 'G01' is its own"),
        (gt.read_residuals, DOUBLE_DIFFERENCES.replace("reference_sat", "x"), "no column reference_satellite"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_faults_are_named(save, reader, content, cause):
    with pytest.raises(gt.InputError, match=cause):
        reader(save(content))


def test_full_width_letters_name_the_same_station(save):
    assert gt.read_tropo(save(DELAYS.replace("ROOF", "ＲＯＯＦ", 1))).equals(gt.read_tropo(save(DELAYS)))
