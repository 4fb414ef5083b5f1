"""ZHDs against real pressures and temperatures. The true air is isothermal, at 280 K."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.physics.zenith import saastamoinen
from tests.run.archive import as_flags
from tests.scenarios import HOUR, NOON, run, sounding, write_era5

pytestmark = pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.DataWarning")
OPTIONS = {"geoid": 0, "spacing_km": 50, "resolution_km": 25, "heights": "0,1500,4000,9000"}


def pressure_hpa(height_m, temperature_k=280.0):
    return 1000 * np.exp(-9.7876 * height_m / (287.05 * temperature_k))  # gravity at 22° N


def network(temperature_k=280.0, offset_m=0.0, hours=(0,)):
    """A product whose ZHDs are reduced from 1 km through air of some temperature."""
    place = np.random.default_rng(0).uniform([21.7, 113.4, 0], [22.7, 114.6, 2000], (30, 3))
    table = pd.DataFrame(place, columns=["latitude", "longitude", "height_m"])
    table = table.assign(station=[f"S{number:03}" for number in range(30)])
    table = table.merge(pd.DataFrame({"time": NOON + HOUR * np.array(hours)}), how="cross")
    latitude, height_m = table["latitude"], table["height_m"]
    true_dry_m = saastamoinen(pressure_hpa(height_m), latitude, height_m)
    assumed_hpa = pressure_hpa(1000) * pressure_hpa(height_m - 1000, temperature_k) / 1000
    dry_m = saastamoinen(assumed_hpa, latitude, height_m) + offset_m
    total_m = true_dry_m + 0.08 * np.exp(-height_m / 2000)
    return table.assign(ztd_m=total_m, zhd_m=dry_m), (dry_m - true_dry_m).to_numpy()


def barometers(delays, **columns):
    readings = delays[["station", "time", "height_m"]].assign(pressure_hPa=pressure_hpa(delays["height_m"]))
    return readings.assign(**columns)


def isothermal_sounding():
    return sounding(NOON - HOUR, surface_dewpoint_k=272.0).assign(temperature_K=279.5)


def solve(delays, **options):
    return gt.solve(delays, **OPTIONS | options).isel(time=0)


def test_a_models_pressure_is_hydrostatic_between_its_levels_and_below_them(tmp_path):
    model, heights_m = gt.read_model(write_era5(tmp_path / "era5.nc")), np.array([-300.0, 0, 777, 2500])
    assert_allclose(model.pressure(22.0, 114.0, heights_m, NOON), pressure_hpa(heights_m), atol=0.4)


@pytest.mark.parametrize("method", ["optimal", "idw"])
def test_a_model_mends_the_level_and_the_slope(tmp_path, method):
    model, (wrong, errors_m) = write_era5(tmp_path / "era5.nc"), network(268.0, offset_m=0.012)
    with pytest.warns(gt.DataWarning, match="ZHDs are over 5 mm out.* were corrected"):
        corrected = solve(wrong, prior=model, method=method)
    assert corrected["dry_check"] == "model pressures"
    assert_allclose(corrected["station_dry_error"], errors_m, atol=0.001)
    assert corrected["dry_error"] == pytest.approx(errors_m.mean(), abs=0.001)
    assert corrected["dry_error_slope"] == pytest.approx(np.polyfit(wrong["height_m"] / 1000, errors_m, 1)[0], abs=5e-4)
    right = solve(network()[0], prior=model, method=method)
    assert_allclose(corrected["precipitable_water"], right["precipitable_water"], atol=0.01)

    with pytest.warns(gt.DataWarning, match="were left as they are"):
        left = solve(wrong, prior=model, method=method, mend_dry=False)
    assert left["dry_error"] == corrected["dry_error"]
    assert (right["precipitable_water"] - left["precipitable_water"]).mean() > 1


def test_without_a_geoid_a_model_says_nothing_of_the_level(tmp_path):
    result = solve(network(offset_m=0.012)[0], prior=write_era5(tmp_path / "era5.nc"), geoid="unknown")
    assert np.isnan(result["dry_error"])
    assert abs(result["station_dry_error"]).max() < 0.001


@pytest.mark.parametrize("source", ["prior temperatures", "thermometers"])
def test_temperatures_find_a_wrong_slope_and_leave_a_right_one(source):
    wrong, errors_m = network(262.0)
    met = wrong[["station", "time"]].assign(temperature_K=280.0)
    given = {"met": met} if source == "thermometers" else {"prior": isothermal_sounding()}
    result = solve(wrong, **given)
    assert (result["dry_check"].item(), np.isnan(result["dry_error"].item())) == (source, True)
    assert np.std(result["station_dry_error"].to_numpy() - errors_m) < 0.2 * np.std(errors_m)
    assert (solve(network()[0], **given)["station_dry_error"] == 0).all()


def test_the_pressures_own_slope_across_a_hillside_is_no_error_of_height():
    delays, _ = network()
    height_m = delays["height_m"] / 4 + 1200 * (delays["longitude"] - 113.4)
    dry_m = saastamoinen(pressure_hpa(height_m) + 4 * (delays["longitude"] - 114), delays["latitude"], height_m)
    result = solve(delays.assign(height_m=height_m, zhd_m=dry_m, ztd_m=dry_m + 0.05), prior=isothermal_sounding())
    assert result["dry_error_slope"] == 0


@pytest.mark.parametrize("gives_dry", [True, False])
def test_a_few_barometers_mend_the_whole_network(gives_dry):
    delays, _ = network(268.0, offset_m=0.02)
    delays = delays if gives_dry else delays.drop(columns="zhd_m")
    corrected, unaided, right = solve(delays, met=barometers(delays[::5])), solve(delays), solve(network()[0])
    assert corrected["dry_check"] == "barometers"
    after_mm, before_mm = (
        abs(result["precipitable_water"] - right["precipitable_water"]) for result in (corrected, unaided)
    )
    assert after_mm.mean() < 0.15 * before_mm.mean()


def test_a_barometer_speaks_only_for_dry_delays_of_its_own_sort():
    delays, _ = network()
    delays.loc[:9, "zhd_m"] = np.nan  # the standard atmosphere is 13 hPa out
    errors_m = solve(delays, met=barometers(delays[:4]))["station_dry_error"]
    assert_allclose(errors_m[:4], 0, atol=1e-6)
    assert errors_m[4:10].min() > 0.02
    assert (errors_m[10:] == 0).all()


def test_a_faulty_barometer_is_named_and_mends_nothing():
    delays, _ = network()
    met = barometers(delays[:6])
    met.loc[2, "pressure_hPa"] += 15
    with pytest.warns(gt.DataWarning, match="barometers disagree with the rest: S002;"):
        result = solve(delays, met=met)
    assert abs(result["station_dry_error"]).max() < 1e-6


@pytest.mark.parametrize("has_model", [True, False])
def test_a_wrong_height_is_not_taken_for_a_wrong_dry_delay(tmp_path, has_model):
    delays, _ = network()
    delays.loc[3, "height_m"] += 250
    with pytest.warns(gt.DataWarning, match="no weather explains these stations' ZHDs: S003;"):
        result = solve(delays, prior=write_era5(tmp_path / "era5.nc") if has_model else isothermal_sounding())
    assert np.flatnonzero(result["station_dry_error"].isnull()).tolist() == [3]
    assert abs(result["station_dry_error"]).max() < 0.001


@pytest.mark.parametrize("has_model", [True, False])
def test_totals_that_were_made_up_from_wet_delays_change_nothing(tmp_path, has_model):
    delays, _ = network()
    made_up = delays.assign(ztd_m=delays["ztd_m"] - delays["zhd_m"] + 2.3, zhd_m=2.3)
    prior = write_era5(tmp_path / "era5.nc") if has_model else isothermal_sounding()
    with pytest.warns(gt.DataWarning, match="no weather explains"):
        result = solve(made_up, prior=prior)
    xr.testing.assert_identical(
        result["wet_refractivity"], solve(made_up, prior=prior, mend_dry=False)["wet_refractivity"]
    )


def test_with_nothing_to_check_or_to_check_against_nothing_is_claimed():
    delays, _ = network(262.0)
    only_wet = delays.assign(zwd_m=delays["ztd_m"] - delays["zhd_m"]).drop(columns=["ztd_m", "zhd_m"])
    for result in (solve(delays), solve(only_wet, prior=isothermal_sounding())):
        assert result["dry_check"] == ""
        assert result["station_dry_error"].isnull().all()


def test_neighbouring_times_are_mended_too_and_the_span_does_not_matter(tmp_path):
    model = write_era5(tmp_path / "era5.nc", NOON + HOUR * np.arange(-1, 2))
    options = OPTIONS | {"prior": model, "time_reach": "1h"}
    wrong, right = network(268.0, 0.012, hours=(-1, 0, 1))[0], network(hours=(-1, 0, 1))[0]
    whole, alone = gt.solve(wrong, **options), gt.solve(wrong, times=[NOON], **options)
    xr.testing.assert_allclose(whole.sel(time=[NOON]), alone)
    assert_allclose(whole["precipitable_water"], gt.solve(right, **options)["precipitable_water"], atol=0.05)


def test_the_command_says_what_it_found(tmp_path):
    delays, _ = network(offset_m=0.012)
    delays.to_csv(tmp_path / "delays.csv", index=False)
    barometers(delays).to_csv(tmp_path / "met.csv", index=False)
    files = {"tropo": tmp_path / "delays.csv", "met": tmp_path / "met.csv", "out": tmp_path / "field.nc"}
    output = run("solve", *as_flags(files | OPTIONS))
    assert "ZHDs less those from barometers: +12.0 mm in the mean" in output
    assert "not used" not in output
