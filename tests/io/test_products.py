"""The fixed-width formats."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gnss_tomo_gpu.errors import DataWarning, InputError
from gnss_tomo_gpu.io.readers import read_orbits, read_stations, read_tropo, read_vmf
from gnss_tomo_gpu.physics.orbits import Orbits
from gnss_tomo_gpu.physics.time import SECOND, utc_from_gps
from tests.io.samples import crd, sp3, trp, vmf
from tests.physics.sky import SATELLITES, START, minutes, true_positions

pytestmark = pytest.mark.filterwarnings("error")


def test_trp_values(save):
    table = read_tropo(save(trp()))
    assert table["station"].tolist() == ["EQTR", "EQTR", "POLE", "POLE"]
    assert_array_equal(table["time"], minutes([0, 60, 0, 60]) - 18 * SECOND)
    assert table.iloc[3, 2:].dropna().to_dict() == {
        "ztd_m": 2.4,
        "zhd_m": 2.3,
        "zwd_m": 0.1,
        "ztd_sigma_m": 0.001,
        "gradient_north_m": -0.0004,
        "gradient_east_m": 0.0007,
    }


def test_trp_with_a_total_model_no_gradients_and_intervals(save):
    row = read_tropo(save(trp(model=1, gradient_model=0, span_hours=1))).iloc[0]
    assert row.dropna().tolist() == ["EQTR", utc_from_gps(minutes(30)), 2.4, 0.001]


@pytest.mark.parametrize("order", [1, -1])
def test_the_newest_estimate_wins_whatever_the_name(save, order):
    contents = [trp((0, 1), 0.1), trp((1, 2), 0.2, "28-FEB-24 23:00"), trp((2,), 0.3, "01-MAR-24 01:00")]
    assert read_tropo([save(content) for content in contents[::order]])["zwd_m"].tolist() == [0.1, 0.2, 0.3] * 2


def test_crd_values(save):
    with pytest.warns(DataWarning, match="1 stations whose coordinates are zero"):
        table = read_stations(save(crd() + f"  3  {'NONE':16}" + f"{0:15.5f}" * 3))
    assert table["station"].tolist() == ["EQTR", "POLE"]
    assert_allclose(table.iloc[:, 1:], [[0, -90, 100], [-90, 0, 2800]], atol=1e-4)


def test_conflicting_coordinates(save):
    with pytest.warns(DataWarning, match="1 stations have conflicting positions.*EQTR"):
        table = read_stations([save(crd(300, "05-FEB-24 00:00")), save(crd(100))])
    assert table["height_m"][0] == pytest.approx(300)


@pytest.mark.parametrize(("system", "ahead_of_utc_s"), [("GPS", 18), ("ccc", 18), ("UTC", 0), ("TAI", 37), ("BDT", 4)])
def test_sp3_values(save, system, ahead_of_utc_s):
    table = read_orbits(save(sp3(system=system)))
    assert table["satellite"].tolist() == SATELLITES * 2
    assert_array_equal(table["time"], np.repeat(minutes([0, 15]), 12) - ahead_of_utc_s * SECOND)
    assert_allclose(table.iloc[:, 2:], true_positions(minutes([0, 15])).reshape(-1, 3), rtol=0, atol=1e-3)


def test_old_sp3_with_bare_numbers_a_missing_position_and_no_eof(save):
    text = "\n" + sp3().replace("PG0", "P  ").replace("EOF\n", "P 13" + f"{0:14.6f}" * 4)
    with pytest.warns(DataWarning, match="1 positions"):
        assert read_orbits(save(text)).equals(read_orbits(save(sp3())))


def test_observed_beats_predicted_and_newer_beats_older(save):
    newer = save(sp3(range(30, 105, 15), predicted_from_min=45, shift_m=2))
    older = save(sp3(range(0, 90, 15), predicted_from_min=60, shift_m=1))
    track = read_orbits([newer, older]).query("satellite == 'G01'")
    assert_allclose(
        track["x_m"] - true_positions(minutes(range(0, 105, 15)))[:, 0, 0], [1, 1, 2, 1, 2, 2, 2], atol=1e-3
    )


def test_files_with_different_sampling_do_not_interleave(save):
    paths = [save(sp3(np.arange(0, 600, 5) + 0.5, shift_m=5)), save(sp3(range(300, 900, 15)))]
    times = minutes(np.arange(200, 700))
    error_m = np.abs(Orbits(read_orbits(paths)).positions(utc_from_gps(times)) - true_positions(times))
    assert error_m.max() < 10
    assert error_m[200:].max() < 0.01


def test_vmf_values(save):
    table = read_vmf([save(vmf(6)), save(vmf(0)), save(vmf(6))])
    assert len(table) == 18
    assert table.iloc[1].tolist() == [START, -90, 120, 0.0012, 0.00055, 2.11, 0.12]
    assert table.iloc[-1].tolist() == [minutes(360), 90, 240, 0.0012, 0.00055, 2.29, 0.24]


@pytest.mark.parametrize(
    ("reader", "text", "cause"),
    [
        (read_tropo, trp().replace("0.00100", "*******"), "line 7: SIGMA_U is not a number"),
        (read_tropo, trp().replace("02 04 0", "02 30 0"), "line 7: the date"),
        (read_tropo, trp().replace("2.40000", "2.50000"), "line 7: MOD_U and CORR_U do not add up"),
        (read_tropo, trp()[:-3], "line 10: the file is cut short"),
        (read_tropo, trp(hours=()), "no data"),
        (read_tropo, sp3(), "looks like orbits"),
        (read_tropo, "<html>", "starts '<html>'"),
        (read_stations, crd(1e5).replace("-6359552", "-6459552"), "line 7: the station's height"),
        (read_stations, crd()[:-9], "line 8: the line is cut short"),
        (read_orbits, sp3().rpartition("*")[0], "line 16: the file is cut short after 1 of its 2"),
        (read_orbits, sp3((15, 0)), "line 17: the epoch is not later"),
        (read_orbits, sp3(system="XYZ"), "line 3: unknown time system"),
        (read_vmf, vmf().rpartition("-90.0")[0], "line 12: the file is cut short after 8 of its 9"),
        (read_vmf, vmf().replace("  2.2", " 22.2"), "line 5: zhd_m is outside"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_a_bad_file_is_named_with_its_line_and_cause(save, reader, text, cause):
    path = save(text)
    with pytest.raises(InputError, match=cause) as caught:
        reader(path)
    assert str(caught.value).startswith(str(path))
