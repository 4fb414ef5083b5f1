"""Profiles and precipitable water at places."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.physics.refractivity import saturation_vapour_pressure
from tests.networks import ODD_NAME, fiji
from tests.run.zenith_files import delays
from tests.scenarios import run


def test_at_a_node_they_are_the_results_own(result):
    node = result.isel(latitude=10, longitude=2)
    place = node["latitude"].item(), node["longitude"].item()
    assert node["surface_height"] > 1000
    assert_allclose(
        gt.precipitable_water_at(result, place)["precipitable_water_mm"], node["precipitable_water"], rtol=1e-5
    )
    assert_allclose(gt.precipitable_water_at(result, place)["sigma_mm"], node["precipitable_water_sigma"], rtol=1e-4)
    first = node.isel(time=0, height=node["below_ground"].data == 0)
    profile = gt.profiles_at(result.isel(time=0), place)
    assert_allclose(profile["height_m"], first["height"])
    assert_allclose(profile["wet_refractivity_ppm"], first["wet_refractivity"], rtol=1e-6)
    assert_allclose(profile["sigma_ppm"], first["wet_refractivity_sigma"], rtol=1e-6)
    assert not profile["informed"].any()


def test_relative_humidity_follows_the_gas_law_and_ends_in_very_cold_air(result):
    profile = gt.profiles_at(result.isel(time=0), "S000")
    temperature_k = result["air_temperature"][0].sel(height=profile["height_m"].to_numpy()).to_numpy()
    vapour_hpa = profile["density_g_m3"] * 461.5 * temperature_k / 1e5
    expected = (100 * vapour_hpa / saturation_vapour_pressure(temperature_k)).where(temperature_k >= 233.15)
    assert 0 < expected.isna().sum() < 10
    assert_allclose(profile["relative_humidity_percent"], expected, rtol=1e-3)


def test_a_stations_water_is_that_of_its_delay(result):
    water = gt.precipitable_water_at(result, "s010")
    assert water["status"].tolist() == [0, 0, 1, 0, 0, 0]
    assert water["informed"].tolist() == [True, True, False, True, True, True]
    assert (water["ground_m"] == result["station_height"][result["station_name"] == "S010"].item()).all()
    wet_mm = 1000 * delays(range(6)).query("station == 'S010'")["zwd_m"].to_numpy()
    for column in ("precipitable_water_mm", "first_guess_mm"):
        assert_allclose(water[column] / wet_mm, np.where(water["status"], np.nan, 0.158), rtol=0.08)


def test_longitudes_may_be_numbered_either_way_at_the_date_line():
    west, east = gt.precipitable_water_at(fiji(), ["-17,-179.5", (-17, 180.5)]).itertuples()
    assert west.place == east.place == "17.00°S 179.50°W"
    assert west.precipitable_water_mm == east.precipitable_water_mm > 10


def test_the_command_takes_names_positions_and_tables(result, tmp_path):
    for day, hours in {"b": [0, 1, 2], "a": [3, 4, 5]}.items():
        gt.write_result(result.isel(time=hours), tmp_path / "run" / f"{day}.nc")
    (tmp_path / "places.csv").write_text("Name;Latitude;Longitude;ground_m\n=peak;47,5;19,0;900\nplain;47,5;19,0;\n")
    export = (
        "export",
        tmp_path / "run",
        "--out",
        tmp_path / "out.csv",
        "--at",
        ODD_NAME,
        "47.5,19",
        tmp_path / "places.csv",
    )
    assert "Wrote 24 rows" in run(*export)
    table = pd.read_csv(tmp_path / "out.csv")
    assert table["place"][:4].tolist() == [ODD_NAME, "47.50°N 19.00°E", "'=peak", "plain"]
    assert table["time"].is_monotonic_increasing
    _, unnamed, peak, plain = table["precipitable_water_mm"][:4]
    assert unnamed == plain > 1.2 * peak
    run(*export, "--kind", "profiles")
    assert pd.read_csv(tmp_path / "out.csv").groupby("place")["height_m"].min()["'=peak"] == 1000
    assert "is one of the input files" in run(*export, "--out", tmp_path / "places.csv", status=2)


@pytest.mark.parametrize(
    ("at", "cause"),
    [
        ("S01O", "did you mean S01"),
        ((19, 47), "19.00°N 47.00°E is outside the result, which has latitude 44 to 49"),
        ((np.nan, 19), "outside the result"),
        (47.5, "a place is a station's name"),
        ([], "no place"),
        (pd.DataFrame({"lat": [47]}), "no column latitude"),
    ],
    ids=repr,
)
def test_a_bad_place_is_named(result, at, cause):
    with pytest.raises(gt.InputError, match=cause):
        gt.profiles_at(result, at)


def renamed(result, old, new):
    names = [new if name == old else name for name in result["station_name"].to_numpy()]
    suspects = [text.replace(old, new) for text in result["suspect_stations"].to_numpy()]
    return result.assign_coords(station_name=("station", names)).assign(suspect_stations=("time", suspects))


@pytest.mark.parametrize(("name", "asked"), [("POTS00DEU", "pots"), ("POTS", "POTS00DEU"), ("Roof", "ROOF")])
def test_a_station_answers_to_any_form_of_its_name(result, name, asked):
    result = renamed(result, "S010", name)
    assert set(gt.precipitable_water_at(result, asked)["place"]) == {name}
    assert [line.get_label() for line in gt.plot_residuals(result, asked).axes[0].lines] == [name]


def test_a_station_with_a_comma_in_its_name_is_still_suspect(result):
    table = gt.station_residuals(renamed(result, ODD_NAME, "Wien, Hohe Warte"))
    assert table.query("suspect")["station"].tolist() == ["Wien, Hohe Warte"] * 5


def test_a_column_that_stands_on_a_doubted_height_is_warned_of(result):
    doubts = np.where(result["station_name"] == "S010", "height", "")
    with pytest.warns(gt.DataWarning, match="the height of S010 is doubted"):
        gt.precipitable_water_at(result.assign_coords(station_doubt=("station", doubts)), "S010")
