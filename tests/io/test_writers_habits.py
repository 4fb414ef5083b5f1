"""Files that bend their format as some program's do."""

import bz2
import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from tests.io import product_samples as products
from tests.io import program_samples as programs
from tests.io import samples
from tests.run import zenith_files
from tests.scenarios import run, sounding

pytestmark = pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.errors.DataWarning")
XYZ = "{:.3f} {:.3f} {:.3f}".format(*programs.XYZ)


def rtklib_epoch(second, total_m, sigma_m, residual_m):
    time = f"2315,{second:.3f}"
    return (
        "$POS,{},6,{:.4f},{:.4f},{:.4f},0.01,0.01,0.01\n".format(time, *programs.XYZ)
        + f"$TROP,{time},6,1,{total_m},{sigma_m}\n$TRPG,{time},6,1,{total_m - 2.4:.4f},0,{sigma_m},{sigma_m}\n"
        + f"$SAT,{time},G01,1,10.0,45.0,0.5,{residual_m},1,45,1,0,9,0,0,0\n"
    )


def test_rtklibs_two_passes_are_weighted_by_their_variances(save):
    forward = rtklib_epoch(1000, 2.40, 0.1, 0.09) + rtklib_epoch(1300, 2.41, 0.004, 0.001)
    backward = rtklib_epoch(1300, 2.46, 0.008, 0.09) + rtklib_epoch(1000, 2.42, 0.003, 0.002)
    path = save(forward + backward)
    delays = gt.read_tropo(path)
    assert_allclose(delays["ztd_m"], [2.42, 2.42], atol=2e-5)
    assert_allclose(delays["ztd_sigma_m"], [0.003, (0.004**-2 + 0.008**-2) ** -0.5], rtol=1e-3)
    assert_allclose(*delays["gradient_north_m"], rtol=2e-3)
    assert gt.read_residuals(path)["residual_m"].tolist() == [0.002, 0.001]


@pytest.mark.parametrize("name", ["download.gz", "brdc1410.24n.bz2"])
def test_a_cut_download_that_is_not_needed_is_passed_over(tmp_path, name):
    navigation = f"{'     3.04           N: GNSS NAV DATA    M':60}RINEX VERSION / TYPE\n{list(range(900))}".encode()
    for folder in "140", "141":
        (tmp_path / folder).mkdir()
    (tmp_path / "140" / name).write_bytes((gzip if name.endswith("gz") else bz2).compress(navigation)[:-200])
    (tmp_path / "141/ztd").write_text(programs.pride_ztd())
    (tmp_path / "141/pos").write_text(programs.pride_pos())
    assert len(gt.read_tropo(tmp_path)) == 3
    assert "\nReady to solve." in run("inspect", tmp_path)

    (tmp_path / "140/ztd.gz").write_bytes(gzip.compress(programs.pride_ztd().encode())[:-20])
    with pytest.raises(gt.InputError, match=r"ztd\.gz: the gzip data is damaged"):
        gt.read_tropo(tmp_path)
    assert "refused, so repair or move them: ztd.gz" in run("inspect", tmp_path)


def test_a_kinematic_run_leaves_its_file_of_a_position_empty(tmp_path):
    files = {"ztd": programs.pride_ztd(), "kin": programs.pride_kin(), "pos": "%%% Position Correction : XYZ 60450.5\n"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert_allclose(gt.read_tropo(tmp_path)["latitude"], 22.3, atol=1e-5)
    assert "\nReady to solve." in run("inspect", tmp_path)


@pytest.mark.parametrize(
    ("coordinates", "latitude"),
    [(f" ROOFA  1     P {XYZ}  UNDEF  GRD", 22.3), ("ROOF  X     X" + 3 * " xxxxxxx.xxx" + "  XXXXX", np.nan)],
    ids=["point code joined", "placeholders"],
)
def test_sinex_coordinates(save, coordinates, latitude):
    lines = [
        "%=TRO X.XX ABC aa:bbb:cccccc ABC 24:141:00000 24:141:00030 P ROOF",
        *("+TROP/STA_COORDINATES", coordinates, "-TROP/STA_COORDINATES"),
        *("+TROP/SOLUTION", " *SITE ____EPOCH___ TROTOT", " ROOF 24:141:00000 2512.5", "-TROP/SOLUTION", "%=ENDTRO"),
    ]
    delays = gt.read_tropo(save("\n".join(lines)))
    assert delays["station"].tolist() == ["ROOF"]
    assert_allclose(delays.loc[0, ["ztd_m", "latitude"]].tolist(), [2.5125, latitude], atol=1e-5)


@pytest.mark.parametrize("end", ["\n", ""])
def test_bernese_coordinates_with_four_decimals(save, end):
    line = "  9  LAST             {:13.4f} {:14.4f} {:14.4f}".format(*programs.XYZ)
    stations = gt.read_stations(save(samples.crd().rstrip("\n") + "\n" + line + end)).set_index("station")
    assert_allclose(stations.loc["LAST"], [22.3, 114.2, 100], atol=1e-3)


@pytest.mark.parametrize("network_name", ["S005", "VILLAGE"])
def test_a_barometer_is_found_by_its_files_name_or_by_its_marker(tmp_path, network_name):
    (tmp_path / "s0051410.24m").write_text(products.rinex_met(name="VILLAGE"))
    met = gt.read_met(tmp_path)
    assert set(zip(met["station"], met["marker"], strict=True)) == {("S005", "VILLAGE")}
    delays = zenith_files.delays([0]).assign(time=met["time"][0]).replace({"station": {"S005": network_name}})
    result = gt.solve(delays, met=met, times=met["time"][0], **zenith_files.COARSE)
    assert result["optional_inputs"] == "met"
    assert "barometers" in result["dry_check"].item()


def test_any_text_file_may_be_in_bzip2(save):
    pd.testing.assert_frame_equal(
        gt.read_tropo(save(bz2.compress(samples.trp().encode()))), gt.read_tropo(save(samples.trp()))
    )


@pytest.mark.parametrize("known", [[12], [5, 30], slice(8, None, 8)])
def test_levels_without_a_height_get_that_of_the_standard_atmosphere(save, known):
    launch = sounding()[:50]
    temperature_k = 288.15 - 0.0065 * launch["height_m"]
    launch = launch.assign(
        temperature_K=temperature_k, dewpoint_K=150.0, pressure_hPa=1013.25 * (temperature_k / 288.15) ** 5.25588
    )
    both = pd.concat([launch, launch.assign(station="ZZ", height_m=launch["height_m"] + 500)])
    given = both.assign(height_m=both["height_m"].where(both.index.isin(launch.index[known])))
    with pytest.warns(gt.DataWarning, match="took one from their pressure"):
        found = gt.read_soundings(save(given[::-1].to_csv(index=False)))
    assert_allclose(found["height_m"], both["height_m"], atol=0.2)


def test_igra_levels_below_the_first_height(save):
    levels = [
        "21 -9999 100000 -9999   300 -9999     0 -9999 -9999",
        "10 -9999  92500   800   300 -9999     0 -9999 -9999",
    ]
    header = "#XXM00012345 2024 07 01 12 1130    2 ncdc-gts ncdc-gts  472500   193500"
    thickness_m = 29.271 * 303.15 * np.log(1000 / 925) / (1 - 0.378 * 42.46 / 962)  # moist air is the thicker
    assert_allclose(
        gt.read_soundings(save("\n".join([header, *levels, ""])))["height_m"], [800 - thickness_m, 800], atol=0.3
    )
