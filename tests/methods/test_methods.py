import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.methods.registry import METHODS
from gnss_tomo_gpu.settings import METHOD_NAMES
from gnss_tomo_gpu.simulation.networks import hong_kong_stations
from gnss_tomo_gpu.simulation.slants import simulate_slants
from tests.scenarios import HOUR, NOON, ExponentialScene, hong_kong_slants, plume, rmse, sounding, write_era5

KINGS_PARK = 22.31, 114.17  # the radiosonde site

every_method = pytest.mark.parametrize("method", METHOD_NAMES)


def test_every_name_has_a_method():
    assert set(METHODS) == set(METHOD_NAMES)


@every_method
def test_a_saved_field_is_near_the_truth_and_can_be_sampled(method, tmp_path):
    gt.write_result(gt.solve(hong_kong_slants(0, 2), method, geoid=0), tmp_path / "result.nc", exact=True)
    result = gt.open_result(tmp_path / "result.nc")
    assert result["status"].to_numpy().tolist() == [0, 1, 0]
    ratios = result["residual_rms"] / result["first_guess_residual_rms"]
    assert ratios[0] < 0.8
    assert ratios[2] < 1  # the plume has gone, and little but noise is left to fit
    if method.startswith("voxel"):  # steps in height cost 4 ppm by themselves
        assert rmse(result, plume()) < 6
    else:
        assert rmse(result, plume()) < rmse(result, plume(), "wet_refractivity_first_guess")
    grid = result["wet_refractivity"].sel(time=NOON)
    place = grid["latitude"].to_numpy()[:, None], grid["longitude"].to_numpy(), grid["height"].to_numpy()[:, None, None]
    assert_allclose(gt.sample(result, *place, time=NOON), grid, rtol=1e-5, atol=1e-5)
    assert np.isnan(gt.sample(result, [22.3, 30.0], 114.1, [20e3, 1e3], NOON)).all()
    nodes = gt.nodes_table(result).query("time == @NOON and 22.2 < latitude < 22.5 and 114 < longitude < 114.3")
    result = result.assign_attrs(grid_has_detail=0)  # or the grid would be sampled
    assert_allclose(
        gt.sample(result, *nodes.to_numpy()[:, 1:4].T, NOON), nodes["wet_refractivity_ppm"], rtol=1e-4, atol=1e-4
    )


@every_method
@pytest.mark.parametrize("names", [("HKPC", "HKSS", "HKOH"), ("HKFN", "T430", "HKQT"), ("HKSC",)])
def test_three_stations_or_fewer_are_enough(method, names):
    result = gt.solve(hong_kong_slants().query("station in @names"), method, geoid=0)
    assert result["status"].item() == 0
    assert rmse(result, plume()) < 9


@pytest.mark.parametrize("method", ["hull", "box"])
def test_adaptive_meshes_widen_with_height_and_give_nan_beyond_the_rays(method):
    slants = hong_kong_slants().query("station in ('HKPC', 'HKSS', 'HKOH')")
    result = gt.solve(slants, method, geoid=0, region=(22.1, 22.6, 113.8, 114.5))
    covered = result["wet_refractivity"].notnull().mean(["time", "latitude", "longitude"])
    assert 0 < covered.sel(height=0) < 0.3 < covered.sel(height=3000) < covered.sel(height=12000)
    assert np.isfinite(gt.sample(result, *KINGS_PARK, 100.0))


def test_more_neighbours_give_a_smoother_field():
    def roughness(neighbours):
        field = gt.solve(hong_kong_slants(), "idw", geoid=0, neighbours=neighbours)["wet_refractivity"]
        assert (field.sel(height=12000) == 0).all()
        return float(abs(field.diff("longitude", 2)).mean())

    assert roughness(4) > roughness(8) > roughness(12)


@pytest.mark.parametrize("solver", ["cholesky", "svd", "art"])
def test_voxels_recover_the_layer_means_of_an_exponential_atmosphere(solver):
    slants = simulate_slants(hong_kong_stations(), np.array([NOON]), ExponentialScene(), noise_mm=0)
    heights = np.arange(0, 12001, 1000)
    result = gt.solve(slants, "voxel", geoid=0, solver=solver, scale_height_m=2000, heights=heights, min_improvement=0)
    assert_allclose(
        gt.sample(result, *KINGS_PARK, heights[:5] + 500), -200 * np.diff(np.exp(-heights[:6] / 2000)), rtol=0.08
    )


def test_variance_components_use_the_soundings_and_reject_a_wild_ray():
    slants = hong_kong_slants()
    slants.loc[5, "swd_m"] += 0.5
    prior = pd.concat([sounding(NOON - 12 * HOUR * step, 295.0 + step % 3) for step in range(5)])
    result = gt.solve(slants, "voxel-vce", prior, geoid=0)
    assert 1 <= result["rays_rejected"] < 0.05 * len(slants)
    clean = gt.solve(hong_kong_slants(), "voxel-vce", prior, geoid=0)
    assert result["residual_rms"] < 1.1 * clean["residual_rms"]  # with that ray it would be 1.4 times
    assert result["iterations"] > 1


@pytest.mark.parametrize(
    ("options", "status", "reason"),
    [
        ({"method": "voxel-vce", "max_iterations": 1}, 4, "after 1 iterations"),
        ({"method": "voxel", "constraint_weight": 1e-30}, 3, "condition"),
    ],
)
def test_an_untrustworthy_solution_is_flagged_with_its_reason(options, status, reason):
    result = gt.solve(hong_kong_slants(), geoid=0, **options)
    assert result["status"] == status
    assert reason in result["status_reason"].item()
    assert result["wet_refractivity"].isnull().all()


def test_stored_coefficients_give_the_field_and_say_what_chose_them(tmp_path):
    result = gt.solve(hong_kong_slants(), "voxel-poly", geoid=0).isel(time=0)
    place = (np.array(KINGS_PARK) - result.attrs["polynomial_centre"]) / result.attrs["polynomial_scale"]
    terms = place[0] ** result["latitude_power"] * place[1] ** result["longitude_power"]
    assert_allclose(xr.dot(result["polynomial_coefficients"], terms), gt.sample(result, *KINGS_PARK, result["level"]))
    assert result["polynomial_selection"] == "cross-validation"
    chosen = gt.solve(hong_kong_slants(), "voxel-poly", geoid=0, reference=write_era5(tmp_path / "era5.nc"))
    assert chosen["polynomial_selection"] == "reference model"
    with pytest.warns(gt.DataWarning, match="not independent"):
        gt.validate(chosen, model=tmp_path / "era5.nc")


@pytest.mark.parametrize("options", [{"method": "idw"}, {"method": "hull"}, {"method": "voxel", "solver": "art"}])
def test_mart_fits_the_slants_as_well_as_art_does(options):
    added, multiplied = (gt.solve(hong_kong_slants(), geoid=0, algorithm=name, **options) for name in ("art", "mart"))
    assert multiplied["residual_rms"] < min(1.2 * added["residual_rms"], 0.8 * added["first_guess_residual_rms"])
    assert 0.01 < abs(multiplied["wet_refractivity"] - added["wet_refractivity"]).mean() < 1
    assert multiplied["wet_refractivity"].min() >= 0


def test_mart_says_what_it_cannot_use():
    slants = hong_kong_slants().copy()
    slants.loc[slants.index[:3], "swd_m"] = -0.001
    with pytest.warns(gt.DataWarning, match="MART passed over 3 slants"):
        assert gt.solve(slants, "nodes", geoid=0, algorithm="mart")["wet_refractivity"].notnull().all()
    with pytest.warns(gt.DataWarning, match="--algorithm is not used"):
        gt.solve(hong_kong_slants()[::20], geoid=0, algorithm="mart")
    with pytest.raises(gt.InputError, match="at most 1"):
        gt.Settings(algorithm="mart", relaxation=1.5)
