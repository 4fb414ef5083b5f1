import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gnss_tomo_gpu as gt
from tests import cases, naive


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 5e-5)])
def test_agrees_with_naive_under_every_option(seed, dtype, tolerance):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(1, 50, 2)
    A, b = cases.positive_system(rng, rows, columns, rng.uniform(0.1, 1), [None, None, 1, 3, 11][seed % 5], dtype)
    options = cases.mart_options(rng, rows, columns)
    result, (x, sweeps) = gt.mart(A, b, **options), naive.art(A, b, **options, multiplicative=True)
    assert (result.x.dtype, result.x.shape, result.sweeps) == (dtype, x.shape, sweeps)
    assert_allclose(result.x, x, atol=tolerance, rtol=tolerance)
    assert_allclose(result.residual_norm, np.linalg.norm(b - A.astype(float) @ result.x, axis=0), atol=1e-11)


def test_one_step_by_hand():
    assert_allclose(gt.mart([[2.0, 1.0, 0.0]], [12.0], [1.0, 1.0, 5.0], sweeps=1, relaxation=1).x, [4, 2, 5])


@pytest.mark.parametrize("block_size", [1, 4, 100])
def test_converges_to_the_solution_of_least_relative_entropy(block_size):
    rng = np.random.default_rng(1)
    A, x0 = rng.random((8, 30)) * (rng.random((8, 30)) < 0.5), rng.uniform(0.5, 2, 30)
    b = A @ rng.uniform(0.1, 3, 30)
    multipliers = scipy.optimize.root(lambda y: A @ (x0 * np.exp(A.T @ y)) - b, np.zeros(8), tol=1e-13).x
    result = gt.mart(A, b, x0, 10**5, 1.0, block_size=block_size, tol=1e-12)
    assert result.stop_reason == "tolerance"
    assert_allclose(result.x, x0 * np.exp(A.T @ multipliers), rtol=1e-8)


@pytest.mark.parametrize("guess", [1e-25, 1e-6, 1e6, 1e25])
def test_a_first_guess_of_the_wrong_order(guess):
    A, b = cases.positive_system(np.random.default_rng(2), 15, 9)
    x0 = np.full(9, guess)
    assert_allclose(gt.mart(A, b, x0, 3, 1.0).x, naive.art(A, b, x0, 3, 1.0, multiplicative=True)[0], rtol=1e-10)


@pytest.mark.parametrize(
    ("dtype", "size"), [(np.float64, 1e-200), (np.float64, 1e200), (np.float64, 8e307), (np.float32, 1e25)]
)
def test_any_magnitudes(dtype, size):
    A, b = np.diag([size, 2 * size]).astype(dtype), np.full(2, size, dtype)
    assert_allclose(gt.mart(A, b, relaxation=1).x, [1, 0.5], rtol=1e-6)


def test_a_batch_equals_its_systems_alone():
    rng = np.random.default_rng(4)
    systems = [cases.positive_system(rng, *rng.integers(1, 80, 2), sides=sides) for sides in (None, 2, None, 9)]
    for result, system in zip(gt.mart_batch(*zip(*systems, strict=True), tol=0.01), systems, strict=True):
        assert_array_equal(result.x, gt.mart(*system, tol=0.01).x)
    assert gt.mart_batch([], []) == []


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0), (2, 3)])
def test_empty_systems_keep_the_first_guess(shape):
    assert_array_equal(
        gt.mart(scipy.sparse.csr_matrix(shape), np.zeros(shape[0]), np.arange(shape[1])).x, range(shape[1])
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": -np.eye(3)}, "negative entries"),
        ({"A": gt.prepare_matrix(np.eye(3), noise=1)}, "only art takes"),
        ({"b": [1, 0, 1]}, r"b\[1\] must be above 0"),
        ({"b": [1, 1, np.nan]}, r"b\[2\] is nan"),
        ({"x0": [1, 1, -1]}, r"x0\[2\] must not be negative"),
        ({"x0": np.zeros(3)}, "zero everywhere"),
        ({"bounds": (None, 0)}, "within its bounds, is zero everywhere"),
        ({"x0": np.full(3, 1e-30), "b": np.full(3, 1e300)}, "reaches 1e-30.*order of 1e.300"),
        ({"A": np.eye(3, dtype="f4"), "b": np.ones(3, "f4"), "x0": np.full(3, 1e-37)}, "too far for MART in float32"),
        ({"order": [[0, 1], [1, 2]]}, "1-D array"),
        ({"relaxation": 1.5}, "at most 1"),
        ({"bounds": (None, -1)}, "upper bound of column 0"),
        ({"A": 1e-200 * np.eye(3), "b": np.full(3, 1e200)}, "cannot hold"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(gt.InputError, match=message):
        gt.mart(**{"A": np.eye(3), "b": np.ones(3)} | change)
