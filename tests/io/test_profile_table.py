"""Measured profiles, in each unit. At 280 K and 800 hPa, 5 hPa of vapour is 24.24 ppm."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from tests.io import samples
from tests.io.product_samples import IGRA, WYOMING_CSV, wyoming
from tests.scenarios import run

LEVELS = pd.DataFrame({"time": "2024-02-04T12:00", "latitude": 47.0, "longitude": 19.0, "height_m": [1900, 2000, 2100]})
AIR = {"temperature_K": 280.0, "pressure_hPa": 800.0}
HUMIDITIES = {
    "wet_refractivity_ppm": 24.24,
    "dewpoint_K": 270.413,
    "water_vapor_density_g_m3": 3.869,
    "specific_humidity_g_kg": 3.897,
    "mixing_ratio_g_kg": 3.912,
    "relative_humidity_percent": 50.45,
}


@pytest.fixture
def read(save):
    return lambda **columns: gt.read_profiles(save(LEVELS.assign(**columns).to_csv(index=False)))


@pytest.mark.parametrize(("name", "value"), HUMIDITIES.items())
def test_each_unit_gives_the_same_refractivity_and_sigma(read, name, value):
    tenth = 1.348 if name == "dewpoint_K" else 0.1 * value
    table = read(**AIR, **{name: value}, sigma=[tenth, np.nan, tenth], sigma_ppm=[np.nan, np.nan, 7.0])
    assert_allclose(table["wet_refractivity_ppm"], 24.24, rtol=1e-3)
    assert_allclose(table["sigma_ppm"], [2.424, np.nan, 7.0], rtol=0.01)
    assert set(table["station"]) == {"profile"}


@pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.DataWarning")
@pytest.mark.parametrize("content", [IGRA, WYOMING_CSV, wyoming(), samples.SOUNDINGS])
def test_every_format_of_soundings_is_one_of_profiles(save, content):
    profiles, soundings = gt.read_profiles(save(content)), gt.read_soundings(save(content))
    pd.testing.assert_frame_equal(profiles.iloc[:, :5], soundings.iloc[:, :5])
    celsius, kelvin = soundings["dewpoint_K"] - 273.15, soundings["temperature_K"]
    vapour_hpa = 6.112 * np.exp(17.67 * celsius / (celsius + 243.5))
    assert_allclose(profiles["wet_refractivity_ppm"], vapour_hpa * (22.1 / kelvin + 3.739e5 / kelvin**2))


def test_a_lidar_needs_no_temperature(read):
    with pytest.warns(gt.DataWarning, match="no temperature_K or pressure_hPa, so a standard profile's is used"):
        table = read(mixing_ratio_g_kg=3.912)
    assert_allclose(table["wet_refractivity_ppm"], 24.24, rtol=0.17)  # that winter is 19 K colder


def test_blank_levels_are_counted(read):
    with pytest.warns(gt.DataWarning, match="left out 1 rows that lack one of height_m, wet_refractivity_ppm"):
        assert len(read(wet_refractivity_ppm=[20, np.nan, -0.5])) == 2


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"wet_refractivity_ppm": 290}, "line 2: .*without the hydrostatic part"),
        ({"wet_refractivity_ppm": np.nan}, "it has no humidity"),
        ({"wet_refractivity_ppm": 20, "sigma": -1}, "sigma -1 is outside"),
        ({"relative_humidity_percent": 50}, "needs a column temperature_K"),
        ({"relative_humidity_percent": 0.5, **AIR}, "not a fraction"),
        ({"specific_humidity_g_kg": 0.004, **AIR}, "grams, not kilograms"),
        ({"dewpoint_K": 290, **AIR}, "is above the temperature"),
        ({"dewpoint_K": -3, **AIR}, "it must be in kelvin"),
        ({"humidity": 3}, "expected profiles"),
    ],
)
def test_a_wrong_table_is_named(read, columns, cause):
    with pytest.raises(gt.InputError, match=cause):
        read(**columns)


def test_inspect_takes_dew_points_without_temperatures(save):
    assert "profiles: 3 rows" in run("inspect", save(LEVELS.assign(station="L", dewpoint_K=270).to_csv(index=False)))


@pytest.mark.parametrize("name", sorted(set(HUMIDITIES) - {"dewpoint_K"}))
def test_inspect_tells_them_from_surface_weather(save, name):
    output = run("inspect", save(LEVELS.assign(station="RO", **AIR, **{name: HUMIDITIES[name]}).to_csv(index=False)))
    assert "profiles: 3 rows" in output
    assert "For --profiles" in output


def test_a_sigma_by_another_name_is_not_passed_over(read):
    with pytest.warns(gt.DataWarning, match="the column 'sigma_g_kg' is not used"):
        read(mixing_ratio_g_kg=3.9, sigma_g_kg=0.2, **AIR)


def test_a_mast_is_told_from_kilometres(read):
    assert len(read(height_m=[2, 10, 80], wet_refractivity_ppm=[40, 39, 37])) == 3
    with pytest.raises(gt.InputError, match="metres, not kilometres"):
        read(height_m=[0.2, 1, 3], wet_refractivity_ppm=[40, 28, 9])
