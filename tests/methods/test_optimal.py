import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.inversion.bayes import elevation_errors, patterns, tiles
from gnss_tomo_gpu.settings import METHOD_NAMES
from gnss_tomo_gpu.simulation.networks import hong_kong_stations
from gnss_tomo_gpu.simulation.scenes import PlumeScene
from gnss_tomo_gpu.simulation.slants import simulate_slants
from tests.scenarios import NOON, ExponentialScene, hong_kong_slants, mapping, plume, rebuilt, rmse


def solve(slants, **options):
    return gt.solve(slants, geoid=0, **options).isel(time=0)


def distance(one, other, name="wet_refractivity"):
    return float(np.sqrt(((one[name] - other[name]) ** 2).mean()))


@pytest.fixture(scope="module")
def usual():
    return solve(hong_kong_slants())


def test_it_is_the_default_and_beats_every_other_method_where_that_has_a_solution(usual):
    assert usual.attrs["method"] == "optimal"
    for method in set(METHOD_NAMES) - {"optimal", "voxel-vce", "voxel-poly"}:
        other = gt.solve(hong_kong_slants(), method, geoid=0)
        ours = usual[["wet_refractivity"]].expand_dims("time").where(other["wet_refractivity"].notnull())
        assert rmse(ours, plume()) < rmse(other, plume()), method


def test_it_learns_the_noise_and_says_where_the_data_told(usual):
    still = simulate_slants(hong_kong_stations(), np.array([NOON]), ExponentialScene(), noise_mm=1.2)
    assert solve(still)["ray_noise"].item() == pytest.approx(1.2, rel=0.15)
    assert usual["ray_noise"] > 2  # the plume moves during the window, and that counts as noise
    assert (usual["true_slant_stations"], usual["downweighted_stations"]) == (18, "")
    assert 0 <= usual["information"].min() < usual["information"].max() < 1
    assert usual["information"].sel(height=1000).mean() > 0.4 > usual["information"].sel(height=12000).mean()
    assert usual["wet_refractivity_sigma"].min() > 0


def test_true_slants_tell_more_than_rebuilt_ones():
    ratios = []
    for seed in range(3):
        scene = PlumeScene(hong_kong_stations(), NOON, seed)
        slants = simulate_slants(hong_kong_stations(), np.unique(hong_kong_slants()["time"]), scene)
        reduced = gt.solve(rebuilt(slants), geoid=0)
        assert reduced["true_slant_stations"] == 0
        ratios.append(rmse(gt.solve(slants, geoid=0), scene) / rmse(reduced, scene))
    assert max(ratios) < 1
    assert np.mean(ratios) < 0.95


def test_true_slants_lose_nothing_to_compression(monkeypatch):
    slants = hong_kong_slants().query("station < 'HKLT'")
    fixed = {"prior_sigma": 10, "ray_noise_mm": 2.5, "zenith_noise_mm": 2, "gradient_noise_mm": 0.3}
    compressed = solve(slants, **fixed)
    monkeypatch.setattr(patterns, "FAINTEST_SIGNAL", 1e-9)
    assert distance(solve(slants, **fixed), compressed) < 0.05


@pytest.mark.parametrize("prepare", [rebuilt, lambda slants: slants])
@pytest.mark.parametrize("at_zenith", [True, False])
def test_a_biased_station_is_named_and_hardly_moves_the_field(prepare, at_zenith):
    slants = prepare(hong_kong_slants())
    bias = 0.05 * (mapping(slants) if at_zenith else 1) * (slants["station"] == "HKKT")
    biased = slants.assign(swd_m=slants["swd_m"] + bias)
    robust = solve(biased)
    assert robust["downweighted_stations"] == "HKKT"
    assert distance(robust, solve(slants)) < 0.25 * distance(solve(biased, robust=False), solve(slants, robust=False))


def test_an_error_that_all_stations_share_by_elevation_is_not_taken_for_the_vapours_height(monkeypatch):
    slants = hong_kong_slants()
    shape = np.cos(np.radians(9 * slants["elevation_deg"])) + (20 / slants["elevation_deg"]) ** 2 / 2
    biased = slants.assign(swd_m=slants["swd_m"] + 0.001 * shape * mapping(slants))
    allowed_for = gt.solve(biased, geoid=0)
    assert rmse(allowed_for, plume()) < rmse(gt.solve(rebuilt(biased), geoid=0), plume())
    monkeypatch.setattr(elevation_errors, "CHANCE_MARGIN", np.inf)
    assert rmse(gt.solve(biased, geoid=0), plume()) > 1.2 * rmse(allowed_for, plume())


def test_a_wild_ray_is_rejected_and_counted(usual):
    slants = hong_kong_slants()
    slants.loc[5, "swd_m"] += 0.5
    result = solve(slants)
    assert result["rays_rejected"] == 1
    assert distance(result, usual) < 0.1


def test_refractivity_is_never_negative():
    slants = hong_kong_slants()
    result = solve(slants.assign(swd_m=slants["swd_m"] * np.where(slants["longitude"] > 114.2, -0.01, 0.1)))
    assert 0 < min(result["wet_refractivity"].min(), result["node_refractivity"].min()) < 0.1


def test_surface_humidity_corrects_the_lowest_layer_and_sets_the_scale_height():
    stations, scene = hong_kong_stations(), ExponentialScene(surface_ppm=130, scale_height_m=1500)
    slants = rebuilt(simulate_slants(stations, np.array([NOON]), scene))
    humidity = 100 * 130 * np.exp(-stations["height_m"] / 1500) / 149.5  # saturation at 300 K is 149.5 ppm
    met = pd.DataFrame(
        {
            "station": stations["station"] + "00HKG",
            "time": NOON,
            "temperature_K": 300,
            "relative_humidity_percent": humidity,
        }
    )
    without, given = solve(slants), solve(slants, met=met)
    errors = [abs(result["wet_refractivity"].sel(height=0).mean() - 130) for result in (without, given)]
    assert errors[1] < 0.25 * errors[0]
    assert given["surface_count"] == 18
    assert given["scale_height"] == pytest.approx(1500, rel=0.03)


def test_a_vmf_grid_moves_the_vapour_to_its_height():
    slants = rebuilt(hong_kong_slants())

    def mean_height_m(aw, **options):
        grid = pd.DataFrame(
            [(NOON, lat, lon, aw) for lat in (22, 24) for lon in (112.5, 115)],
            columns=["time", "latitude", "longitude", "aw"],
        )
        profile = solve(slants, vmf=grid, **options)["wet_refractivity"].mean(["latitude", "longitude"])
        return float((profile * profile["height"]).integrate("height") / profile.integrate("height"))

    assert mean_height_m(0.00050) + 100 < mean_height_m(0.00070)
    assert mean_height_m(0.00050, vmf_height=False) == mean_height_m(0.00070, vmf_height=False)


def test_true_slants_in_tiles_give_the_exact_solution_and_its_uncertainty(monkeypatch):
    fixed = {"prior_sigma": 10, "ray_noise_mm": 2.5, "zenith_noise_mm": 2, "gradient_noise_mm": 0.3}
    slants = hong_kong_slants()
    biased = slants.assign(swd_m=slants["swd_m"] + 0.05 * mapping(slants) * (slants["station"] == "HKKT"))
    exact = solve(slants, **fixed, robust=False)
    monkeypatch.setattr(tiles, "SYSTEM_ROWS", 96)
    monkeypatch.setattr(tiles, "SYSTEM_STATIONS", 1)
    monkeypatch.setattr(tiles, "WHOLE_ROWS", 1)
    tiled = solve(slants, **fixed, robust=False)
    assert solve(biased, **fixed)["downweighted_stations"] == "HKKT"
    assert 0 < distance(exact, tiled) < 0.02
    ratio = tiled["wet_refractivity_sigma"] / exact["wet_refractivity_sigma"]
    assert_allclose(ratio.mean(), 1, atol=0.04)
    assert_allclose(ratio, 1, atol=0.35)


@pytest.mark.parametrize("setting", [{"matrix_free": True}, {"samples": 8}])
def test_the_settings_of_random_samples_are_accepted_with_a_warning(usual, setting):
    with pytest.warns(gt.DataWarning, match="is not used: optimal solves networks of every size in one way"):
        assert distance(solve(hong_kong_slants(), **setting), usual) == 0


def waves(stations, noise_mm, seed=0, tilt_mm=0.0):
    """Simulated ZWDs and gradients under a few waves, and the true ZWD anywhere."""
    rng = np.random.default_rng(seed)
    numbers, phases = rng.normal(0, 1 / 25, (2, 40)), rng.uniform(0, 7, 40)  # per km, north and east

    def angles(latitude, longitude):
        return 111.2 * (np.multiply.outer(latitude, numbers[0]) + np.multiply.outer(longitude, numbers[1])) + phases

    def zenith_m(latitude, longitude):
        return 0.25 + 0.003 * np.cos(angles(latitude, longitude)).sum(axis=-1)

    table = pd.DataFrame(rng.uniform([-1, 30], [1, 32], (stations, 2)), columns=["latitude", "longitude"])
    place = table["latitude"].to_numpy(), table["longitude"].to_numpy()
    gradients_m = -2 * 0.003 * np.sin(angles(*place)) @ numbers.T + rng.normal(tilt_mm, noise_mm, (stations, 2)) / 1000
    table[["gradient_north_m", "gradient_east_m"]] = gradients_m
    table = table.assign(station=np.arange(stations).astype(str), time=NOON, height_m=0.0)
    return table.assign(zwd_m=zenith_m(*place) + rng.normal(0, 0.002, stations)), zenith_m


def column_error_m(result, zenith_m):
    columns_m = 1e-6 * result["wet_refractivity"].integrate("height")
    return float((columns_m - zenith_m(*np.meshgrid(result["latitude"], result["longitude"], indexing="ij"))).std())


def test_gradients_count_as_far_as_their_learnt_error_allows():
    (good, truth), (bad, _) = waves(40, 0.15), waves(40, 3.0)
    without = column_error_m(solve(good.drop(columns=["gradient_north_m", "gradient_east_m"])), truth)
    with_good, with_bad = solve(good), solve(bad)
    assert with_good["gradient_noise"] < 0.4
    assert with_bad["gradient_noise"] == pytest.approx(3.0, rel=0.3)
    assert column_error_m(with_good, truth) < 0.8 * without
    assert column_error_m(with_bad, truth) < 1.05 * without


def test_a_hydrostatic_gradient_hardly_moves_the_vapour():
    level, tilted = (solve(waves(40, 0.15, tilt_mm=tilt_mm)[0]) for tilt_mm in (0.0, 0.5))
    assert distance(level, tilted) < 0.25 * level["wet_refractivity_sigma"].mean()


def test_a_wild_gradient_does_not_discredit_its_station():
    table, _ = waves(40, 0.15)
    wild = solve(table.assign(gradient_east_m=table["gradient_east_m"] + 0.02 * (table.index == 7)))
    assert wild["downweighted_stations"] == ""
    assert distance(wild, solve(table)) < 0.25 * wild["wet_refractivity_sigma"].mean()


def test_the_grid_has_detail_that_a_coarse_mesh_lacks_and_samples_come_from_it():
    table, truth = waves(200, 0.15)
    result = solve(table, spacing_km=40, resolution_km=8)
    from_nodes = result.drop_attrs(deep=False).assign_attrs(result.attrs | {"grid_has_detail": 0})
    grid = np.meshgrid(result["height"], result["latitude"], result["longitude"], indexing="ij")
    assert_allclose(gt.sample(result, *grid[1:], grid[0]), result["wet_refractivity"], rtol=1e-6)
    coarse = result.assign(
        wet_refractivity=result["wet_refractivity"].copy(data=gt.sample(from_nodes, *grid[1:], grid[0]))
    )
    assert column_error_m(result, truth) < 0.7 * column_error_m(coarse, truth)


def test_given_variances_are_used_as_they_are():
    result = solve(
        hong_kong_slants(), zenith_noise_mm=7, prior_sigma=1e-3, horizontal_length_km=20, vertical_length_m=500
    )
    assert result["zenith_noise"] == 7
    assert result["node_refractivity"].std("node").max() < 1e-3  # so tight a prior leaves the level background
    xr.testing.assert_allclose(result["information"], 0 * result["information"], atol=1e-3)
