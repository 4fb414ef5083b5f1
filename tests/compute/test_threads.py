from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.compute import threads
from tests import cases


def all_kernels():
    rng = np.random.default_rng(0)
    origins, directions = cases.rays(rng, 20000)
    mesh = gt.NodeMesh([0, 1000, 3000, 6000], [cases.grid(30, 30, 2e3) - 3e4] * 4)
    matrix = gt.design_matrix(origins, directions, mesh, backend="cpu")
    b = matrix @ rng.random(mesh.size)
    return [
        gt.intersect_planes(origins, directions, mesh.heights, backend="cpu")[0],
        *gt.idw_weights(origins[:, :2], mesh.nodes[0], backend="cpu"),
        matrix.data,
        matrix.indices,
        gt.art(matrix, b, sweeps=2, block_size=300, backend="cpu").x,
        *(result.x for result in gt.art_batch([matrix, matrix[:50]], [b, b[:50]], sweeps=2, backend="cpu")),
    ]


def assert_same(found, expected):
    for pair in zip(found, expected, strict=True):
        assert_array_equal(*pair)


@pytest.mark.parametrize("count", [2, 5])
def test_results_do_not_depend_on_the_thread_count(count, monkeypatch):
    with threads.limited_threads(1):
        expected = all_kernels()
    monkeypatch.setattr("numba.get_num_threads", lambda: count)
    assert_same(all_kernels(), expected)


def test_calls_from_several_python_threads():
    expected = all_kernels()
    with ThreadPoolExecutor(4) as pool:
        for future in [pool.submit(all_kernels) for _ in range(4)]:
            assert_same(future.result(), expected)


def test_an_error_in_a_task_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        threads.parallel_map(lambda value: 1 / value, range(-50, 50))
