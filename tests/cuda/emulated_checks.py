"""What only the emulated device can show: launches, transfers, little memory and faults. See test_emulated.py."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.compute import dispatch
from gnss_tomo_gpu.compute.cuda import availability
from gnss_tomo_gpu.evaluation.diagnosis import check_kernels
from tests import cases
from tests.cuda import fake_cupy
from tests.scenarios import hong_kong_slants, run

MESH = gt.NodeMesh([0, 3000, 6000], [cases.grid(4, 4, 1e4)] * 3)


@pytest.fixture(autouse=True)
def fresh(device, monkeypatch):
    device.launches.clear()
    fake_cupy.downloads.clear()
    monkeypatch.setattr(dispatch, "_reported", set())


def sweep_launches(device):
    return [name for name in device.launches if name.startswith(("solve_in", "block_steps"))]


def test_each_path_of_art_is_taken(device):
    rng = np.random.default_rng(0)
    for columns, block_size, name in [(20, 1, "solve_in_shared"), (300, 1, "solve_in_global"), (20, 16, "block_steps")]:
        device.launches.clear()
        gt.art(*cases.system(rng, 16, columns), sweeps=1, block_size=block_size, backend="cuda")
        assert sweep_launches(device) == [f"{name}_float64"]


def test_solve_puts_all_epochs_in_one_launch_and_downloads_no_matrix(device, tmp_path):
    gt.write_slants(hong_kong_slants(0, 2, 3)[::90], tmp_path / "slants.csv")
    flags = ["--method", "idw", "--geoid", 0, "--spacing-km", 60, "--heights", "0,3000,9000", "--backend", "cuda"]
    assert "on cuda" in run("solve", "--slants", tmp_path / "slants.csv", *flags, "--out", tmp_path / "result.nc")
    assert device.launches.count("node_rows_kernel") == 2  # count, then fill
    assert sweep_launches(device) == ["solve_in_shared_float64"]
    assert max(fake_cupy.downloads) == 3 * 4 * 4  # the nodes of one epoch


def test_device_input_is_never_copied_to_the_host(device):
    origins, directions = map(device.xp.asarray, cases.rays(np.random.default_rng(1), 9))
    matrix = gt.design_matrix(origins, directions, MESH)
    gt.art(matrix, device.xp.ones(9), sweeps=1)
    assert max(fake_cupy.downloads) <= 2


def test_batches_are_split_to_fit_the_memory(device, monkeypatch):
    rng = np.random.default_rng(2)
    rays, systems = cases.rays(rng, 50), [cases.system(rng, 6, 10) for _ in range(5)]

    def everything():
        device.launches.clear()
        return [
            gt.intersect_planes(*rays, [4000, 5000], backend="cuda")[0],
            gt.idw_weights(np.tile(rays[0][:, :2], (2, 1)), MESH.nodes[0], backend="cuda")[1],
            gt.design_matrix(*rays, MESH, backend="cuda").toarray(),
            *(result.x for result in gt.art_batch(*zip(*systems, strict=True), sweeps=1, backend="cuda")),
        ]

    expected = everything()
    monkeypatch.setattr(device, "memory", 6000)
    for pair in zip(everything(), expected, strict=True):
        assert_array_equal(*pair)
    for name, unsplit in {"intersect": 1, "idw_kernel": 1, "node_rows_kernel": 2, "solve_in_shared_float64": 1}.items():
        assert device.launches.count(name) > unsplit


def test_auto_takes_the_gpu_only_for_enough_work(device, monkeypatch):
    rays = cases.rays(np.random.default_rng(3), 9)
    gt.design_matrix(*rays, MESH)
    assert not device.launches
    monkeypatch.setattr(dispatch, "WORTH_A_GPU_SECONDS", 1e-9)
    gt.design_matrix(*rays, MESH)
    assert device.launches


def out_of_memory(*_):
    raise MemoryError(f"allocating {np.random.default_rng().integers(10**9)} bytes")


@pytest.mark.parametrize(
    ("launch_art", "checked_before", "cause"),
    [(out_of_memory, True, "out of memory"), (lambda *_: None, False, "CUDA cannot be used")],
)
def test_auto_warns_once_and_uses_the_cpu_but_cuda_raises(device, monkeypatch, launch_art, checked_before, cause):
    monkeypatch.setattr(device, "launch_art", launch_art)
    if not checked_before:
        monkeypatch.setattr(availability, "_devices", {})
    b = device.xp.asarray([1.0, 2.0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [gt.art(np.eye(2), b, relaxation=1) for _ in range(2)]
    assert [cause in str(warning.message) for warning in caught] == [True]
    assert results[1].backend == "cpu"
    assert_allclose(results[1].x.get(), [1, 2])
    with pytest.raises(gt.BackendError, match=f"{cause}.*doctor"):
        gt.art(np.eye(2), b, backend="cuda")


def test_a_wrong_answer_fails_the_self_check(device, monkeypatch):
    launch = device.launch
    monkeypatch.setattr(availability, "_devices", {})
    monkeypatch.setattr(device, "launch", lambda kernel, *rest: "idw" in kernel.__name__ or launch(kernel, *rest))
    with pytest.raises(gt.BackendError, match="weights differ from the CPU's"):
        availability.usable_device()


def test_arguments_on_two_gpus_are_refused(device):
    origins, directions = map(device.xp.asarray, cases.rays(np.random.default_rng(4), 2))
    directions.device = fake_cupy.Device(1)
    with pytest.raises(gt.InputError, match="different GPUs"):
        gt.intersect_planes(origins, directions, [1])


def test_the_doctor_passes_the_device():
    assert all(finding.passed for finding in check_kernels("cuda", rays=20))
