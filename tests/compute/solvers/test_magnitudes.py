"""ART at the ends of the floating-point range."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from tests import cases


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix], ids=["dense", "sparse"])
@pytest.mark.parametrize(
    ("dtype", "size_of_a", "size_of_b"),
    [
        (np.float64, 1e-200, 1e-200),
        (np.float64, 1e200, 1e200),
        (np.float64, 1e150, 1e-100),
        (np.float64, 1.0, 1e-200),
        (np.float32, 1e25, 1e25),
        (np.float32, 1e-25, 1e-25),
        (np.float32, 1e15, 1e-20),
    ],
)
@pytest.mark.parametrize("options", [{}, {"tol": 1e-6}], ids=["plain", "tol"])
def test_extreme_systems_are_solved(form, dtype, size_of_a, size_of_b, options):
    result = gt.art(form((np.eye(2) * size_of_a).astype(dtype)), np.full(2, size_of_b, dtype), **options)
    assert result.x.dtype == dtype
    assert_allclose(result.x, size_of_b / size_of_a, rtol=1e-5)
    assert result.residual_norm < 1e-5 * size_of_b


def test_scaling_changes_no_iterate():
    rng = np.random.default_rng(0)
    (A, b), x0, scale = cases.system(rng, 30, 20), rng.uniform(0, 1, 20), rng.uniform(1, 2, 20)
    plain = gt.art(A, b, x0, 7, bounds=(0, 2), column_scale=scale)
    big, small = 2.0**600, 2.0**-300
    scaled = gt.art(A * big, b * big * small, x0 * small, 7, bounds=(0, 2 * small), column_scale=scale * big)
    assert_allclose(scaled.x / small, plain.x, rtol=1e-14)
    assert scaled.residual_norm == pytest.approx(plain.residual_norm * big * small, rel=1e-14)


def test_rows_of_very_different_sizes_are_solved_or_refused():
    assert_allclose(gt.art(np.diag([1e-200, 1.0]), [2e-200, 3.0]).x, [2, 3])
    with pytest.raises(gt.InputError, match=r"range in size from 1e-200 to 1e\+200"):
        gt.art(np.diag([1e-200, 1e200]), [1e-200, 1e200])
    for size in (1e200, 1e-200):
        with pytest.raises(gt.InputError, match="float64 cannot hold"):
            gt.art(np.eye(2) / size, [size, size])


def test_a_linear_operator_is_refused_by_name():
    with pytest.raises(gt.InputError, match="A is a LinearOperator"):
        gt.art(scipy.sparse.linalg.aslinearoperator(np.eye(2)), [1, 1])


@pytest.mark.parametrize(("dtype", "size"), [(np.float32, 1e25), (np.float64, 1e200)])
@pytest.mark.parametrize("sweeps", [2, 40])
def test_a_column_scale_wider_than_the_type(dtype, size, sweeps):
    A, b = np.ones((3, 3), dtype), np.full(3, 2, dtype)
    result = gt.art(A, b, sweeps=sweeps, relaxation=1, bounds=(0, 9), column_scale=[1 / size, 1, size])
    assert_allclose(result.x, [0, 0, 2], atol=1e-6)
