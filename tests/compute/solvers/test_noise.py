"""Herman's regularised form of ART."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gnss_tomo_gpu as gt
from tests import cases, naive


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 5e-5)])
def test_agrees_with_naive_under_every_option(seed, dtype, tolerance):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(1, 50, 2)
    A, b = cases.system(rng, rows, columns, rng.uniform(0.1, 1), [None, None, 1, 3, 11][seed % 5], dtype)
    options = cases.art_options(rng, rows, columns) | {"noise": [0.7, rng.uniform(0, 3, rows)][seed % 2]}
    result, (x, sweeps) = gt.art(A, b, **options), naive.art(A, b, **options)
    assert (result.x.dtype, result.x.shape, result.sweeps) == (dtype, x.shape, sweeps)
    assert_allclose(result.x, x, atol=tolerance, rtol=tolerance)
    assert_allclose(result.residual_norm, np.linalg.norm(b - A.astype(float) @ result.x, axis=0), atol=1e-11)


@pytest.mark.parametrize("shape", [(60, 20), (20, 60)])
@pytest.mark.parametrize("options", [{}, {"block_size": 7}, {"order": "random", "relaxation": 1.5}], ids=str)
def test_converges_to_the_dense_damped_solution(shape, options):
    rng, (rows, columns) = np.random.default_rng(0), shape
    A, b = cases.system(rng, rows, columns)[0].toarray(), rng.normal(size=rows)
    x0, scale, noise = rng.normal(size=columns), rng.uniform(0.5, 2, columns), rng.uniform(0.5, 2, rows)
    weighted = A.T / noise**2
    expected = x0 + np.linalg.solve(weighted @ A + np.diag(scale**-2), weighted @ (b - A @ x0))
    result = gt.art(A, b, x0, 10**5, tol=1e-12, column_scale=scale, noise=noise, **options)
    assert result.stop_reason == "tolerance"
    assert_allclose(result.x, expected, atol=1e-10)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ expected))


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_any_magnitudes(size):
    result = gt.art(size * np.eye(2), np.full(2, size), relaxation=1, noise=size)
    assert_allclose([*result.x, result.residual_norm / size], [0.5, 0.5, 0.5**0.5])


def test_a_batch_takes_one_noise_for_all_or_one_each():
    systems = [cases.system(np.random.default_rng(rows), rows, 9) for rows in (5, 12)]
    for noise, each in [(0.3, [0.3, 0.3]), (np.array(0.3), [0.3, 0.3]), ([None, np.ones(12)], [None, 1.0])]:
        results = gt.art_batch(*zip(*systems, strict=True), noise=noise)
        for result, system, own in zip(results, systems, each, strict=True):
            assert_array_equal(result.x, gt.art(*system, noise=own).x)


@pytest.mark.parametrize(
    ("noise", "message"),
    [(-1, "must not be negative"), ([1, np.nan, 1], r"noise\[1\] is nan"), ([1, 1], "shape"), ("much", "real numbers")],
)
def test_bad_noise_is_named(noise, message):
    with pytest.raises(gt.InputError, match=message):
        gt.art(np.eye(3), np.ones(3), noise=noise)


def test_an_array_of_noise_is_by_row_even_in_a_batch_of_as_many_systems():
    (A, b), noise = cases.system(np.random.default_rng(0), 3, 9, 1), np.array([1.0, 2.0, 3.0])
    assert_array_equal(gt.art_batch([A] * 3, [b] * 3, noise=noise)[0].x, gt.art(A, b, noise=noise).x)
