"""The CUDA back end gives the CPU's results. These run on a real GPU if there is one, and in make test-ptx."""

import runpy
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.compute.arrays import on_device, to_host
from gnss_tomo_gpu.compute.kriging.sample import Sample
from gnss_tomo_gpu.compute.kriging.systems import VARIANCE
from gnss_tomo_gpu.compute.runtime.dispatch import dispatch
from gnss_tomo_gpu.compute.runtime.work import Work
from gnss_tomo_gpu.compute.sparse import sparse_module
from tests import cases, naive
from tests.compute.kriging.test_kriging import assert_right
from tests.run import zenith_files
from tests.scenarios import HOUR, NOON, hong_kong_slants, mapping, rebuilt, sounding, write_era5

pytestmark = pytest.mark.usefixtures("device")
precisions = pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 5e-5)])


def both(function, *arguments, **options):
    return function(*arguments, **options, backend="cuda"), function(*arguments, **options, backend="cpu")


def assert_same_matrix(found, expected, tolerance):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert_array_equal(found.indptr, expected.indptr)
    assert_array_equal(found.indices, expected.indices)
    assert_allclose(found.data, expected.data, rtol=tolerance)


def assert_same_solution(found, expected, tolerance):
    assert (found.backend, found.sweeps, found.stop_reason) == ("cuda", expected.sweeps, expected.stop_reason)
    assert found.x.dtype == expected.x.dtype
    assert_allclose(to_host(found.x), expected.x, rtol=tolerance, atol=tolerance)
    assert_allclose(found.residual_norm, expected.residual_norm, rtol=10 * tolerance, atol=10 * tolerance)


@precisions
@pytest.mark.parametrize(("count", "radius"), [(0, None), (131, None), (37, 6371e3)])
def test_intersection(count, radius, dtype, tolerance):
    origins, directions = cases.rays(np.random.default_rng(0), count, dtype=dtype)
    directions[::5, 2] *= -1
    for found, expected in zip(
        *both(gt.intersect_planes, origins, directions, [0, 1e3, 9e3, 4e5], radius), strict=True
    ):
        assert (type(found), found.dtype) == (np.ndarray, dtype)
        assert_allclose(found, expected, rtol=tolerance)


@precisions
@pytest.mark.parametrize(("k", "power"), [(1, 1.0), (4, 1.0), (12, 2.5)])
def test_idw_with_ties(k, power, dtype, tolerance):
    rng = np.random.default_rng(k)
    points = np.vstack([rng.normal(2, 4, (50, 2)), cases.grid(9, 9, 0.5), np.full((1, 2), 0.1)]).astype(dtype)
    found, expected = both(gt.idw_weights, points, rng.permutation(cases.grid(6, 5)).astype(dtype), k, power)
    assert_array_equal(found[0], expected[0])
    assert_allclose(found[1], expected[1], rtol=tolerance)


@precisions
@pytest.mark.parametrize(("k", "quadrature", "radius"), [(4, "boole", 6371e3), (12, "midpoint", None)])
def test_a_ragged_batch_of_design_matrices(k, quadrature, radius, dtype, tolerance):
    rng = np.random.default_rng(k)
    origins, directions = zip(*(cases.rays(rng, count, dtype=dtype) for count in (33, 0, 1, 10)), strict=True)
    origins[0][4, 2] = 50e3  # an empty row
    meshes = [gt.NodeMesh(*cases.planes(rng)) for _ in origins]
    matrices = both(gt.design_matrices, origins, directions, meshes, k, quadrature, [1e3, 2e3, 3e3, 4e3], radius=radius)
    for found, expected in zip(*matrices, strict=True):
        assert_same_matrix(found, expected, tolerance)


@precisions
def test_bilinear_design_matrices(dtype, tolerance):
    rng = np.random.default_rng(8)
    origins, directions = zip(*(cases.rays(rng, count, dtype=dtype) for count in (29, 0, 3)), strict=True)
    mesh = gt.GridMesh([0, 1000, 2200], np.linspace(-15e3, 30e3, 40), [-3e4, 0, 1e3, 3e4])
    matrices = both(
        gt.design_matrices, origins, directions, mesh, scale_height=[1e3, 2e3, 3e3], interpolation="bilinear"
    )
    for found, expected in zip(*matrices, strict=True):
        assert_same_matrix(found, expected, tolerance)


@precisions
@pytest.mark.parametrize("radius", [None, 6371e3])
def test_a_ragged_batch_of_path_lengths(device, radius, dtype, tolerance):
    rng = np.random.default_rng(7)
    origins, directions = zip(*(cases.rays(rng, count, dtype=dtype) for count in (29, 0, 3)), strict=True)
    grid = gt.VoxelGrid(np.linspace(-15e3, 30e3, 40), [-3e4, 0, 1e3, 3e4], [0, 1000, 2000])
    on_gpu = gt.path_lengths_batch(list(map(device.xp.asarray, origins)), directions, grid, radius=radius)
    for found, expected in zip(
        on_gpu, gt.path_lengths_batch(origins, directions, grid, radius=radius, backend="cpu"), strict=True
    ):
        assert_same_matrix(found.matrix.get(), expected.matrix, tolerance)
        assert_array_equal(found.crossed.get(), expected.crossed)
        assert_array_equal(found.inside.get(), expected.inside)


@pytest.mark.parametrize("seed", range(24))
def test_art_under_every_option(seed):
    rng = np.random.default_rng(seed)
    dtype, tolerance = [(np.float64, 1e-10), (np.float32, 5e-5)][seed % 2]
    rows, columns = rng.integers(1, 24), rng.choice([5, 40, 150])
    A, b = cases.system(rng, rows, columns, rng.uniform(0.1, 1), [None, None, 3][seed % 3], dtype)
    assert_same_solution(*both(gt.art, A, b, **cases.art_options(rng, rows, columns)), tolerance)


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.parametrize("form", ["mart", "noise"])
def test_mart_and_the_regularised_form_agree_with_naive(seed, form):
    rng = np.random.default_rng(seed)
    dtype, tolerance = [(np.float64, 1e-10), (np.float32, 5e-5)][seed % 2]
    rows, columns = rng.integers(1, 24), rng.choice([5, 40, 150])
    A, b = cases.positive_system(rng, rows, columns, rng.uniform(0.1, 1), [None, None, 3][seed % 3], dtype)
    if form == "mart":
        options = cases.mart_options(rng, rows, columns)
        found, (x, sweeps) = gt.mart(A, b, **options, backend="cuda"), naive.art(A, b, **options, multiplicative=True)
    else:
        options = cases.art_options(rng, rows, columns) | {"noise": rng.uniform(0, 3, rows)}
        found, (x, sweeps) = gt.art(A, b, **options, backend="cuda"), naive.art(A, b, **options)
    assert (found.backend, found.sweeps, found.x.dtype) == ("cuda", sweeps, dtype)
    assert_allclose(found.x, x, rtol=tolerance, atol=tolerance)
    assert_allclose(found.residual_norm, np.linalg.norm(b - A.astype(float) @ found.x, axis=0), atol=1e-10)


@pytest.mark.parametrize("steps_a_launch", [1, 25, 10**6])
@pytest.mark.parametrize("block_size", [1, 3])
def test_a_batch_for_mart_in_every_way_of_launching(device, monkeypatch, steps_a_launch, block_size):
    monkeypatch.setattr(device, "steps_a_launch", steps_a_launch)
    rng = np.random.default_rng(block_size)
    systems = [cases.positive_system(rng, *shape, 0.6) for shape in [(9, 140), (0, 4), (20, 12)]]
    options = {"sweeps": 5, "block_size": block_size, "bounds": (0, 1.1), "tol": 0.1}
    for found, expected in zip(*both(gt.mart_batch, *zip(*systems, strict=True), **options), strict=True):
        assert_same_solution(found, expected, 1e-10)


@pytest.mark.parametrize(("solve", "options"), [(gt.art, {"noise": 0.5}), (gt.art, {}), (gt.mart, {})])
def test_a_prepared_matrix_on_either_back_end(device, solve, options):
    rng = np.random.default_rng(0)
    A, b = cases.positive_system(rng, 20, 50)
    options = options | {"column_scale": rng.uniform(1, 2, 50)}
    expected = solve(A, b, sweeps=3, **options, backend="cpu")
    on_gpu, on_cpu = both(gt.prepare_matrix, A, **options)
    assert gt.prepare_matrix(device.xp.asarray(A.toarray())).backend == on_gpu.backend == "cuda"
    for prepared, backend in [(on_gpu, "auto"), (on_cpu, "cuda")]:
        from_host, from_device = (
            solve(prepared, side, sweeps=3, backend=backend) for side in (b, device.xp.asarray(b))
        )
        assert (on_device(from_host.x), on_device(from_device.x)) == (False, True)
        assert_same_solution(from_host, expected, 1e-10)
        assert_same_solution(from_device, expected, 1e-10)
    assert_allclose(solve(on_gpu, b, sweeps=3, backend="cpu").x, expected.x, rtol=1e-10)


@pytest.mark.parametrize("block_size", [1, 3, 300])
@pytest.mark.parametrize("stop", [{}, {"tol": 0.3}, {"min_improvement": 0.3}])
def test_a_ragged_batch_of_systems(block_size, stop):
    rng = np.random.default_rng(block_size)
    shapes = [(9, 100, None), (0, 4, None), (5, 33, 2), (3, 7000, None), (17, 20, None), (2, 0, None)]
    systems = [cases.system(rng, rows, columns, min(1, 90 / (columns + 1)), sides) for rows, columns, sides in shapes]
    systems += [(scipy.sparse.csr_matrix((2, 3)), np.ones(2)), cases.system(rng, 4, 9, dtype=np.float32)]
    results = both(gt.art_batch, *zip(*systems, strict=True), sweeps=3, relaxation=0.6, block_size=block_size, **stop)
    for found, expected in zip(*results, strict=True):
        assert_same_solution(found, expected, 1e-10 if found.x.dtype == np.float64 else 5e-5)


@pytest.mark.parametrize("stop", [{}, {"tol": 0.85}])
def test_one_large_system_is_the_same_on_every_run(device, stop):
    rng = np.random.default_rng(5)
    A, b = cases.system(rng, 2 * device.whole_device_rows + 5, 90, 0.1, sides=2)
    A.data[::7] = 0  # a stored zero shares no column
    options = {"sweeps": 3, "block_size": device.whole_device_rows, "bounds": (-0.1, None), **stop}
    found, expected = both(gt.art, A, b, **options)
    assert_same_solution(found, expected, 1e-10)
    assert_array_equal(gt.art(A, b, **options, backend="cuda").x, found.x)


@pytest.mark.parametrize(("backend", "ran"), [("auto", "cuda"), ("cpu", "cpu")])
def test_device_arrays_in_give_device_arrays_out(device, backend, ran):
    rng, cupy = np.random.default_rng(6), device.xp
    rays, mesh = cases.rays(rng, 9), gt.NodeMesh([0, 3000, 6000], [cases.grid(4, 4, 1e4)] * 3)
    origins, directions = map(cupy.asarray, rays)
    points = gt.intersect_planes(origins, directions, [5000], backend=backend)[0]
    matrix = gt.design_matrix(origins, directions, mesh, backend=backend)
    b = matrix @ cupy.ones(mesh.size)
    options = {"x0": np.full(mesh.size, 0.5), "sweeps": 2, "bounds": (0, 2), "column_scale": np.arange(1, 49)}
    result = gt.art(matrix, b, **options, backend=backend)
    for output in (points, *gt.idw_weights(points[:, 0, :2], mesh.nodes[0], backend=backend), matrix, result.x):
        assert on_device(output)
    assert result.backend == ran
    assert_same_matrix(matrix.get(), gt.design_matrix(*rays, mesh, backend="cpu"), 1e-10)
    assert_allclose(result.x.get(), gt.art(matrix.get(), b.get(), **options, backend="cpu").x, rtol=1e-10)


def test_device_input_is_checked_and_made_canonical(device):
    cupy, sparse = device.xp, sparse_module(on_gpu=True)
    parts = np.array([1.0, 2.0, 3.0]), np.array([1, 0, 1], np.int32), np.array([0, 3], np.int32)
    matrix = sparse.csr_matrix(tuple(map(cupy.asarray, parts)), shape=(1, 2))
    assert_allclose(gt.art(matrix, [20], sweeps=1, relaxation=1).x.get(), [2, 4])
    assert_allclose(gt.art(cupy.asarray([[2.0, 4.0]]), [20], sweeps=1, relaxation=1).x.get(), [2, 4])
    with pytest.raises(gt.InputError, match=r"b\[0\] is nan"):
        gt.art(matrix, cupy.asarray([np.nan]))
    matrix.indices[0] = 2
    with pytest.raises(gt.InputError, match="outside the matrix"):
        gt.art(matrix, [20])


@pytest.mark.parametrize("method", ["idw", "hull", "voxel"])
@pytest.mark.parametrize("algorithm", ["art", "mart"])
def test_whole_epochs(method, algorithm):
    slants = hong_kong_slants(0, 2)[::90]
    options = {"method": method, "geoid": 0, "spacing_km": 40, "heights": (0, 2000, 5000, 9000), "sweeps": 2}
    if method == "voxel":
        options["solver"] = "art"
    found, expected = both(gt.solve, slants, algorithm=algorithm, **options)
    assert found["backend"].to_numpy().tolist() == ["cuda", "", "cuda"]
    xr.testing.assert_allclose(found.drop_vars("backend"), expected.drop_vars("backend"), rtol=1e-5)


def mixed_epochs():
    """Full SWDs, rebuilt ones with a bad station, none, and both kinds with a wild ray."""
    true = hong_kong_slants(0, 1, 3).query("satellite < 'E'")
    hours = ((true["time"] - NOON) / HOUR).round()
    smooth = true.groupby(hours, group_keys=False).apply(rebuilt)["swd_m"]
    delays_m = smooth.where((hours == 1) | ((hours == 3) & (true["station"] < "HKKT")), true["swd_m"])
    delays_m += 0.08 * mapping(true) * ((hours == 1) & (true["station"] == "HKKT"))
    delays_m.iloc[-7] += 0.5
    return true.assign(swd_m=delays_m)


@pytest.mark.parametrize("working_bytes", [2**16, 2**29])
@pytest.mark.parametrize("system_rows", [32, 256])
def test_optimal_estimation(system_rows, working_bytes, monkeypatch):
    monkeypatch.setattr("gnss_tomo_gpu.compute.cuda.backend.CudaBackend.working_bytes", working_bytes)
    monkeypatch.setattr("gnss_tomo_gpu.inversion.bayes.tiles.SYSTEM_ROWS", system_rows)
    monkeypatch.setattr("gnss_tomo_gpu.inversion.bayes.tiles.SYSTEM_STATIONS", 1)
    monkeypatch.setattr("gnss_tomo_gpu.inversion.bayes.tiles.WHOLE_ROWS", 1)
    options = {"geoid": 0, "spacing_km": 40, "heights": (0, 2000, 5000, 9000)}
    found, expected = both(gt.solve, mixed_epochs(), "optimal", **options)
    assert found["backend"].to_numpy().tolist() == ["cuda", "cuda", "", "cuda"]
    assert "HKKT" in expected["downweighted_stations"][1].item()
    assert expected["rays_rejected"][3] > 0
    assert 0 == expected["true_slant_stations"][1] < expected["true_slant_stations"][3] < expected["station_count"][3]
    xr.testing.assert_allclose(found.drop_vars("backend"), expected.drop_vars("backend"), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("method", ["optimal", "nodes"])
def test_zenith_delays_with_every_kind_of_prior_knowledge(method):
    delays = (
        zenith_files.delays(range(3)).drop(index=[4, 20]).assign(ztd_sigma_m=lambda table: 1e-5 * table["height_m"])
    )
    times = delays["time"].unique()
    launches = [
        sounding(times[0] - 12 * HOUR * age, 283 - age, station=f"P{age % 2}", place=(46 + age % 2, 19))
        for age in range(3)
    ]
    met = delays[["station", "time"]][::5].assign(temperature_K=290.0, relative_humidity_percent=60.0)
    vmf = pd.MultiIndex.from_product([times, (40, 50), (10, 30)], names=["time", "latitude", "longitude"])
    inputs = gt.Inputs(
        tropo=delays,
        prior=pd.concat(launches),
        profiles=launches[0],
        met=met,
        vmf=vmf.to_frame(index=False).assign(aw=5.8e-4),
    )
    with warnings.catch_warnings(action="ignore", category=gt.DataWarning):
        found, expected = both(
            gt.solve, inputs, method, cutoff=10 if method == "optimal" else 60, **zenith_files.COARSE
        )
    assert set(found["backend"].to_numpy()) == {"cuda"}
    assert (
        method == "nodes"
        or expected[["vmf_column_count", "surface_count", "profile_layer_count"]].to_array().all("variable").any()
    )
    xr.testing.assert_allclose(found.drop_vars("backend"), expected.drop_vars("backend"), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"time_reach": "1h"}, {"method": "nodes"}], ids=str)
def test_true_slants_with_a_weather_model(options, tmp_path):
    slants = hong_kong_slants(0, 1).query("satellite < 'E' and station < 'HKOH'")
    options = options | {"prior": write_era5(tmp_path / "era5.nc", [NOON, NOON + HOUR]), "geoid": 0, "spacing_km": 40}
    with warnings.catch_warnings(action="ignore", category=gt.DataWarning):
        found, expected = both(gt.solve, slants, heights=(0, 2000, 5000, 9000), **options)
    assert expected["model_refractivity"].notnull().all()
    xr.testing.assert_allclose(found.drop_vars("backend"), expected.drop_vars("backend"), rtol=1e-4, atol=1e-4)


def test_zenith_delays_that_are_mended_and_reach_out_in_time():
    delays = zenith_files.delays(range(3))
    met = delays[["station", "time", "height_m"]][:3].assign(pressure_hPa=990.0)
    with warnings.catch_warnings(action="ignore", category=gt.DataWarning):
        found, expected = both(gt.solve, delays, met=met, time_reach="1h", **zenith_files.COARSE)
    assert (expected["neighbour_count"] * expected["dry_error"]).all()
    xr.testing.assert_allclose(found.drop_vars("backend"), expected.drop_vars("backend"), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", Sample().calls())
@pytest.mark.parametrize(("rows", "levels"), [(9, 2), (66, 35)])
def test_a_kernel_of_optimal_estimation_gives_the_textbook_result(name, rows, levels):
    dispatch("cuda", (), Work(0.0), partial(assert_right, name, Sample(rows, levels, seed=rows)), resident=True)


def test_a_matrix_that_is_not_positive_definite_gives_no_number():
    sample = Sample()
    sample.table[5, VARIANCE] = -1e6
    assert np.isnan(dispatch("cuda", (), Work(0.0), sample.calls()["fit_kernel"], resident=True)).all()


def test_least_squares_says_that_it_ran_on_the_cpu():
    with pytest.warns(gt.DataWarning, match="--backend is not used: least squares runs on the CPU"):
        result = gt.solve(hong_kong_slants()[::40], "voxel", geoid=0, backend="cuda")
    assert result["backend"] == "cpu"


@pytest.mark.parametrize("steps_a_launch", [1, 25, 150])
@pytest.mark.parametrize("block_size", [1, 3])
@pytest.mark.parametrize("stop", [{}, {"tol": 0.3}, {"min_improvement": 0.3}])
def test_sweeps_that_take_several_launches(device, monkeypatch, steps_a_launch, block_size, stop):
    monkeypatch.setattr(device, "steps_a_launch", steps_a_launch)
    rng = np.random.default_rng(block_size)
    systems = [cases.system(rng, rows, columns, 0.5) for rows, columns in [(9, 140), (0, 4), (20, 12), (14, 30)]]
    options = {"sweeps": 7, "relaxation": 0.4, "block_size": block_size, "bounds": (-1, None), **stop}
    for found, expected in zip(*both(gt.art_batch, *zip(*systems, strict=True), **options), strict=True):
        assert_same_solution(found, expected, 1e-10)


def test_an_epoch_with_no_rays_crosses_no_voxel(device):
    none = device.xp.zeros((0, 3))
    assert not gt.path_lengths(none, none, gt.VoxelGrid([0, 1], [0, 1], [0, 1])).crossed.any()


@pytest.mark.parametrize("width", [2e4, 5e5])
@pytest.mark.parametrize("radius", [None, 6371e3])
def test_float32_moves_a_point_by_a_millionth_of_the_largest_coordinate(width, radius):
    origins, directions = cases.rays(np.random.default_rng(0), 2000, width)
    directions[::2] *= 1e-60
    found, expected = both(gt.intersect_planes, origins, directions, [3e3, 11e3], radius, precision="float32")
    assert found[0].dtype == np.float64
    assert 0 < np.abs(found[0] - expected[0]).max() < 1e-6 * np.abs(expected[0]).max()


@pytest.mark.parametrize(("east", "power"), [(0, 1.0), (5e6, 2.5)])
def test_float32_picks_other_neighbours_only_among_those_equally_near(east, power):
    rng = np.random.default_rng(1)
    nodes = cases.grid(20, 20, 5000.1) + np.array([east, 0])
    near_ties = nodes + 2500.05 + rng.normal(0, 1e-3, nodes.shape)
    points = np.vstack([rng.uniform(nodes.min(axis=0) - 1e4, nodes.max(axis=0), (2000, 2)), near_ties])
    found, expected = both(gt.idw_weights, points, nodes, 4, power, precision="float32")
    distances = [np.linalg.norm(nodes[indices] - points[:, None], axis=2) for indices in (found[0], expected[0])]
    tolerance = 1e-6 * nodes.max()
    assert (found[0] != expected[0]).any()
    assert_allclose(*distances, rtol=0, atol=tolerance)
    assert (np.abs(found[1] - expected[1]) < power * tolerance / distances[1][:, :1] + 1e-6).all()


def test_float32_design_matrices_and_a_whole_solve():
    rng = np.random.default_rng(2)
    mesh = gt.NodeMesh([0, 1000, 3000, 8000], rng.uniform(-5e4, 5e4, (4, 60, 2)))
    found, expected = both(gt.design_matrix, *cases.rays(rng, 200), mesh, radius=6371e3, precision="float32")
    assert_array_equal(found.indices, expected.indices)
    assert 0 < abs(found - expected).max() < 1e-5 * expected.max()

    options = {"method": "idw", "geoid": 0, "spacing_km": 20, "heights": (0, 2000, 5000, 9000), "backend": "cuda"}
    single, double = (gt.solve(hong_kong_slants()[::9], precision=name, **options) for name in ("float32", "float64"))
    assert 0 < abs(single["wet_refractivity"] - double["wet_refractivity"]).max() < 0.01


@pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.DataWarning")
def test_predicted_delays(device, monkeypatch):
    monkeypatch.setattr(device, "searches_a_multiprocessor", 1000 // device.multiprocessors)  # several launches
    slants = hong_kong_slants(0, 1)[::29]
    rays = slants.assign(elevation_deg=slants["elevation_deg"] - 7)
    for method in "optimal", "hull":
        found, expected = both(gt.predict_delays, gt.solve(slants, method, geoid=0, backend="cpu"), rays)
        pd.testing.assert_frame_equal(found, expected, rtol=1e-10)
        assert found.attrs == expected.attrs
        assert found.attrs["rays_continued" if method == "optimal" else "rays_without_solution"] > 0


@pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.DataWarning")
@pytest.mark.parametrize("method", ["idw", "voxel-vce"])
def test_a_linear_system_is_on_the_back_end_that_was_asked_for(method):
    systems = both(gt.linear_systems, hong_kong_slants()[::19], method, geoid=0, spacing_km=25)
    found, expected = (next(each) for each in systems)
    for name in "matrix", "constraints":
        assert on_device(getattr(found, name))
        assert_same_matrix(getattr(found, name).get(), getattr(expected, name), 1e-9)
    for name in "delays", "sigma", "first_guess", "constraint_values":
        assert_allclose(getattr(found, name).get(), getattr(expected, name), rtol=1e-9)
    for x in found.first_guess, expected.first_guess:
        assert_allclose(found.result(x)["wet_refractivity"], expected.result(to_host(x))["wet_refractivity"], atol=1e-3)


def test_the_example_of_the_kernels(monkeypatch):
    monkeypatch.setattr("sys.argv", ["kernels.py", "--gpu"])
    names = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "kernels.py"))
    assert on_device(names["solved"].x)
    assert names["solved"].residual_norm < 0.05 * names["misfit"]
