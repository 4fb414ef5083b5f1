"""A GPU that is wrong, short of memory, too old or not worth starting; and errors that are not its fault."""

import json
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.benchmark import jobs, timing
from gnss_tomo_gpu.compute.arrays import to_host
from gnss_tomo_gpu.compute.cuda import availability, failures, source
from gnss_tomo_gpu.compute.runtime import findings, race, work
from gnss_tomo_gpu.compute.runtime.dispatch import dispatch
from gnss_tomo_gpu.diagnosis.kernels import check_kernels
from gnss_tomo_gpu.inversion.bayes import posterior, tiles
from gnss_tomo_gpu.inversion.status import Status
from gnss_tomo_gpu.run import engine
from tests import cases
from tests.ptx.ledger import ledger
from tests.scenarios import hong_kong_slants, run

COARSE = {"geoid": 0, "spacing_km": 40, "heights": (0, 2000, 5000, 9000)}
RAYS = cases.rays(np.random.default_rng(0), 9)
NO_MEMORY, OLD_DRIVER, ILLEGAL_ADDRESS = 2, 35, 700  # errors of the CUDA runtime
MESH = gt.GridMesh([0, 3000, 6000], [-2e4, 0, 2e4], [-2e4, 0, 2e4])


def intersect(backend):
    return gt.intersect_planes(*RAYS, [5000], backend=backend)[0]


def runtime_error(status):
    from cupy.cuda.runtime import CUDARuntimeError

    return CUDARuntimeError(status)


@pytest.fixture
def device_module(device):
    """It imports CuPy, which a machine that skips these tests may lack."""
    return sys.modules[type(device).__module__]


def failing(error, times=np.inf, then=None):
    calls = []

    def call(*arguments):
        calls.append(arguments)
        if len(calls) <= times:
            raise error
        return then(*arguments)

    return call


@pytest.fixture
def small_doctor(monkeypatch):
    monkeypatch.setattr(check_kernels, "__defaults__", (20,))


@pytest.mark.parametrize("backend", ["cuda", "auto"])
def test_an_unconverged_epoch_is_flagged_and_not_blamed_on_the_gpu(monkeypatch, eager, backend):
    monkeypatch.setattr(posterior, "MAX_ITERATIONS", 1)
    monkeypatch.setattr(tiles, "SYSTEM_ROWS", 32)
    monkeypatch.setattr(tiles, "SYSTEM_STATIONS", 1)
    monkeypatch.setattr(tiles, "WHOLE_ROWS", 1)
    with warnings.catch_warnings(action="error", category=gt.BackendWarning):
        result = gt.solve(hong_kong_slants(0, 1)[::40], backend=backend, **COARSE)
    assert result["status"].to_numpy().tolist() == [Status.NOT_CONVERGED] * 2


@pytest.mark.parametrize("error", [ZeroDivisionError("a bug"), MemoryError("of the host"), RuntimeError("a bug")])
def test_other_errors_pass_through(device, monkeypatch, error):
    monkeypatch.setattr(device, "free_bytes", failing(error))
    with pytest.raises(type(error)) as caught:
        intersect("cuda")
    assert caught.value is error


def test_after_a_device_error_auto_warns_once_and_uses_the_cpu_but_cuda_raises(device, monkeypatch):
    monkeypatch.setattr(device, "free_bytes", failing(runtime_error(ILLEGAL_ADDRESS)))
    b = device.xp.asarray([1.0, 2.0])
    with pytest.warns(gt.BackendWarning, match="cudaErrorIllegalAddress") as caught:
        results = [gt.art(np.eye(2), b, relaxation=1) for _ in range(2)]
    assert (len(caught), results[1].backend) == (1, "cpu")
    assert_allclose(results[1].x.get(), [1, 2])
    with pytest.raises(gt.BackendError, match=r"CUDA failed.*cudaErrorIllegalAddress.*doctor"):
        gt.art(np.eye(2), b, backend="cuda")


def test_a_matrix_that_is_held_on_a_failing_gpu_is_solved_on_the_cpu(device, monkeypatch):
    prepared = gt.prepare_matrix(np.eye(2), backend="cuda")
    monkeypatch.setattr(device, "launch_art", failing(runtime_error(NO_MEMORY)))
    with pytest.warns(gt.BackendWarning, match="out of memory"):
        assert_allclose(gt.art(prepared, [1, 2], relaxation=1).x, [1, 2])


def test_too_many_neighbours_are_refused_for_that_reason():
    with pytest.raises(gt.BackendError, match=r"^the CUDA kernels hold at most 128 neighbours"):
        gt.idw_weights([[0, 0]], cases.grid(12, 12), 129, backend="cuda")


@pytest.mark.parametrize(
    ("epochs", "block_size", "ran"), [(2, 1, "cpu"), (1, 255, "cpu"), (8, 8, "cuda"), (1, 256, "cuda")]
)
def test_auto_gives_an_art_method_to_the_gpu_only_if_that_occupies_it(eager, epochs, block_size, ran):
    result = gt.solve(hong_kong_slants(*range(epochs))[::9], "idw", block_size=block_size, sweeps=1, **COARSE)
    assert set(result["backend"].to_numpy()) == {ran}


def test_large_systems_do_not_count_if_few_fit_at_a_time():
    assert work.art_occupies_a_gpu([10**7] * 100, block_size=1)
    assert not work.art_occupies_a_gpu([10**9] * 100, block_size=1)


def test_a_host_array_in_a_device_expression_is_an_error():
    with pytest.raises(TypeError, match=r"numpy\.ndarray"):
        dispatch("cuda", (), work.Work(0.0), lambda run: run.put(np.ones(2)) + np.ones(2))


@pytest.mark.parametrize(("library", "version"), [("cupy", "13.6.0"), ("cupy", "14.1.9"), ("numba_cuda", "0.4.0")])
def test_an_old_library_gives_one_warning_and_the_result_of_the_cpu(monkeypatch, unopened, eager, library, version):
    monkeypatch.setattr(sys.modules[library], "__version__", version)
    with pytest.warns(gt.BackendWarning, match=f"{library} {version} is too old.*pip install") as caught:
        results = [gt.solve(hong_kong_slants(0, 1)[::40], **COARSE) for _ in range(2)]
    assert len(caught) == 1
    assert results[1]["backend"].to_numpy().tolist() == ["cpu"] * 2
    with pytest.raises(gt.BackendError, match="too old"):
        intersect("cuda")


def test_an_unforeseen_failure_in_the_middle_of_a_run_loses_no_epoch(device, monkeypatch, eager):
    slants, tangent, solved = hong_kong_slants(*range(6))[::40], device.xp.tan, []

    def failing_later(angles):
        if solved:
            raise ValueError("unsupported type")
        return tangent(angles)

    monkeypatch.setattr(engine, "thread_count", lambda: 2)
    monkeypatch.setattr(race.Race, "note_gpu", lambda *_: solved.append(True))
    monkeypatch.setattr(device.xp, "tan", failing_later)
    with pytest.warns(gt.BackendWarning, match="CUDA path failed: ValueError: unsupported type") as caught:
        found = gt.solve(slants, **COARSE)
    assert len(caught) == 1
    assert found["backend"].to_numpy().tolist() == ["cuda"] * 2 + ["cpu"] * 4
    expected = gt.solve(slants, backend="cpu", **COARSE)
    xr.testing.assert_allclose(found.drop_vars("backend"), expected.drop_vars("backend"), rtol=1e-4, atol=1e-4)


def test_an_error_of_the_data_is_not_blamed_on_the_gpu(eager):
    with warnings.catch_warnings(action="error"), pytest.raises(gt.InputError, match="the data"):
        dispatch("auto", (), work.Work(1.0, "idw"), failing(gt.InputError("the data")))


@pytest.mark.parametrize("limit", ["the pool", "the card"])
def test_an_epoch_that_does_not_fit_in_memory(new_pool, fill_card, eager, limit):
    slants = hong_kong_slants()[::9]
    gt.solve(slants, backend="cuda", **COARSE)
    (new_pool if limit == "the pool" else fill_card)(20_000)
    with pytest.raises(gt.BackendError, match=r"the GPU is out of memory \(OutOfMemoryError: Out of memory allocating"):
        gt.solve(slants, backend="cuda", **COARSE)
    with pytest.warns(gt.BackendWarning, match="out of memory"):
        assert gt.solve(slants, **COARSE)["backend"] == "cpu"


def test_long_doubles_are_taken_as_doubles():
    def results(dtype):
        origins, directions = (array.astype(dtype) for array in RAYS)
        mesh, options = gt.GridMesh(*(axis.astype(dtype) for axis in (MESH.heights, *MESH.axes))), {"backend": "cuda"}
        matrix = gt.design_matrix(origins, directions, mesh, **options).astype(dtype)
        sides, ones = np.ones(9, dtype), np.ones(mesh.size, dtype)
        return [
            gt.intersect_planes(origins, directions, np.array([5000], dtype), **options)[0],
            gt.idw_weights(origins[:, :2], MESH.nodes[0].astype(dtype), **options)[1],
            gt.art(matrix, sides, x0=ones, column_scale=ones, bounds=(-ones, ones), noise=sides, **options).x,
            gt.mart(gt.prepare_matrix(scipy.sparse.coo_array(matrix), **options), sides, x0=ones, **options).x,
            gt.art(matrix.toarray(), sides, **options).x,
        ]

    for found, expected in zip(results(np.longdouble), results(np.float64), strict=True):
        assert found.dtype == np.float64
        assert_allclose(found, expected, rtol=1e-12)


def test_an_option_may_be_a_scalar_of_cupy(device):
    def results(scalar):
        matrix = gt.design_matrix(*RAYS, MESH, k=scalar(3), scale_height=scalar(2e3), radius=scalar(6e6))
        options = {"sweeps": scalar(2), "relaxation": scalar(0.5), "tol": scalar(1e-9), "noise": scalar(0.1)}
        options |= {"order": "random", "seed": scalar(1)}
        settings = COARSE | {"sweeps": scalar(2), "cutoff": scalar(15.0), "geoid": scalar(1.0)}
        return [
            gt.design_matrix(*RAYS, MESH, scale_height=scalar(np.inf)).data,
            gt.mart(matrix, np.ones(9), x0=np.ones(MESH.size), order="random", seed=scalar(1)).x,
            gt.idw_weights(RAYS[0][:, :2], MESH.nodes[0], scalar(3), scalar(2.0))[1],
            to_host(gt.art(matrix, np.ones(9), bounds=(scalar(0.0), scalar(0.01)), **options).x),
            gt.solve(hong_kong_slants()[::40], "idw", **settings)["wet_refractivity"],
        ]

    for found, expected in zip(results(device.xp.asarray), results(lambda value: value), strict=True):
        assert_allclose(found, expected, rtol=1e-10)


def test_only_the_kernel_in_use_is_checked_and_only_once(unopened):
    intersect("cuda")
    intersect("cuda")
    assert ledger.launches == ["intersect"] * 3


CALLS = {
    "intersect": lambda rays: gt.intersect_planes(*rays, [5000], backend="cuda"),
    "idw": lambda rays: gt.idw_weights(rays[0][:, :2], MESH.nodes[0].astype(rays[0].dtype), backend="cuda"),
    "node_rows": lambda rays: gt.design_matrix(*rays, MESH, backend="cuda"),
    "bilinear_rows": lambda rays: gt.design_matrix(*rays, MESH, interpolation="bilinear", backend="cuda"),
    "voxel_rows": lambda rays: gt.path_lengths(*rays, gt.VoxelGrid(*MESH.axes, MESH.heights), backend="cuda"),
}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("kernel", CALLS)
def test_a_wrong_geometry_kernel_fails_its_check(device_module, monkeypatch, unopened, kernel, dtype):
    launch = device_module.Device.launch

    def launch_and_spoil(self, function, items, *arguments):
        launch(self, function, items, *arguments)
        values = arguments[-1][-1] if isinstance(arguments[-1], tuple) else arguments[-1]
        values *= 1.01

    monkeypatch.setattr(device_module.Device, "launch", launch_and_spoil)
    with pytest.raises(gt.BackendError, match=f"the {dtype} kernel {kernel} is wrong"):
        CALLS[kernel]([array.astype(dtype) for array in RAYS])


def test_a_wrong_sum_of_runs_fails_its_check(device_module, monkeypatch, unopened):
    launch = device_module.Device.launch
    always_summing = lambda self, function, items, *a: launch(self, function, items, *a[:2], False, *a[3:])  # noqa: E731
    monkeypatch.setattr(device_module.Device, "launch", always_summing)
    with pytest.raises(gt.BackendError, match="kernel reduce_runs is wrong"):
        dispatch("cuda", (), work.Work(0.0), lambda run: run.reduce_runs(np.ones((1, 2)), np.array([0, 2]), "sum"))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", ["solve_in_global", "sweep_part", "block_update"])
def test_every_way_of_sweeping_is_checked(device_module, monkeypatch, unopened, name, dtype):
    launch = device_module.Device.launch_art
    skipping = lambda self, kernel, *rest: kernel == f"{name}_{dtype}" or launch(self, kernel, *rest)  # noqa: E731
    monkeypatch.setattr(device_module.Device, "launch_art", skipping)
    with pytest.raises(gt.BackendError, match=f"the {dtype} kernel art in .* is wrong"):
        gt.art(np.eye(2, dtype=dtype), np.ones(2, dtype), backend="cuda")


def test_art_without_its_warp_barrier_fails_its_check(device_module, monkeypatch, unopened):
    assert "__syncwarp();" in source.art_source()
    code = source.art_source().replace("__syncwarp();", "")
    module = device_module.cupy.RawModule(code=code, options=source.NVRTC_OPTIONS)
    monkeypatch.setattr(device_module, "_art_module", lambda: module)
    with pytest.raises(gt.BackendError, match="kernel art in shared memory is wrong"):
        gt.art(np.eye(2), np.ones(2), backend="cuda")


@pytest.mark.parametrize("method", ["__init__", "launch"])
def test_a_lack_of_memory_is_not_held_against_the_gpu(device_module, monkeypatch, unopened, method):
    with monkeypatch.context() as patch:
        patch.setattr(device_module.Device, method, failing(runtime_error(NO_MEMORY)))
        with pytest.raises(gt.BackendError, match="the GPU is out of memory"):
            intersect("cuda")
    assert_allclose(intersect("cuda"), intersect("cpu"))


def test_a_method_carries_on_after_a_passing_lack_of_memory(device, monkeypatch):
    slants = hong_kong_slants(0, 1, 2)[::45]
    expected = gt.solve(slants, "idw", backend="cuda", **COARSE)
    error = runtime_error(NO_MEMORY)
    monkeypatch.setattr(device, "launch_art", failing(error, times=2, then=device.launch_art))
    assert gt.solve(slants, "idw", backend="cuda", **COARSE)["wet_refractivity"].equals(expected["wet_refractivity"])


@pytest.mark.parametrize("capability", ["60", "61", "70"])
def test_an_old_card_needs_cuda_12(device, monkeypatch, unopened, capability):
    with monkeypatch.context() as patch:
        patch.setattr(device.xp.cuda, "Device", lambda: SimpleNamespace(compute_capability=capability))
        with pytest.raises(gt.BackendError, match="V100, P100 and GTX 10xx cards need the cuda12 extra"):
            intersect("cuda")
        patch.setattr(device.xp.cuda.runtime, "runtimeGetVersion", lambda: 12090)
        patch.setattr(sys.modules[type(device).__module__], "Device", lambda: device)
        assert availability._open_device() is device


def test_the_doctor_passes_a_good_gpu(small_doctor):
    output = run("doctor")
    assert "GPU 0: PTX runner" in output
    assert output.count("\ncuda ") == output.count("\ncpu ") == 33


def test_the_doctor_fails_an_unusable_gpu_with_the_whole_cause(device_module, monkeypatch, unopened, small_doctor):
    error = ImportError("a long log\n" + "of the linker " * 100 + "that ends in the cause")
    error.__cause__ = OSError("libnvJitLink.so.13 is missing")
    monkeypatch.setattr(device_module.Device, "__init__", failing(error))
    output = run("doctor", status=1)
    assert str(error) in output
    assert "libnvJitLink.so.13 is missing" in output


def test_the_doctor_fails_a_kernel_that_will_not_compile(device_module, monkeypatch, unopened, small_doctor):
    monkeypatch.setattr(device_module, "_art_module", failing(AttributeError("no row_stack")))
    assert run("doctor", status=1).count("cannot be run: AttributeError: no row_stack") == 6


def test_a_kernel_that_will_not_compile_is_tried_once(device_module, monkeypatch, unopened):
    tries = []
    monkeypatch.setattr(device_module, "_numba_kernel", lambda function: tries.append(function) or 1 / 0)
    for _ in range(2):
        with pytest.raises(gt.BackendError, match="intersect cannot be run: ZeroDivisionError"):
            intersect("cuda")
    assert len(tries) == 1


def test_a_plain_memory_error_from_within_cupy_is_a_lack_of_device_memory(device, monkeypatch):
    expected = intersect("cuda")
    thrust = {"__name__": "cupy.cuda.thrust"}
    exec("def argsort(): raise MemoryError('std::bad_alloc')", thrust)
    steps = iter([thrust["argsort"], lambda: None])
    launch = device.launch
    monkeypatch.setattr(device, "launch", lambda *arguments: next(steps, lambda: None)() or launch(*arguments))
    assert_allclose(intersect("cuda"), expected)


def test_an_old_driver_is_told_of_cuda_12():
    text = failures.describe(runtime_error(OLD_DRIVER))
    assert "cuda12" in text
    assert "V100, P100 and GTX 10xx" in text


@pytest.fixture
def small_bench(monkeypatch):
    monkeypatch.setattr(timing, "COPY_BYTES", 2**16)
    monkeypatch.setattr(timing, "_ENOUGH_SECONDS", 0.0)
    monkeypatch.setattr(jobs, "SWEEPS", 2)
    return "bench", "--network", "few", "--epochs", 1, "--json"


def test_bench_compares_and_times_both_back_ends(small_bench, tmp_path):
    assert "cuda: PTX runner" in run(*small_bench, tmp_path / "bench.json")
    saved = json.loads((tmp_path / "bench.json").read_text())
    on_gpu = {row["job"]: row for row in saved["timings"] if row["backend"] == "cuda"}
    assert list(on_gpu) == list(saved["gpu_wins_from_rays"]) == list(jobs.JOBS)
    assert all(row["difference"] < 1e-5 and row["best_s"] > 0 for row in on_gpu.values())
    assert on_gpu["design matrix"]["transfers_s"] > 0
    assert (saved["parity"], saved["failures"]) == ("passed", [])
    assert saved["machine"]["gpus"][0].startswith("PTX runner, sm_86")
    kept = {finding.kind: finding for finding in findings.Record.load().findings}
    assert kept["solve optimal"].gpu_s == on_gpu["whole solve, optimal"]["best_s"]
    assert {kind.split()[0] for kind in kept} == set(race.COMPILING_S)


def test_bench_gives_no_time_for_a_wrong_result(small_bench, monkeypatch, tmp_path):
    wrong = jobs.Job(lambda run: (run.xp.ones(3) * (1 + (run.name == "cuda")),))
    monkeypatch.setattr(timing, "JOBS", {"ART": lambda *_: wrong})
    assert "FAILED: its results differ" in run(*small_bench, tmp_path / "bench.json", status=1)
    saved = json.loads((tmp_path / "bench.json").read_text())
    assert (saved["parity"], len(saved["failures"]), saved["timings"][1]["best_s"]) == ("failed", 1, None)
    assert not findings.Record.load().findings
