"""The awkward files that come with the real data, against the values that its README gives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gnss_tomo_gpu as gt
from tests.scenarios import hong_kong_slants

pytestmark = pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.errors.DataWarning")


@pytest.fixture
def cases(shared_data):
    return shared_data / "cases"


@pytest.mark.parametrize(
    ("name", "expected", "warning"),
    [
        ("ngl_gradients.trop", {"gradient_north_m": [0.001], "gradient_east_m": [-0.002]}, "NGL"),
        ("ginan_gradients.cost", {"gradient_north_m": [0.001] * 2, "gradient_east_m": [-0.0005] * 2}, "Ginan"),
        ("bnc_position.tro", {"latitude": [47.4809] * 2, "longitude": [19.0565] * 2}, None),
        ("cost_poor_flag.dat", {"ztd_m": [2.3]}, "left out 1 bad"),
        ("trp_sentinel.TRP", {"ztd_m": [2.35, 2.36]}, "left out 1 bad"),
        ("one_zero_delay.tro", {"ztd_m": [2.4]}, "left out 1 bad"),
        ("trp_no_gradients.TRP", {"ztd_m": [2.35, 2.36], "gradient_north_m": [np.nan] * 2}, None),
        ("bnc_still_open.tro", {"ztd_m": [2.4, 2.401]}, "not closed"),
        ("ROOF.2024.trop.zip", {"ztd_m": [2.4, 2.4]}, "NGL"),
    ],
)
def test_delays(cases, recwarn, name, expected, warning):
    table = gt.read_tropo(cases / name)
    for column, values in expected.items():
        assert_allclose(table[column], values, atol=5e-5 if column.endswith("itude") else 2e-6)
    assert any(warning in str(caught.message) for caught in recwarn) if warning else not recwarn


def test_slants_weather_and_soundings(cases):
    assert gt.read_slants(cases / "slant_tot_dry_wet.tro")["swd_m"].item() == pytest.approx(0.320)
    assert gt.read_met(cases / "met_301.rnx")["time"].item() == pd.Timestamp("2024-03-04T09:59:42")
    assert gt.read_soundings(cases / "igra_since_1965.txt")["time"].dt.year.unique().tolist() == [1965, 2024]


def test_the_humidity_gap(cases):
    slants = hong_kong_slants().assign(time=pd.Timestamp("2024-02-04T12:00")).drop_duplicates(["station", "satellite"])
    slants = slants.assign(
        latitude=slants["latitude"] + 25.1, longitude=slants["longitude"] - 95, swd_m=slants["swd_m"] / 3
    )
    with pytest.warns(gt.DataWarning, match="gap"):
        result = gt.solve(slants, "idw", cases / "sounding_humidity_gap.csv", geoid=0)
    assert result["prior_count"] == 0
    with pytest.warns(gt.DataWarning, match="gap"), pytest.raises(gt.InputError, match="nothing to compare"):
        gt.validate(result, cases / "sounding_humidity_gap.csv")


@pytest.mark.parametrize("name", ["era5_expver.nc", "era5_one_file.zip", "era5_one_variable_a_file"])
def test_models_that_equal_the_plain_one(cases, name):
    found, plain = gt.read_model(cases / name), gt.read_model(cases / "era5_plain.nc")
    assert_array_equal(found.refractivity_ppm, plain.refractivity_ppm)
    assert_array_equal(found.times, plain.times)


def test_other_models(cases):
    assert pd.Timestamp(gt.read_model(cases / "forecast_step12.nc").times[0]).hour == 12
    for name, cause in {"era5_members.nc": "2 ensemble members", "era5_model_levels.nc": "model levels"}.items():
        with pytest.raises(gt.InputError, match=cause):
            gt.read_model(cases / name)
