from concurrent.futures import ThreadPoolExecutor

import pytest
from numpy.testing import assert_array_equal

from gnss_tomo_gpu.compute.runtime import threads
from tests.cases import all_kernels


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
