import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from gnss_tomo_gpu.inversion import constraints
from gnss_tomo_gpu.inversion.least_squares import Equations, NormalEquations, elevation_weights, time_weights
from gnss_tomo_gpu.inversion.status import Status, UnsolvableError
from gnss_tomo_gpu.inversion.variance_components import estimate_variance_components, unit_root_statistic


def noisy_groups(rng, truth, sigmas, rows=3000):
    matrices = [rng.normal(size=(rows, len(truth))) for _ in sigmas]
    weights = rng.uniform(0.2, 1, rows)
    noise = [sigma * rng.normal(size=rows) / np.sqrt(weights) for sigma in sigmas]
    return [Equations(scipy.sparse.csr_matrix(a), a @ truth + e, weights) for a, e in zip(matrices, noise, strict=True)]


@pytest.mark.parametrize(
    ("variances", "expected"),
    [
        ([7.353, 15.842, 3.861, 3.085], 1.777),
        ([7.255, 7.898, 6.574, 5.769], 0.464),
        ([7.273, 7.327, 7.111, 6.828], 0.247),
        ([7.282, 7.281, 7.239, 7.163], 0.128),
        ([7.286, 7.283, 7.273, 7.256], 0.064),
    ],
)
def test_the_stop_test_gives_table_1_of_zhao_2017(variances, expected):
    assert unit_root_statistic(variances) == pytest.approx(expected, abs=0.001)


def test_the_stop_test_where_it_is_undefined():
    assert (unit_root_statistic([2, 2, 2, 2]), unit_root_statistic([2, 9, 1, 2])) == (0, np.inf)


def test_variance_components_recover_known_variances():
    rng = np.random.default_rng(0)
    truth, sigmas = rng.normal(size=300), np.array([2.0, 0.5, 6.0, 1.0])
    fit = estimate_variance_components(noisy_groups(rng, truth, sigmas), rejection=np.inf, threshold=0.01)
    assert_allclose(fit.variances, sigmas**2, rtol=0.08)
    assert abs(fit.x - truth).max() < 0.05


def test_outliers_of_either_sign_are_rejected():
    rng = np.random.default_rng(1)
    groups = noisy_groups(rng, rng.normal(size=10), [1.0, 3.0, 0.3, 2.0], rows=500)
    groups[0].right_side[:2] += [40, -40]
    kept = estimate_variance_components(groups).kept
    assert not kept[:2].any()
    assert kept.mean() > 0.98


def test_weights_that_do_not_settle_are_reported():
    rng = np.random.default_rng(2)
    with pytest.raises(UnsolvableError) as caught:
        estimate_variance_components(noisy_groups(rng, np.ones(5), [1, 9, 2, 30], 50), max_iterations=1)
    assert caught.value.args[0] == Status.NOT_CONVERGED


@pytest.mark.parametrize("solver", ["cholesky", "svd"])
def test_least_squares_agrees_with_numpy_and_refuses_a_singular_system(solver):
    (group,) = noisy_groups(np.random.default_rng(3), np.ones(6), [1.0], rows=20)
    root = np.sqrt(group.weights)
    expected = np.linalg.lstsq(group.matrix.toarray() * root[:, None], group.right_side * root, rcond=None)[0]
    assert_allclose(NormalEquations([group]).solve(solver), expected)
    with pytest.raises(UnsolvableError) as caught:
        NormalEquations([group.rows(np.arange(5))]).solve(solver)
    assert caught.value.args[0] == Status.SINGULAR


def test_ray_weights():
    assert_allclose(elevation_weights(np.array([[0.75**0.5, 0, 0.5]])), 0.25)
    assert_allclose(time_weights(np.array([0, -15], "timedelta64[m]"), np.timedelta64(1800, "s")), [1, np.cos(1)])


def test_constraints_hold_for_a_level_exponential_atmosphere():
    heights = np.array([0.0, 500.0, 2000.0])
    field = np.repeat(np.exp(-heights / 1500), 12)
    horizontal = constraints.horizontal_constraints(3, 4, 3)
    assert_allclose(horizontal @ field, 0, atol=1e-14)
    assert horizontal[0, 5] / horizontal[0, 1] == pytest.approx(np.exp(-0.5))
    assert_allclose(constraints.vertical_constraints(heights, 12, 1500) @ field, np.zeros(24), atol=1e-15)
    assert (constraints.top_constraints(3, 12) @ np.arange(36)).tolist() == list(range(24, 36))
    assert (constraints.sounding_constraints(3, 12, 5) @ np.arange(36)).tolist() == [5, 17, 29]
