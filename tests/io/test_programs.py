"""The files of PRIDE PPP-AR, RTKLIB and GipsyX, and the formats that come with them."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.physics.mapping import chen_herring_gradient, niell
from gnss_tomo_gpu.physics.nominal_sky import NominalSky
from gnss_tomo_gpu.physics.zenith import saastamoinen, standard_pressure
from tests.io import product_samples as products
from tests.io import program_samples as programs
from tests.scenarios import NOON

pytestmark = pytest.mark.filterwarnings("ignore:.*left out")
versions = pytest.mark.parametrize("version", [2, 3])
POSITION, GRADIENTS = ["latitude", "longitude", "height_m"], ["gradient_north_m", "gradient_east_m"]
SECOND = np.timedelta64(1, "s")


def folder_of(tmp_path, **files):
    tmp_path.mkdir(exist_ok=True)
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    return tmp_path


@versions
@pytest.mark.parametrize("position", [programs.pride_pos, programs.pride_kin])
def test_prides_files_are_joined_and_its_others_passed_over(tmp_path, version, position):
    files = {"a": programs.pride_ztd(version), "b": programs.pride_htg(version), "c": position(version)}
    with warnings.catch_warnings(action="error"):
        delays = gt.read_tropo(folder_of(tmp_path, **files, rck="Receiver Clock\n", log=""))
    assert delays["time"].tolist() == [NOON, NOON + 30 * SECOND, NOON + 3582 * SECOND]
    assert (set(delays["station"]), set(delays["gradient_mapping"])) == ({"roof"}, {"cotangent"})
    assert_allclose(delays[["ztd_m", "zhd_m", "zwd_m", *GRADIENTS]], [[2.53, 2.28, 0.25, 0.001, -0.002]] * 3)
    assert_allclose(delays[POSITION], [[22.3, 114.2, 100.25 if version == 3 else 100]] * 3, atol=1e-3)
    assert_allclose(gt.read_stations(tmp_path)[POSITION], delays[POSITION][:1])


def test_a_gradient_holds_only_in_its_interval_and_at_its_station(tmp_path):
    first, second, _ = programs.CLOCKS
    halves = programs.pride_htg(rows=[(first, second, 0.001, 0), (second, (2024, 5, 20, 12, 30, 0.0), 0.002, 0)])
    delays = gt.read_tropo(folder_of(tmp_path, a=programs.pride_ztd(), b=halves, c=programs.pride_ztd(station="shed")))
    assert_allclose(delays["gradient_north_m"], [0.001, 0.002, *[np.nan] * 4])


def test_of_overlapping_runs_the_later_gives_the_gradients_and_residuals_too(tmp_path):
    def residuals(clocks, residual_m, station="roof"):
        return programs.pride_res(3, station, [(clock, [("G05", residual_m, 30.0, 10.0)]) for clock in clocks])

    first, second, last = programs.CLOCKS
    files = {
        "ztd": programs.pride_ztd(),
        "whole_htg": programs.pride_htg(rows=[(first, last, 0.001, 0)]),
        "trial_htg": programs.pride_htg(rows=[(second, (2024, 5, 20, 12, 5, 0.0), 0.009, 0)]),
        "earlier_res": residuals([first, second], 0.001, "ROOF"),
        "later_res": residuals([second, last], 0.002),
        "other_res": residuals([first, second], 0.003, "shed"),
        "other_ztd": programs.pride_ztd(station="shed"),
    }
    folder_of(tmp_path, **files)
    assert_allclose(gt.read_tropo(tmp_path)["gradient_north_m"][:3], 0.001)
    for found in (gt.read_residuals(tmp_path), gt.Inputs(tropo=tmp_path).residual_table(with_own=True)):
        assert found["residual_m"].tolist() == [0.001, 0.003, 0.002, 0.003, 0.002]


@versions
def test_prides_residuals(save, version):
    with pytest.warns(gt.DataWarning, match="left out the residuals that PRIDE has deleted"):
        residuals = gt.read_residuals(save(programs.pride_res(version)))
    assert residuals["time"].tolist() == [NOON] * 3 + [NOON + 30 * SECOND] * 3
    assert residuals["satellite"].tolist() == ["C20", "E11", "G05"] * 2
    expected = [[0.011, 179.5, 15.25], [-0.002, 45, 62.5], [0.004, 240, 30]] * 2
    assert_allclose(residuals[["residual_m", "azimuth_deg", "elevation_deg"]], expected)


def test_an_overflow_in_prides_files_costs_one_row(save):
    with pytest.warns(gt.DataWarning, match="left out 1 bad rows of 6"):
        assert len(gt.read_residuals(save(programs.pride_res().replace("    0.0040", "*" * 10, 1)))) == 5
    with pytest.warns(gt.DataWarning, match="left out 1 bad rows of 3"):
        assert len(gt.read_tropo(save(programs.pride_ztd().replace("   0.050000", "*" * 11, 1)))) == 2


def test_a_spare_position_is_not_taken_for_a_lost_station(tmp_path):
    folder_of(tmp_path, ztd=programs.pride_ztd(), pos=programs.pride_pos(station="shed"))
    with warnings.catch_warnings(action="error"):
        assert set(gt.read_tropo(tmp_path)["station"]) == {"roof"}


def test_a_moving_receiver_and_a_lone_companion_are_refused(save):
    with pytest.raises(gt.InputError, match="the receiver of roof moves by 87 m"):
        gt.read_stations(save(programs.pride_kin(step_m=50)))
    with pytest.raises(gt.InputError, match="it holds gradients, but no zenith delays: give PRIDE's ztd file"):
        gt.read_tropo(save(programs.pride_htg()))


@pytest.mark.parametrize("name", ["ROOF00HKG_R_20241410000_01D_30S_MO.pos.stat", "roof1410.pos.stat", "roof.stat"])
@pytest.mark.parametrize("valid", [0, 1])
def test_rtklib(tmp_path, name, valid):
    folder_of(tmp_path, **{name: programs.rtklib(valid=valid), "roof.pos": "% program   : RTKPOST\n"})
    with pytest.warns(gt.DataWarning) as caught:
        delays = gt.read_tropo(tmp_path)
    assert [str(warning.message).rpartition(": ")[2] for warning in caught] == [
        "left out 1 epochs that have no PPP solution",
        "left out the residuals that RTKLIB has marked as not valid; gnss-tomo inspect counts them",
    ]
    assert delays["station"][0] == ("ROOF00HKG" if name.startswith("ROOF") else "roof")
    assert delays["time"].tolist() == list(NOON + 30 * SECOND * np.arange(3))
    wet_m = 2.5 - saastamoinen(standard_pressure(100), 22.3, 100)
    assert_allclose(
        delays[["ztd_m", "ztd_sigma_m", *GRADIENTS]], [[2.5, 0.003, 0.004 * wet_m, -0.008 * wet_m]] * 3, 1e-5
    )
    assert_allclose(delays[POSITION], [programs.PLACE] * 3, atol=1e-3)
    assert gt.read_residuals(tmp_path)["residual_m"].tolist() == [0.011, -0.002, 0.004] * 3


def test_what_rtklib_files_are_refused(save, tmp_path):
    with pytest.raises(gt.InputError, match="not a PPP solution"):
        gt.read_tropo(save(programs.rtklib(total_m=0.15, status=1)))
    with pytest.raises(gt.InputError, match=r"holds positions and residuals, but no zenith delays.*est-ztdgrad"):
        gt.read_tropo(save(programs.rtklib(total_m=None)))
    elsewhere = programs.rtklib().replace(f"{programs.XYZ[0]:.4f}", f"{programs.XYZ[0] - 900:.4f}")
    files = {"solution.1.stat": programs.rtklib(), "solution.2.stat": elsewhere}
    with pytest.raises(gt.InputError, match=r"solution is at 22.2987°N 114.2080°E 441 m and at 22.3000°N 114.2000°E"):
        gt.read_tropo(folder_of(tmp_path / "two", **files))


def test_gipsyx_and_only_its_final_pass(tmp_path):
    drafts = {"filter.tdp": programs.gipsyx_tdp(0.4), "postfitResiduals.out": programs.gipsyx_residuals(0.2)}
    finals = {"smoothFinal.tdp": programs.gipsyx_tdp(), "finalResiduals.out": programs.gipsyx_residuals()}
    folder_of(folder_of(tmp_path, **drafts, **finals, Summary="x") / "iterRtgx", **drafts)
    delays = gt.read_tropo(tmp_path)
    assert delays["time"].tolist() == list(NOON + 300 * SECOND * np.arange(3))
    expected = [[2.53, 0.25, 0.002, 0.001, -0.002, *programs.PLACE]] * 3
    assert_allclose(delays[["ztd_m", "zwd_m", "ztd_sigma_m", *GRADIENTS, *POSITION]], expected)
    with pytest.warns(gt.DataWarning, match="left out the residuals that GipsyX has deleted"):
        residuals = gt.read_residuals(tmp_path)
    assert residuals.drop(columns="time").to_numpy().tolist() == [["ROOF", "GPS77", 0.004, 240.25, 30.5]] * 3
    assert gt.read_tropo(tmp_path / "filter.tdp")["zwd_m"][0] == 0.4


def test_each_producers_gradients_keep_their_mapping_through_a_table(tmp_path):
    table = "station,time,zwd_m,gradient_north_m,gradient_east_m,latitude,longitude,height_m\n"
    table += "SHED,2024-05-20T12:00,0.25,0.001,-0.002,22.3,114.2,100\n"
    gt.read_tropo(folder_of(tmp_path / "in", a=programs.gipsyx_tdp(), b=table)).to_csv(
        tmp_path / "all.csv", index=False
    )
    slants = gt.slants_from_zenith(gt.read_tropo(tmp_path / "all.csv"), NominalSky(), [NOON])
    elevation_deg, azimuth = slants["elevation_deg"], np.radians(slants["azimuth_deg"])
    wet = niell(elevation_deg, 22.3, 100, NOON)[1]
    own = np.where(
        slants["station"] == "ROOF", wet / np.tan(np.radians(elevation_deg)), chen_herring_gradient(elevation_deg)
    )
    assert_allclose(slants["swd_m"], 0.25 * wet + own * (0.001 * np.cos(azimuth) - 0.002 * np.sin(azimuth)))


def test_gradients_that_gipsyx_did_not_estimate_are_unknown(save):
    text = re.sub(r"\S+ \S+ (\S+Trop.Grad)", r"0 0 \1", programs.gipsyx_tdp())
    assert_allclose(gt.read_tropo(save(text))[["zwd_m", *GRADIENTS]], [[0.25, np.nan, np.nan]] * 3)


def test_a_mapping_is_named_in_any_case(save):
    rows = (f"{name},2024-05-20T12:00,0.25,{name}\n" for name in ("Chen Herring", "Cotangent", "chen_herring"))
    delays = gt.read_tropo(save("station,time,zwd_m,gradient_mapping\n" + "".join(rows)))
    assert sorted(delays["gradient_mapping"]) == ["chen-herring", "chen-herring", "cotangent"]


def test_half_of_a_direction_is_warned_of(save):
    path = save("time,station,satellite,residual_m,azimuth,elevation_deg\n2024-05-20T12:00,ROOF,G01,0.004,10,20\n")
    with pytest.warns(gt.DataWarning, match="elevation_deg is not used: a direction needs both"):
        assert list(gt.read_residuals(path)) == ["time", "station", "satellite", "residual_m"]


def test_a_stray_is_still_reported_outside_a_programs_folder(tmp_path):
    folder_of(tmp_path / "pride", a=programs.pride_ztd())
    folder_of(tmp_path / "other", unknown="delays in some other format")
    with pytest.warns(gt.DataWarning, match="skipped .*unknown"):
        gt.read_tropo(tmp_path)


def test_a_sinex_solution(save):
    stations = gt.read_stations(save(programs.sinex()))
    assert stations["station"].tolist() == ["ROOF"]
    assert_allclose(stations[POSITION], [[22.3, 114.2, 100.25]])
    without_zero = programs.sinex().replace("UNE   0.2500", "UNE    .2500")  # as Fortran may write it
    assert_allclose(gt.read_stations(save(without_zero))["height_m"], 100.25)
    with pytest.raises(gt.InputError, match="cut short: its block SOLUTION/ESTIMATE is not closed"):
        gt.read_stations(save(programs.sinex()[:-60]))


def test_cost_slants_lose_their_dry_part_as_the_zenith_delays_do(save):
    path = save(products.cost(samples=((23, 45, 2400.0),), slants=1))
    slants = gt.read_slants(path)
    dry_mapping = niell(30, -17.25, 80, slants["time"][0].to_datetime64())[0]
    assert slants[["satellite", "azimuth_deg", "elevation_deg"]].to_numpy().tolist() == [["G01", 120, 30]]
    assert slants["swd_m"][0] == pytest.approx(4.8 - dry_mapping * saastamoinen(1003, -17.25, 80))
    assert slants["sigma_m"][0] == pytest.approx(np.hypot(0.003, 0.00419), abs=1e-5)  # the elevation is rounded
    assert list(slants)[-2:] == ["swd_m", "sigma_m"]

    bare = save(path.read_text().replace("1003.0", "  -9.9"))
    with pytest.warns(gt.DataWarning, match="a standard atmosphere gave it"):
        assert abs(gt.read_slants(bare)["swd_m"][0] - slants["swd_m"][0]) > 0.002
    met = pd.DataFrame({"station": "ROOF", "time": slants["time"], "pressure_hPa": 1003.0, "height_m": 80.0})
    by_met, own = (gt.solve(*given, geoid=0, min_rays=1, **more) for *given, more in ((bare, {"met": met}), (path, {})))
    assert_allclose(by_met["wet_refractivity"], own["wet_refractivity"], rtol=1e-5)


def test_cost_may_count_more_slants_than_it_has(save):
    text = products.cost(samples=((23, 45, 2400.0), (23, 50, 2400.0)), slants=2)
    assert len(gt.read_slants(save(text.replace("   2\nG001", "   3\nG001").replace("G001", "G002", 1)))) == 3


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (f"{'     3.04           N: GNSS NAV DATA    M':60}RINEX VERSION / TYPE\n", "RINEX navigation file; give SP3"),
        (f"{'     2.11           GLONASS NAV DATA':60}RINEX VERSION / TYPE\n", "RINEX navigation file"),
        (f"{'     3.04           OBSERVATION DATA    M':60}RINEX VERSION / TYPE\n", "observation file; process it"),
        (f"{'3.0                 COMPACT RINEX FORMAT':60}CRINEX VERS   / TYPE\n", "compressed RINEX observation"),
        (f"{'     3.00           CLOCK DATA':60}RINEX VERSION / TYPE\n", "RINEX clock file"),
        ("% program   : RTKLIB ver.2.4.3\n", "give the .stat file"),
        ("ROOF 60450.00 0.00127000 0.00058000 2.28 0.25\n", "site-wise VMF file; give the grids"),
        (b"GRIB\0\0\0\2", "GRIB weather model; give it as --prior"),
        (b"BUFR\0\0\0\4", "BUFR message"),
    ],
)
@pytest.mark.parametrize("reader", [gt.read_tropo, gt.read_orbits])
def test_a_known_format_that_is_not_read_is_refused_by_name(save, reader, content, words):
    with pytest.raises(gt.InputError, match=words):
        reader(save(content))


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize(
    ("name", "station"),
    [
        ("roof-2024-141", "roof"),
        ("roof-2024141", "roof"),
        ("roof-20240520", "roof"),
        ("roof-202405201200", "roof"),
        ("roof-2-2024-05-20T12", "roof-2"),
        ("roof-2", "roof-2"),
        ("mast-2001", "mast-2001"),
    ],
)
def test_a_date_is_no_part_of_rtklibs_station(tmp_path, name, station):
    folder_of(tmp_path, **{f"{name}.stat": programs.rtklib()})
    assert set(gt.read_tropo(tmp_path)["station"]) == {station}
