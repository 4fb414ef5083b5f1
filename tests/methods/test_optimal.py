import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.evaluation.networks import hong_kong_stations
from gnss_tomo_gpu.evaluation.simulation import simulate_slants
from gnss_tomo_gpu.inversion.bayes import elevation_errors, true_slants
from gnss_tomo_gpu.settings import METHOD_NAMES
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


def test_true_slants_tell_more_than_rebuilt_ones_and_lose_nothing_to_compression(usual, monkeypatch):
    reduced = solve(rebuilt(hong_kong_slants()))
    assert reduced["true_slant_stations"] == 0
    assert rmse(usual.expand_dims("time"), plume()) < 0.95 * rmse(reduced.expand_dims("time"), plume())
    slants = hong_kong_slants().query("station < 'HKLT'")
    fixed = {"prior_sigma": 10, "ray_noise_mm": 2.5, "zenith_noise_mm": 2, "gradient_noise_mm": 0.3}
    compressed = solve(slants, **fixed)
    monkeypatch.setattr(true_slants, "FAINTEST_SIGNAL", 1e-9)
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
    assert result["wet_refractivity"].min() == result["node_refractivity"].min() == 0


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


def test_conjugate_gradients_give_the_direct_solution_and_its_uncertainty():
    fixed = {"prior_sigma": 10, "ray_noise_mm": 2.5, "zenith_noise_mm": 2, "gradient_noise_mm": 0.3}
    slants = hong_kong_slants()
    slants["swd_m"] += 0.05 * mapping(slants) * (slants["station"] == "HKKT")
    direct, iterative = solve(slants, **fixed), solve(slants, **fixed, matrix_free=True, samples=256)
    assert iterative["downweighted_stations"] == "HKKT"
    assert distance(direct, iterative) < 0.02
    ratio = iterative["wet_refractivity_sigma"] / direct["wet_refractivity_sigma"]
    assert_allclose(ratio.mean(), 1, atol=0.04)
    assert_allclose(ratio, 1, atol=0.35)


def test_given_variances_are_used_as_they_are():
    result = solve(
        hong_kong_slants(), zenith_noise_mm=7, prior_sigma=1e-3, horizontal_length_km=20, vertical_length_m=500
    )
    assert result["zenith_noise"] == 7
    assert result["node_refractivity"].std("node").max() < 1e-3  # so tight a prior leaves the level background
    xr.testing.assert_allclose(result["information"], 0 * result["information"], atol=1e-3)
