"""What the default makes of mountains and of a doubtful ZHD, and how true its sigmas are. All is simulated."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.physics.refractivity import density_from_refractivity, saturated_refractivity
from gnss_tomo_gpu.physics.zenith import saastamoinen, standard_pressure
from gnss_tomo_gpu.simulation.networks import hong_kong_stations
from gnss_tomo_gpu.simulation.scenes import PlumeScene
from gnss_tomo_gpu.simulation.slants import simulate_slants
from tests.methods.test_model_background import lumpy_model
from tests.run.inputs.test_zhd_check import barometers, network
from tests.scenarios import NOON, hong_kong_slants, rmse

pytestmark = pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.DataWarning")
MODEL = lumpy_model()


class Inversion:
    """A moist sea layer under dry air."""

    def __init__(self, aloft=0.25):
        self.aloft = aloft

    def refractivity(self, latitude, longitude, height_m, time):
        share = self.aloft + (1 - self.aloft) / (1 + np.exp((height_m - 1000) / 200))
        return 100 * np.exp(-height_m / 2000) * share + 0 * (latitude + longitude)


def mountains(scene, count=100, top_m=2500, noise_m=0.001):
    rng = np.random.default_rng(0)
    latitude, longitude, share = rng.uniform([21.5, 113.2, 0], [22.9, 114.8, 1], (count, 3)).T
    rising_m = np.linspace(top_m * share**2, 12000, 600)
    wet_m = 1e-6 * np.trapezoid(scene.refractivity(latitude, longitude, rising_m, NOON), rising_m, axis=0)
    place = {"latitude": latitude, "longitude": longitude, "height_m": rising_m[0]}
    noisy_m = wet_m + rng.normal(0, noise_m, count)
    return pd.DataFrame({"station": [f"S{n:03}" for n in range(count)], "time": NOON, **place, "zwd_m": noisy_m})


def solve(delays, **options):
    return gt.solve(delays, geoid=0, terrain="stations", **options)


def misfits_mm(result, delays):
    """Of the field's columns, from each station up."""
    field, found_m = result["wet_refractivity"][0], []
    for station in delays.itertuples():
        column = field.interp(latitude=station.latitude, longitude=station.longitude)
        rising_m = np.linspace(station.height_m, 12000, 600)
        found_m.append(1e-6 * np.trapezoid(np.interp(rising_m, column["height"], column), rising_m))
    return 1000 * (found_m - delays["zwd_m"])


def test_wet_delays_on_mountains_place_an_inversion():
    delays = mountains(Inversion())
    believed, doubted = solve(delays), solve(delays, zhd_slope_sigma_mm=10)
    assert rmse(believed, Inversion()) < 0.9 * rmse(doubted, Inversion())
    at_summits = [abs(misfits_mm(each, delays.query("height_m > 1500")).mean()) for each in (believed, doubted)]
    assert at_summits[0] < 0.5 < 1 < at_summits[1]


def test_the_shared_errors_follow_the_source_of_the_zhd():
    of_product, _ = network()
    totals = of_product.drop(columns="zhd_m")
    wet = totals.assign(zwd_m=of_product["ztd_m"] - of_product["zhd_m"]).drop(columns="ztd_m")

    def sigmas(delays, **options):
        result = solve(delays, spacing_km=50, **options)
        return result["zhd_sigma"].item(), result["zhd_slope_sigma"].item()

    assert sigmas(wet) == sigmas(totals, met=barometers(totals)) == pytest.approx((2, 1.3), abs=0.2)
    assert sigmas(of_product) == (2, 10)
    assert sigmas(of_product, met=barometers(totals)) == sigmas(wet)
    assert sigmas(of_product, met=barometers(totals), mend_dry=False) == (2, 10)
    assert sigmas(totals) == pytest.approx((18, 12), abs=2)
    assert sigmas(totals, zhd_sigma_mm=5, zhd_slope_sigma_mm=0) == (5, 0)


@pytest.mark.parametrize("slope_mm", [-10, 12])
def test_beside_a_model_a_slope_that_nobody_declared_is_found(slope_mm):
    delays = mountains(MODEL)
    tilted = delays.assign(zwd_m=delays["zwd_m"] + 1e-6 * slope_mm * (delays["height_m"] - delays["height_m"].mean()))
    found, forbidden = solve(tilted, prior=MODEL), solve(tilted, prior=MODEL, zhd_slope_sigma_mm=1)
    assert solve(delays, prior=MODEL)["zhd_slope_sigma"] < 1.2 < 9 < found["zhd_slope_sigma"]
    assert rmse(found, MODEL) < 0.3 * rmse(forbidden, MODEL)


def test_the_waters_sigma_covers_the_weather_that_a_standard_atmosphere_lacks():
    wet = mountains(Inversion(1.0), top_m=200)
    dry_m = saastamoinen(standard_pressure(wet["height_m"]) + 5, wet["latitude"], wet["height_m"])
    totals = wet.assign(ztd_m=wet["zwd_m"] + dry_m).drop(columns="zwd_m")
    right, guessed = (gt.precipitable_water_at(solve(delays), "S000").iloc[0] for delays in (wet, totals))
    assert (
        right["sigma_mm"]
        < 1.2
        < guessed["precipitable_water_mm"] - right["precipitable_water_mm"]
        < guessed["sigma_mm"]
    )


def test_the_waters_sigma_is_that_of_the_column_and_grows_away_from_the_stations():
    delays = mountains(MODEL, count=12, top_m=100)
    result = solve(delays, prior=replace(MODEL, refractivity_ppm=0.8 * MODEL.refractivity_ppm)).isel(time=0)
    density_sigmas = density_from_refractivity(result["wet_refractivity_sigma"].data, result["model_temperature"].data)
    if_all_alike_mm = np.trapezoid(density_sigmas, result["height"], axis=0) / 1000
    at_stations = gt.precipitable_water_at(result, delays["station"].tolist())["sigma_mm"]
    assert 0.3 < at_stations.min() < at_stations.max() < 0.9
    assert at_stations.max() < result["precipitable_water_sigma"].max() < if_all_alike_mm.max()


def test_very_dry_air_aloft_keeps_its_columns_and_some_vapour():
    delays = mountains(Inversion(0.04))
    result = solve(delays)
    assert result["wet_refractivity"].min() > 0
    assert abs(misfits_mm(result, delays).mean()) < 1.5


def test_saturated_air_keeps_its_columns():
    model = replace(MODEL, refractivity_ppm=0.6 * MODEL.refractivity_ppm, temperature_k=MODEL.temperature_k - 11)
    nearly_saturated = replace(model, refractivity_ppm=1.08 * saturated_refractivity(model.temperature_k))
    delays = mountains(nearly_saturated, top_m=100)
    result = solve(delays, prior=model)
    humidity = result["wet_refractivity"] / saturated_refractivity(result["model_temperature"].data + 2)
    assert humidity.max() < 1.001
    assert (humidity > 0.999).any()
    assert_allclose(misfits_mm(result, delays).mean(), 0, atol=3)


def test_one_station_does_not_lose_to_its_first_guess():
    station, times, errors = hong_kong_stations()[:1], np.unique(hong_kong_slants()["time"]), []
    for seed in range(6):
        scene = PlumeScene(station, NOON, seed)
        result = solve(simulate_slants(station, times, scene, seed=seed))
        errors.append([rmse(result, scene, name) for name in ("wet_refractivity", "wet_refractivity_first_guess")])
    solved, guessed = np.array(errors).T
    assert solved.mean() < guessed.mean()
    assert (solved < 1.1 * guessed).all()
