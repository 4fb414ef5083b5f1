"""Profiles as observations, in simulated air with a dry layer that no delay can place."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.inversion.profiles import Profiles
from gnss_tomo_gpu.io.formats.gtx import load_geoid
from gnss_tomo_gpu.io.readers import check_profiles
from gnss_tomo_gpu.mesh.domain import Domain
from tests.methods.test_model_background import lumpy_model
from tests.run import zenith_files
from tests.run.archive import MIDNIGHT
from tests.scenarios import HOUR, NOON, hong_kong_slants, rebuilt, sounding

PLACE, FAR = (47.0, 18.6), (46.1, 20.9)
HEIGHTS_M = np.arange(200.0, 9000.0, 50.0)


def true_ppm(heights_m):
    return 70 * np.exp(-heights_m / 2000) * (1 - 0.6 * np.exp(-(((heights_m - 2000) / 900) ** 2)))


def delays(hours=(0,)):
    table = zenith_files.delays(hours)[["station", "time", "latitude", "longitude", "height_m"]]
    rising_m = np.linspace(table["height_m"], 12000, 500)
    return table.assign(zwd_m=1e-6 * np.trapezoid(true_ppm(rising_m), rising_m, axis=0))


def profile(heights_m=HEIGHTS_M, **columns):
    levels = {"station": "P", "time": MIDNIGHT, "latitude": PLACE[0], "longitude": PLACE[1], "height_m": heights_m}
    return pd.DataFrame(levels | {"wet_refractivity_ppm": true_ppm(heights_m)} | columns)


def solve(profiles=None, hours=(0,), **options):
    return gt.solve(delays(hours), profiles=profiles, geoid=0, terrain="stations", **options)


def column(result, place=PLACE, name="wet_refractivity"):
    return result[name].interp(latitude=place[0], longitude=place[1]).sel(height=slice(200, 8000))


def error_ppm(result, place=PLACE):
    solved = column(result, place)
    return np.sqrt(((solved - true_ppm(solved["height"])) ** 2).mean("height")).to_numpy()


@pytest.fixture(scope="module")
def without():
    return solve()


def test_it_places_the_layer_near_by_and_helps_far_off(without):
    result = solve(profile())
    assert error_ppm(result) < 0.7 < 3 < error_ppm(without)
    assert error_ppm(result) < error_ppm(result, FAR) < 0.8 * error_ppm(without, FAR)
    assert (result["profile_sites"], result["optional_inputs"]) == ("P", "profiles")
    assert (result["profile_layer_count"] > 10, without["profile_layer_count"]) == (True, 0)


def test_it_halves_sigma():
    """The prior's is fixed: if it were learnt, the profile would also show that it had been too small."""
    results = [solve(given, prior_sigma=10) for given in (profile(), None)]
    sigmas = [column(each, name="wet_refractivity_sigma").mean() for each in results]
    assert sigmas[0] < 0.5 * sigmas[1]


def test_delays_that_are_alike_everywhere_do_not_prove_the_standard_profile(without):
    assert column(without, name="wet_refractivity_sigma")[0, 0] > 2


def test_each_level_counts_by_its_own_sigma():
    wrong_aloft = profile(wet_refractivity_ppm=true_ppm(HEIGHTS_M) + 5 * (HEIGHTS_M > 3000))
    doubted, believed = (solve(wrong_aloft.assign(sigma_ppm=np.where(HEIGHTS_M > 3000, s, 0.3))) for s in (50, 0.3))
    assert error_ppm(doubted) < 0.5 * error_ppm(believed)


@pytest.mark.parametrize(
    "part",
    [
        profile(np.arange(1500.0, 2800.0, 100.0)),
        profile(np.array([2000.0])),
        profile(np.arange(1000.0, 3000.0, 80.0)).pipe(
            lambda climb: climb.assign(
                time=MIDNIGHT + np.timedelta64(10, "s") * climb.index, longitude=18.5 + 0.01 * climb.index
            )
        ),
    ],
    ids=["lidar", "one level", "aircraft"],
)
def test_a_part_of_the_column_is_not_continued(without, part):
    result = solve(part)
    errors = [abs(column(each).sel(height=2000) - true_ppm(2000)) for each in (result, without)]
    assert errors[0] < 0.3 * errors[1]
    assert result["profile_layer_count"] <= 6
    aloft = [column(each, name="wet_refractivity_sigma").sel(height=7000) for each in (result, without)]
    assert aloft[0] > 0.7 * aloft[1]


def test_it_fades_for_six_hours_and_is_never_used_before_its_time():
    result = solve(profile(), hours=range(-1, 8))
    assert (result["profile_layer_count"] > 0).data.tolist() == [False, *[True] * 7, False]
    errors = error_ppm(result)
    assert (np.diff(errors[1:]) > 0).all()
    assert errors[0] == pytest.approx(errors[-1], rel=0.01)
    xr.testing.assert_allclose(
        result.isel(time=[4]), solve(profile(), hours=range(-1, 8), times=result["time"].data[4])
    )


def test_a_radiometers_many_profiles_count_as_one():
    many = pd.concat([profile(time=MIDNIGHT - np.timedelta64(minutes, "m")) for minutes in range(0, 300, 5)])
    assert_allclose(solve(many)["wet_refractivity_sigma"], solve(profile())["wet_refractivity_sigma"], rtol=1e-4)


@pytest.mark.parametrize("changes", [{}, {"station": "HUM00012843", "time": MIDNIGHT + HOUR / 6}], ids=["same", "copy"])
def test_a_launch_that_is_also_a_prior_counts_once(changes):
    old, new = (sounding(MIDNIGHT - age * HOUR, dewpoint_k, place=PLACE) for age, dewpoint_k in [(24, 284), (1, 287)])
    observed = new.assign(time=MIDNIGHT - HOUR).assign(**changes)
    both, once = solve(observed, (0, 8), prior=pd.concat([old, new])), solve(observed, (0, 8), prior=old)
    for name in ("wet_refractivity", "wet_refractivity_sigma"):
        assert_allclose(both[name][0], once[name][0], atol=1e-4)
    later = solve(None, (0, 8), prior=pd.concat([old, new]))
    assert_allclose(both["wet_refractivity"][-1], later["wet_refractivity"][-1], atol=1e-4)


def test_another_instrument_at_the_site_leaves_the_launch_in_the_prior():
    launch = sounding(MIDNIGHT, 287, place=PLACE)
    guesses = [solve(given, prior=launch)["wet_refractivity_first_guess"] for given in (profile(), None)]
    assert_allclose(*guesses)


def test_a_mast_that_agrees_with_a_launch_is_not_taken_for_it():
    launch = sounding(MIDNIGHT, 287, place=PLACE)
    mast = check_profiles(launch).iloc[:2].assign(station="MAST")
    guesses = [solve(given, prior=launch)["wet_refractivity_first_guess"] for given in (mast, None)]
    assert_allclose(*guesses)


@pytest.mark.parametrize(
    "wrong_ppm", [0.5 * true_ppm(HEIGHTS_M), 0 * HEIGHTS_M, np.where(HEIGHTS_M > 3000, -9.99, true_ppm(HEIGHTS_M))]
)
def test_one_that_the_delays_contradict_is_left_out(wrong_ppm):
    sound, wrong = profile(latitude=FAR[0], longitude=FAR[1]), profile(station="BAD", wet_refractivity_ppm=wrong_ppm)
    with pytest.warns(gt.DataWarning, match="profiles whose vapour the delays contradict: BAD;"):
        result = solve(pd.concat([sound, wrong]))
    assert (result["profile_sites"], result["rejected_profiles"]) == ("P", "BAD")
    assert_allclose(result["wet_refractivity"], solve(sound)["wet_refractivity"])
    assert solve(wrong, robust=False)["profile_sites"] == "BAD"


def test_far_apart_levels_are_joined_as_vapour_falls():
    heights_m = HEIGHTS_M[::48]
    levels = check_profiles(profile(heights_m, wet_refractivity_ppm=58 * np.exp(-heights_m / 2000)))
    times = np.array([MIDNIGHT], "datetime64[ns]")
    domain = Domain(delays(), gt.Settings(terrain="stations"), load_geoid(44))
    layers = Profiles(levels, domain, HOUR, times).observed_at(times).layers
    assert_allclose(layers.ppm, 58 * np.exp(-layers.heights_m(100) / 2000).mean(axis=1), rtol=0.002)


def test_an_epoch_does_not_depend_on_later_levels():
    launch = sounding(MIDNIGHT, 287, place=PLACE)
    levels = check_profiles(launch)
    drier = levels.assign(wet_refractivity_ppm=0.8 * levels["wet_refractivity_ppm"], time=MIDNIGHT + HOUR)
    balloon = profile(time=MIDNIGHT + np.timedelta64(1, "s") * (300 + HEIGHTS_M / 5).astype(int))
    for given, prior in [(pd.concat([levels, drier]).assign(station="MWR"), launch), (balloon, None)]:
        short, long = (solve(given, hours, prior=prior, window="30min") for hours in ((0,), (0, 1)))
        assert_allclose(short["wet_refractivity"][0], long["wet_refractivity"][0], atol=1e-4)


@pytest.mark.parametrize("prepare", [rebuilt, lambda slants: slants])
def test_it_corrects_a_weather_model_beside_any_slants(prepare):
    model = lumpy_model()
    measured_ppm = model.refractivity(22.3, 114.1, HEIGHTS_M, NOON) * (1 + 0.3 * np.sin(HEIGHTS_M / 1000))
    measured = profile(time=NOON, latitude=22.3, longitude=114.1, wet_refractivity_ppm=measured_ppm)
    results = [gt.solve(prepare(hong_kong_slants()), prior=model, profiles=each, geoid=0) for each in (measured, None)]
    errors = [abs(column(each, (22.3, 114.1)).interp(height=HEIGHTS_M) - measured_ppm).mean() for each in results]
    assert errors[0] < 0.4 * errors[1]


def test_a_solver_takes_them():
    solver = gt.Solver(delays(), geoid=0, terrain="stations")
    assert_allclose(
        solver.solve(delays(), profiles=profile())["wet_refractivity"], solve(profile())["wet_refractivity"]
    )


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"latitude": 60.0}, {}, "left out 176 levels of profiles that have no position within the mesh: P"),
        ({"latitude": np.nan}, {}, "left out 176 levels"),
        ({"time": MIDNIGHT + 2 * HOUR}, {}, "--profiles is not used: it holds nothing"),
        ({}, {"method": "idw"}, "--profiles is not used: the method is idw"),
    ],
)
def test_those_that_are_not_used_are_named(changes, options, message):
    with pytest.warns(gt.DataWarning, match=message):
        result = solve(profile(**changes), **options)
    assert_allclose(result["wet_refractivity"], solve(**options)["wet_refractivity"])


def test_a_score_against_them_is_not_independent():
    launch = sounding(MIDNIGHT, 287, place=PLACE)
    with pytest.warns(gt.DataWarning, match="not independent: KP also gave profiles"):
        gt.validate(solve(launch), launch)
