import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from tests.scenarios import HOUR, NOON, hong_kong_slants, write_era5


@pytest.mark.parametrize("new_names", [False, True])
def test_values_between_columns_and_times(tmp_path, new_names):
    model = gt.read_model(write_era5(tmp_path / "era5.nc", [NOON, NOON + 2 * HOUR], new_names))
    height_m = 287.05 * 280 * np.log(1000 / 700) / 9.7878 * 1.00046  # of 700 hPa, under gravity at 22.5°
    humidity = 0.01 * 0.7**3 * 1.05 * 1.05
    expected = humidity * 700 / (0.622 + 0.378 * humidity) * (22.1 / 280 + 3.739e5 / 280**2)
    assert_allclose(model.refractivity(22.5, 114.3, height_m, NOON + HOUR), expected, rtol=1e-3)
    with pytest.raises(gt.InputError, match="no field near"):
        model.refractivity(22.5, 114.3, 0.0, NOON + 4 * HOUR)
    with pytest.raises(gt.InputError, match="covers 21 to 24"):
        model.refractivity(25.0, 114.3, 0.0, NOON)


def test_a_region_is_cut_from_a_global_grid_across_its_seam(tmp_path):
    model = gt.read_model(write_era5(tmp_path / "era5.nc", longitudes=np.arange(0.0, 360, 5)), (22.2, 22.8, -7, 3))
    assert (model.longitudes.tolist(), model.latitudes.tolist()) == ([-10, -5, 0, 5], [22, 23])


def test_a_model_as_prior_shapes_the_first_guess(tmp_path):
    result = gt.solve(hong_kong_slants(), "idw", write_era5(tmp_path / "era5.nc", [NOON, NOON + HOUR]), geoid=0)
    guess = result["wet_refractivity_first_guess"]
    assert result["prior_sites"] == "weather model"
    assert_allclose(guess.sel(height=4000) / guess.sel(height=2000), np.exp(-4 * 2000 * 9.78 / 287.05 / 280), rtol=0.01)
    assert_allclose(result["air_temperature"], 280)


def test_faults_are_named(tmp_path):
    good = xr.load_dataset(write_era5(tmp_path / "era5.nc"))
    for data, message in [
        (good.drop_vars("q"), "has no q"),
        (good.where((good["level"] != 500) | (good["latitude"] != 22)), "missing values above the ground"),
        (good.assign(q=good["q"] * 1000), "kg/kg"),
    ]:
        data.to_netcdf(tmp_path / "bad.nc")
        with pytest.raises(gt.InputError, match=f"bad.nc.*{message}"):
            gt.read_model(tmp_path / "bad.nc")


def test_the_real_file(shared_data):
    path = next((shared_data / "formats/weather-model").iterdir())
    model, level = gt.read_model(path), xr.load_dataset(path).sel(level=850, latitude=17, longitude=-104).squeeze()
    vapour_hpa = float(level["r"]) / 100 * 6.112 * np.exp(17.67 * (level["t"] - 273.15) / (level["t"] - 29.65))
    found = model.refractivity(17.0, 256.0, float(level["z"]) / 9.785, model.times[0])
    assert_allclose(found, vapour_hpa * (22.1 + 3.739e5 / level["t"]) / level["t"], rtol=0.03)  # by way of r, not q
