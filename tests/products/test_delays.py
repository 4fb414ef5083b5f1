"""Delays from a field."""

import json
import shutil
import subprocess
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.settings import METHOD_NAMES
from gnss_tomo_gpu.simulation.networks import hong_kong_stations
from gnss_tomo_gpu.simulation.scenes import scene_on_grid
from gnss_tomo_gpu.simulation.tracing import trace_delays
from tests.scenarios import HOUR, NOON, hong_kong_slants, plume, run

MINUTE = np.timedelta64(1, "m")
pytestmark = pytest.mark.filterwarnings("ignore:the geoid was given")


class Tilted:
    """Steep enough that a ray which is misplaced by 100 m shows."""

    def refractivity(self, latitude, longitude, height_m, time):
        eastward = (longitude - 179.9 + 180) % 360 - 180
        return 80 * np.exp(-height_m / 2000) * (1 + 0.3 * (latitude - 69) + 0.1 * eastward)


def field_of(scene, latitudes, longitudes):
    axes = {"time": [NOON], "height": np.arange(0, 15001, 100.0), "latitude": latitudes, "longitude": longitudes}
    values = scene_on_grid(scene, *map(np.asarray, axes.values()))
    variables = {"wet_refractivity": (list(axes), values), "air_temperature": (list(axes), 0 * values + 280)}
    return xr.Dataset(variables, axes, {"geoid": "0 m", "settings": json.dumps({"geoid": 0})})


def random_rays(count, latitude, longitude, lowest_deg=10):
    low, high = [latitude - 0.1, longitude - 0.1, 0, 0, lowest_deg], [latitude + 0.1, longitude + 0.1, 900, 360, 90]
    names = "latitude", "longitude", "height_m", "azimuth_deg", "elevation_deg"
    return pd.DataFrame(np.random.default_rng(0).uniform(low, high, (count, 5)), columns=names).assign(time=NOON)


@pytest.fixture(scope="module")
def solved():
    return gt.solve(hong_kong_slants(0, 1, 3), geoid=0, step="1h", spacing_km=12)


def at_the_centre(times, **more):
    return pd.DataFrame({"latitude": 22.35, "longitude": 114.1, "height_m": 50.0, "time": times} | more)


@pytest.mark.parametrize(
    ("scene", "centre", "widths"), [(plume(), (22.35, 114.1), (0.9, 1.0)), (Tilted(), (69, 179.9), (1.0, 2.8))]
)
def test_against_the_simulators_fine_integration(scene, centre, widths):
    field = field_of(
        scene, *(middle + np.linspace(-width, width, 161) for middle, width in zip(centre, widths, strict=True))
    )
    rays = random_rays(500, *centre)
    predicted = gt.predict_delays(field, rays)
    assert_allclose(predicted["swd_m"], trace_delays(rays, scene, NOON), rtol=1.2e-3)
    assert set(predicted.attrs.values()) == {0}
    assert "sigma_m" not in predicted


@pytest.mark.parametrize("method", METHOD_NAMES)
@pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.DataWarning")
def test_a_method_gives_back_the_slants_that_it_fitted(method):
    slants = hong_kong_slants()[::3]
    result = gt.solve(slants, method, geoid=0, resolution_km=1)
    errors_m = gt.predict_delays(result, slants)["swd_m"] - slants["swd_m"]
    assert errors_m.notna().mean() > (0.3 if method in ("hull", "box") else 0.999)
    assert np.sqrt((errors_m**2).mean()) < (1.6 if method == "voxel-poly" else 1.25) * result["residual_rms"].item()


def test_the_table_comes_back_whole(solved):
    rays = at_the_centre([NOON, NOON], note=["a", "b"], swd_m=9.0, sigma_m=9.0).set_axis([7, 7])
    given, predicted = rays.copy(), gt.predict_delays(solved, rays)
    pd.testing.assert_frame_equal(rays, given)
    pd.testing.assert_frame_equal(
        predicted.drop(columns=["swd_m", "sigma_m"]), given.drop(columns=["swd_m", "sigma_m"])
    )
    assert predicted["swd_m"].between(0.15, 0.35).all()
    with pytest.warns(gt.DataWarning, match="the delays get no sigma"):
        assert "sigma_m" not in gt.predict_delays(solved.drop_vars("node_delay_sigma"), rays)
    assert gt.predict_delays(solved, rays[:0]).shape == (0, rays.shape[1])


def test_a_zenith_delay_and_its_sigma_go_with_the_precipitable_water(solved):
    zenith = gt.predict_delays(solved, at_the_centre([NOON])).iloc[0]
    water = gt.precipitable_water_at(solved, at_the_centre([NOON])).iloc[0]
    water_a_metre = water["precipitable_water_mm"] / zenith["swd_m"]
    assert 155 < water_a_metre < 168
    of_temperature_mm = water["precipitable_water_mm"] * 5 / 288  # of the standard profile
    assert np.hypot(water_a_metre * zenith["sigma_m"], of_temperature_mm) == pytest.approx(water["sigma_mm"], rel=0.05)
    slant = gt.predict_delays(solved, at_the_centre([NOON], azimuth_deg=0, elevation_deg=30)).iloc[0]
    assert slant["sigma_m"] == pytest.approx(2 * zenith["sigma_m"], rel=0.2)


def test_heights_are_ellipsoidal(solved):
    lifted = solved.assign_attrs(settings=json.dumps(json.loads(solved.attrs["settings"]) | {"geoid": 40}))
    high, low = (
        gt.predict_delays(lifted, at_the_centre([NOON], height_m=90)),
        gt.predict_delays(solved, at_the_centre([NOON])),
    )
    assert high["swd_m"].item() == low["swd_m"].item()


def test_it_is_linear_between_epochs_and_never_bridges_a_failed_one(solved):
    assert solved["status"].data.tolist() == [0, 0, 1, 0]
    minutes = np.array([0, 60, 15, -30, -31, 85, 120, 155, 180, 211])
    with pytest.warns(gt.DataWarning, match="3 of 10 rays have no delay: no solved epoch"):
        predicted = gt.predict_delays(solved, at_the_centre(NOON + minutes * MINUTE))
    first, second, *_, last, _ = delays_m = predicted["swd_m"].to_numpy()
    assert abs(first - second) > 0.005
    expected = [first, second, 0.75 * first + 0.25 * second, first, np.nan, second, np.nan, last, last, np.nan]
    assert_allclose(delays_m, expected, rtol=1e-12)
    assert_array_equal(predicted["sigma_m"].isna(), np.isnan(expected))


def test_it_does_not_bridge_the_days_between_two_passes(solved):
    passes = solved.isel(time=[1, 0]).assign_coords(time=[NOON + 288 * HOUR, NOON])
    with pytest.warns(gt.DataWarning, match="1 of 2 rays"):
        predicted = gt.predict_delays(passes, at_the_centre([NOON + 10 * MINUTE, NOON + 100 * HOUR]))
    assert_array_equal(predicted["swd_m"], [gt.predict_delays(solved, at_the_centre([NOON]))["swd_m"].item(), np.nan])


def test_rays_that_leave_are_counted(solved):
    rays = at_the_centre([NOON] * 4, azimuth_deg=90, elevation_deg=[10, 3, 45, 90], latitude=[22.35, 22.35, 30, 22.35])
    with pytest.warns(gt.DataWarning) as caught:
        predicted = gt.predict_delays(solved, rays.assign(height_m=[50, 50, 50, -40]))
    assert predicted["swd_m"].isna().tolist() == [False, False, True, False]
    assert predicted.attrs == {
        "rays_without_epoch": 0,
        "rays_outside": 1,
        "rays_without_solution": 0,
        "rays_continued": 2,
    }
    assert len(caught) == 2
    assert predicted["swd_m"][0] == pytest.approx(gt.predict_delays(solved, rays[:1])["swd_m"].item(), rel=1e-9)


def test_its_memory_is_a_few_times_that_of_the_table(solved):
    rays = random_rays(300_000, 22.35, 114.1).assign(time=NOON + 20 * MINUTE)
    gt.predict_delays(solved, rays[:9])
    tracemalloc.start()
    gt.predict_delays(solved, rays)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * rays.memory_usage().sum()  # a row of a matrix would be ten times as much


@pytest.mark.parametrize("release", ["release1", "release2"])
@pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.DataWarning")
def test_results_of_earlier_releases(release):
    files = sorted((Path(__file__).parents[1] / "releases" / release).glob("*.nc"))
    results = [gt.open_result(path) for path in files if "status" in xr.load_dataset(path, decode_timedelta=False)]
    results = [result for result in results if "node_east" not in result]  # a moving mesh may miss the centre
    assert results
    for result in results:
        place = {axis: float(result[axis].mean()) for axis in ("latitude", "longitude")}
        rays = at_the_centre(
            result["time"].data[result["status"] == 0], azimuth_deg=0, elevation_deg=60, height_m=500, **place
        )
        assert gt.predict_delays(result, rays)["swd_m"].between(0.01, 0.5).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rays: rays.drop(columns="time"), "no column time"),
        (lambda rays: rays.assign(height_m=np.nan), "row 0: height_m is blank"),
        (lambda rays: rays.assign(elevation_deg=40), "needs both azimuth_deg and elevation_deg"),
        (lambda rays: rays.assign(azimuth_deg=0, elevation_deg=0.7), "must be in degrees above the horizon"),
        (lambda rays: rays.assign(time="noon"), "noon"),
        (lambda rays: rays.to_numpy(), "must be a pandas DataFrame"),
    ],
)
def test_bad_rays(solved, change, message):
    with pytest.raises(gt.InputError, match=message):
        gt.predict_delays(solved, change(at_the_centre([NOON])))


def test_bad_results(solved):
    rays = at_the_centre([NOON])
    for result, message in [
        (rays, "the result comes first"),
        (solved.drop_vars("wet_refractivity"), "that needs wet_refractivity"),
        (solved.isel(time=[0, 0]), "more than one epoch at the same time"),
        (solved.isel(latitude=[0, 1, 5, -1]), "rise in even steps"),
        (solved.isel(height=0), "has no axis height"),
        (solved.sel(height=slice(2000)), "was cut at 2000 m"),
        ("absent.nc", "absent.nc"),
    ]:
        with pytest.raises(gt.InputError, match=message):
            gt.predict_delays(result, rays)
    with pytest.raises(gt.InputError, match="backend must be"):
        gt.predict_delays(solved, rays, backend="gpu")


@pytest.fixture
def files(solved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gt.write_result(solved, "field.nc", exact=True)
    axes = {"lat": np.arange(23, 22, -0.01), "lon": np.arange(113, 115, 0.0005)}  # more nodes than a ground keeps
    heights_m = 3000 * (axes["lat"][:, None] - 22.3) + 0 * axes["lon"]
    heights_m[60, 2200] = np.nan
    xr.Dataset({"elevation": (list(axes), heights_m)}, axes).to_netcdf("dem.nc")


@pytest.mark.usefixtures("files")
def test_export_at_places(solved):
    Path("rays.csv").write_text("Latitude;Longitude;Height (m);time\n22,35;114,1;50;2024-05-20 12:15\n")
    flags = "--kind", "delays", "--azimuth", 100, "--elevation", 50
    run("export", "field.nc", *flags, "--at", "HKSC", "rays.csv", "--out", "delays.csv")
    table = pd.read_csv("delays.csv")
    assert table["place"][:3].tolist() == ["HKSC"] * 3
    station = (
        hong_kong_stations()
        .query("station == 'HKSC'")
        .merge(pd.DataFrame({"time": NOON + HOUR * np.array([0, 1, 3])}), "cross")
    )
    rays = pd.concat([station, at_the_centre([NOON + 15 * MINUTE])]).assign(azimuth_deg=100, elevation_deg=50)
    assert_allclose(table[["swd_m", "sigma_m"]], gt.predict_delays(solved, rays)[["swd_m", "sigma_m"]], rtol=1e-6)


@pytest.mark.usefixtures("files")
@pytest.mark.skipif(not shutil.which("gdallocationinfo"), reason="GDAL is not installed")
def test_a_map_opens_in_gdal(solved):
    flags = "--kind", "delays", "--terrain", "dem.nc", "--azimuth", 260, "--elevation", 51
    output = run("export", "field.nc", *flags, "--time", "2024-05-20T12:20,2024-05-20T12:00", "--out", "map.nc")
    assert "2 of " in output  # the terrain's hole
    assert_allclose(np.diff(xr.load_dataset("map.nc")["longitude"]), 0.0005)
    for latitude, height_m in (22.45, 450), (22.25, 0):  # the second is at sea
        ray = at_the_centre(
            [NOON + 20 * MINUTE], latitude=latitude, height_m=height_m, azimuth_deg=260, elevation_deg=51
        )
        words = "gdallocationinfo", "-valonly", "-wgs84", "-b", "2", "NETCDF:map.nc:swd", "114.1", str(latitude)
        assert float(subprocess.check_output(words)) == pytest.approx(gt.predict_delays(solved, ray)["swd_m"].item())


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--kind delays --out a.csv", "give either --at"),
        ("--kind delays --at HKSC --terrain dem.nc --out a.nc", "give either --at"),
        ("--at HKSC --elevation 50 --out a.csv", "--elevation needs --kind delays"),
        ("--kind delays --at HKSC --elevation 50 --out a.csv", "needs both an azimuth and an elevation"),
        ("--kind delays --at HKSC --azimuth 0 --elevation 95 --out a.csv", "elevation_deg 95.0 is outside"),
        ("--kind delays --terrain dem.nc --out a.tif", "must end in .nc"),
        ("--kind delays --terrain dem.nc --out dem.nc", "is one of the input files"),
        ("--kind delays --terrain dem.nc --time 2023-01-01 --out a.nc", "no solved epoch near 2023-01-01"),
        ("--kind delays --terrain absent.nc --out a.nc", "absent.nc"),
    ],
)
def test_bad_exports(flags, message):
    assert message in run("export", "field.nc", *flags.split(), status=2)


def test_angles_under_another_name_do_not_pass_for_the_zenith(solved):
    with pytest.warns(gt.DataWarning, match="the column 'Elevation' is not used: .* name it elevation_deg"):
        gt.predict_delays(solved, at_the_centre([NOON], Elevation=30))
