"""Each epoch's equations, and the results of a solver of one's own."""

import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.settings import METHOD_NAMES
from tests.run import zenith_files
from tests.scenarios import NOON, ExponentialScene, hong_kong_slants, hong_kong_stations, simulate_slants, sounding

OPTIONS = {"geoid": 0, "step": "1h"}
pytestmark = pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.DataWarning")


@pytest.fixture(scope="module")
def system():
    return next(gt.linear_systems(hong_kong_slants()[::4], "nodes", **OPTIONS))


@pytest.mark.parametrize("method", METHOD_NAMES[1:])
def test_the_methods_own_solution_gives_the_methods_own_result(method):
    slants = hong_kong_slants(0, 1)[::3]
    expected = gt.solve(slants, method, **OPTIONS)
    unknowns = gt.solve(slants, "voxel", **OPTIONS) if method == "voxel-poly" else expected
    results = []
    for system, values in zip(
        gt.linear_systems(slants, method, **OPTIONS), unknowns["node_refractivity"].data, strict=True
    ):
        assert system.matrix.shape == (len(system.rays), system.mesh.size)
        results.append(system.result(values[np.isfinite(values)]))
    found = xr.concat(results, "time")
    assert set(found.variables) == set(expected.variables)
    for name in "wet_refractivity", "wet_refractivity_first_guess", "precipitable_water", "ray_coverage", "status":
        assert_allclose(found[name], expected[name], atol=2e-3, err_msg=name)
    if method not in ("idw", "voxel-vce"):  # those take their residuals before filling, or without rejected rays
        assert_allclose(found["station_residual"], expected["station_residual"], atol=1e-7)


@pytest.mark.parametrize(("method", "tolerance"), [("nodes", 0.003), ("idw", 0.03), ("voxel", 0.03)])
def test_the_matrix_turns_ppm_into_the_metres_of_the_delays(method, tolerance):
    slants = simulate_slants(hong_kong_stations(), np.array([NOON]), ExponentialScene(), noise_mm=0)
    (system,) = gt.linear_systems(slants, method, geoid=0, scale_height_m=2000)
    nodes = gt.nodes_table(system.result(system.first_guess))
    field = 100 * np.exp(-nodes["height_m"].to_numpy() / 2000)
    assert_allclose(system.matrix @ field, system.delays, rtol=tolerance)
    assert_allclose(system.sigma, 0.0025 / np.sin(np.radians(system.rays["elevation_deg"])), rtol=0.03)
    assert abs(system.constraints @ field - system.constraint_values).max(initial=0) < 0.3  # the top is not quite dry
    assert bool(system.constraints.shape[0]) == (method != "nodes")


def test_the_rays_are_in_the_order_of_the_rows():
    slants = hong_kong_slants().sample(300, random_state=0)
    (system,) = gt.linear_systems(slants, "voxel", **OPTIONS)
    both = system.rays.astype({"station": str, "satellite": str}).merge(slants, on=["time", "station", "satellite"])
    assert_array_equal(both["swd_m_y"], system.delays)
    assert_array_equal(both["sigma_m_y"], system.sigma)
    lengths_m = 1e6 * system.matrix @ np.ones(system.mesh.size)
    assert_allclose(lengths_m * np.sin(np.radians(both["elevation_deg_y"])), 12000 - both["height_m_y"], rtol=0.03)


def test_the_sounding_constraint_has_its_values():
    (system,) = gt.linear_systems(hong_kong_slants(), "voxel-vce", prior=sounding(), **OPTIONS)
    layers = system.mesh.shape[0]
    assert np.flatnonzero(system.constraint_values).tolist() == list(range(len(system.constraint_values)))[-layers:]
    assert isinstance(system.constraints, scipy.sparse.csr_matrix)


def test_zenith_delays_with_a_gap():
    delays = zenith_files.delays([0, 4])
    with pytest.warns(gt.DataWarning, match="epoch at .*T02:00:00 has no system: no slants in the window"):
        systems = list(gt.linear_systems(delays, "idw", step="2h", **zenith_files.COARSE))
    assert [str(system.time)[11:13] for system in systems] == ["00", "04"]


def test_changing_a_system_harms_no_result(system):
    before = system.result(system.first_guess)
    (changed,) = gt.linear_systems(hong_kong_slants()[::4], "nodes", **OPTIONS)
    x = changed.first_guess.copy()
    first = changed.result(x)
    for array in changed.first_guess, changed.delays, changed.matrix.data, changed.matrix.indices:
        array *= 0
    changed.result(2 * x)
    assert first.equals(before)
    assert changed.result(x).equals(before)


def test_its_result_is_like_any_other(system, tmp_path):
    result = system.result(system.first_guess)
    gt.write_result(result, tmp_path / "own.nc")
    gt.write_report(tmp_path / "own.nc", tmp_path / "own.html")
    assert "own solver" in (tmp_path / "own.html").read_text()
    assert "nodes, own solver" in gt.plot_slices(gt.open_result(tmp_path / "own.nc")).get_suptitle()
    solution, first_guess = gt.validate(result, sounding())["rmse"][:2]
    assert solution == pytest.approx(first_guess, rel=0.05)


def test_bad_solutions(system):
    guess = system.first_guess
    for x, message in [
        (guess[1:], r"a value for each unknown, with shape \(\d+,\)"),
        (np.where(guess > 50, np.nan, guess), "is nan"),
        (1e40 * guess, "smaller than"),
        ((guess, 1, 7), r"the solution alone, such as lsqr"),
        (gt.art(system.matrix, system.delays, sweeps=1), "the solution alone"),
        ("field", "must hold real numbers"),
    ]:
        with pytest.raises(gt.InputError, match=message):
            system.result(x)
    with pytest.warns(gt.DataWarning, match="below zero"):
        assert system.result(guess - 5)["wet_refractivity"].min() == 0


def test_bad_input_is_refused_before_any_system_is_asked_for():
    slants = hong_kong_slants()
    for arguments, options, message in [
        ((slants, "optimal"), {}, "optimal has no such system of equations; name one of idw, hull"),
        ((slants, "lsqr"), {}, "method must be one of"),
        ((slants, "idw"), {"spacing": 3}, "no setting named spacing"),
        ((slants.drop(columns="swd_m"), "idw"), {}, "no column swd_m"),
    ]:
        with pytest.raises(gt.InputError, match=message):
            gt.linear_systems(*arguments, **options)
    with pytest.warns(gt.DataWarning, match="--sweeps is not used: the solver is your own"):
        gt.linear_systems(slants, "idw", sweeps=3)


def test_voxels_are_not_held_to_the_size_of_least_squares():
    (system,) = gt.linear_systems(hong_kong_slants(), "voxel", spacing_km=1.2, **OPTIONS)
    assert system.mesh.size > 8000
