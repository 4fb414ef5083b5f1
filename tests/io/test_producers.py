"""The habits of particular producers, in files of our own. test_cases.py has the same in others' files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gnss_tomo_gpu as gt
from tests.io import product_samples as products
from tests.io import samples
from tests.scenarios import HOUR, NOON, hong_kong_slants, sounding, write_era5

pytestmark = pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.errors.DataWarning")

GRADIENTS = ["gradient_north_m", "gradient_east_m"]
NGL = products.OLD_SINEX.replace("0.01 TST", "1.00 NGL")
GINAN = products.cost().replace("TST1", "GA__                     GINAN V3")
BNC = """\
%=TRO 2.00 TST 2024:035:00000 TST 2024:035:00000 2024:035:86100 P EQTR00ECU
+FILE/REFERENCE
 SOFTWARE           BNC 2.13
-FILE/REFERENCE
+SITE/ID
 EQTR00ECU  A           P ECU                      0.000000 -90.000000   100.000
-SITE/ID
+TROP/COORDINATES
 EQTR00ECU  A    1 P 2024:035:00000 2024:035:86100        0.000 -6378237.000        0.000  IGS20   TST
-TROP/COORDINATES
+TROP/SOLUTION
*STATION__ ____EPOCH_____ TROTOT STDDEV
 EQTR00ECU 2024:035:00000 2500.0    2.0
 EQTR00ECU 2024:035:00300 2501.0    2.0
 EQTR00ECU 2024:035:00600 2502.0    1"""


@pytest.mark.parametrize(
    ("content", "producer", "written", "meant"),
    [(NGL, "NGL", [-25e-5, 5e-4], [5e-4, -25e-5]), (GINAN, "Ginan", [-4e-4, 7e-4], [-1.1675e-4, 2.0431e-4])],
    ids=["NGL", "Ginan"],
)
def test_a_producers_gradients_are_converted_aloud_unless_overridden(save, content, producer, written, meant):
    path = save(content)
    with pytest.warns(gt.DataWarning, match=f"{producer} .* --gradients as-written"):
        table = gt.read_tropo(path)
    assert_allclose(table.loc[0, GRADIENTS].to_numpy(float), meant, rtol=1e-4)
    assert list(table.attrs["gradients"]) == [producer]
    assert_allclose(gt.read_tropo(path, gradients="as-written").loc[0, GRADIENTS].to_numpy(float), written)
    overridden = gt.read_tropo(path, gradients="2, flip-north, swap").loc[0, GRADIENTS].to_numpy(float)
    assert_allclose(overridden, [-2 * written[1], 2 * written[0]])


def test_a_mixed_network_keeps_each_producers_convention(save):
    table = gt.read_tropo([save(NGL), save(samples.trp())]).groupby("station")[GRADIENTS].first()
    assert_allclose(table.loc[["EQTR", "QUIT"]], [[-4e-4, 7e-4], [5e-4, -25e-5]])


@pytest.mark.parametrize("rule", ["swapped", "swap,swap", "0", "-1", "2,3", "auto,swap", ""])
def test_a_bad_gradient_rule_is_refused(save, rule):
    with pytest.raises(gt.InputError, match="gradients must be"):
        gt.read_tropo(save(NGL), gradients=rule)


def test_bnc_gives_its_whole_rows_and_its_true_position_while_it_writes(save):
    with pytest.warns(gt.DataWarning, match="BNC has not closed"):
        table = gt.read_tropo(save(BNC))
    assert table["ztd_m"].tolist() == [2.5, 2.501]
    assert_allclose(table.loc[0, ["latitude", "longitude", "height_m"]].to_numpy(float), [0, -90, 100], atol=1e-8)


def test_a_slant_is_its_total_less_its_dry_part_unless_every_wet_part_is_given(save):
    assert gt.read_slants(save(products.SINEX.replace("5105.0", "5110.0")))["swd_m"][0] == pytest.approx(0.505)
    without_gradient = products.SINEX.replace("5105.0", "5110.0").replace("500.0  8.0", "500.0 -999")
    assert gt.read_slants(save(without_gradient))["swd_m"][0] == pytest.approx(0.510)


def test_trp_rows_may_lack_the_gradients_that_the_header_names(save):
    text = samples.trp(gradient_model=0).replace(" -0.00040 0.00005  0.00070 0.00006", "")
    assert gt.read_tropo(save(text)).equals(gt.read_tropo(save(samples.trp(gradient_model=0))))


@pytest.mark.parametrize("year", [" 24", " 2024"])
def test_rinex_301_has_either_kind_of_year(save, year):
    text = products.rinex_met(3.01).replace(" 2024", year)
    assert gt.read_met(save(text)).equals(gt.read_met(save(products.rinex_met())))


def test_igra_goes_back_before_1970(save):
    table = gt.read_soundings(save(products.IGRA.replace("2024 02 04 00", "1958 02 04 00")))
    assert table["time"].dt.year.unique().tolist() == [1958, 2024]


def test_nothing_is_used_inside_a_soundings_humidity_gap():
    whole, slants = sounding(), hong_kong_slants()
    gapped = whole.assign(dewpoint_K=whole["dewpoint_K"].mask(whole["height_m"].between(4000, 9000)))
    with pytest.warns(gt.DataWarning, match="1 prior soundings have a gap"):
        result = gt.solve(slants, "idw", gapped, geoid=0)
    xr.testing.assert_equal(result, gt.solve(slants, "idw", whole[whole["height_m"] < 4000], geoid=0))
    with pytest.warns(gt.DataWarning, match="1 soundings have a gap"):
        parts = set(gt.validate(result, gapped, layers=[0, 4000, 9000, 12000]).query("group == 'layer'")["part"])
    assert parts == {"0 to 4000 m", "9000 to 12000 m"}


@pytest.fixture
def era5(tmp_path):
    return xr.load_dataset(write_era5(tmp_path / "plain.nc", [NOON, NOON + HOUR]))


def final_and_early(data, folder):
    early = data["time"] > NOON
    xr.concat([data.where(~early), data.where(early)], pd.Index([1, 5], name="expver")).to_netcdf(folder / "era5.nc")


def zipped(data, folder):
    (folder / "era5.zip").write_bytes(products.zip_of({f"{name}.nc": bytes(data[name].to_netcdf()) for name in data}))


def a_file_a_variable(data, folder):
    for name in data:
        data[name].to_netcdf(folder / f"{name}.nc")


def forecast_steps(data, folder):
    steps = data.rename(time="valid_time").assign_coords(step=("valid_time", [12, 13]), time=NOON - 12 * HOUR)
    steps.swap_dims(valid_time="step").to_netcdf(folder / "forecast.nc")


def a_file_a_step(data, folder):
    for step in range(2):
        field = data.isel(time=step).rename(time="valid_time").assign_coords(time=NOON - 12 * HOUR)
        field.expand_dims(number=[0]).to_netcdf(folder / f"step{step}.nc")


@pytest.mark.parametrize("write", [final_and_early, zipped, a_file_a_variable, forecast_steps, a_file_a_step])
def test_a_model_reads_alike_however_it_was_downloaded(tmp_path, era5, write):
    (tmp_path / "download").mkdir()
    write(era5, tmp_path / "download")
    found, expected = gt.read_model(tmp_path / "download"), gt.read_model(tmp_path / "plain.nc")
    assert_array_equal(found.times, expected.times)
    assert_array_equal(found.refractivity_ppm, expected.refractivity_ppm)

    gt.write_slants(hong_kong_slants(), tmp_path / "slants.csv")
    inputs = gt.Inputs(slants=tmp_path / "slants.csv", prior=tmp_path / "download")
    assert gt.reanalyse(inputs, tmp_path / "out", method="idw", geoid=0).epochs["prior_sites"].item() == "weather model"


def test_members_and_model_levels_are_refused_by_name(tmp_path, era5):
    for data, cause in [
        (era5.expand_dims(number=[0, 1, 2]), "3 ensemble members"),
        (era5.assign_coords(level=np.arange(127, 138)), "model levels"),
        (era5.rename(level="model_level"), "model levels"),
    ]:
        data.to_netcdf(tmp_path / "other.nc")
        with pytest.raises(gt.InputError, match=cause):
            gt.read_model(tmp_path / "other.nc")
