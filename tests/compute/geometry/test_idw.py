import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gnss_tomo_gpu as gt
from tests import cases, naive


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-12), (np.float32, 2e-7)])
def test_agrees_with_naive(seed, dtype, rtol):
    rng = np.random.default_rng(seed)
    nodes = cases.nodes(rng, rng.integers(1, 300)).astype(dtype)
    points = np.vstack([rng.normal(0, 30e3, (60, 2)), rng.normal(0, 3e6, (5, 2)), nodes[:5]]).astype(dtype)
    k, power = min(len(nodes), rng.choice([1, 3, 4, 4, 8, 12, 40])), rng.choice([0, 1, 1, 2, 2.5])
    indices, weights = gt.idw_weights(points, nodes, k, power)
    expected = naive.idw_weights(points, nodes, k, power)
    assert weights.dtype == dtype
    assert_array_equal(indices, expected[0])
    assert_allclose(weights, expected[1], rtol=rtol)


@pytest.mark.parametrize("k", [1, 2, 4, 6, 12])
def test_ties_go_to_the_lower_index(k):
    nodes = np.random.default_rng(k).permutation(cases.grid(9, 7))
    points = cases.grid(21, 17, 0.5) - 1
    assert_array_equal(gt.idw_weights(points, nodes, k)[0], naive.idw_weights(points, nodes, k)[0])


def test_values_worked_by_hand():
    indices, weights = gt.idw_weights([[1, 0], [4, 0]], [[4, 0], [0, 0], [50, 0]], k=2)
    assert_array_equal(indices, [[1, 0], [0, 1]])
    assert_allclose(weights, [[0.75, 0.25], [1, 0]])


def test_no_points():
    assert [array.shape for array in gt.idw_weights([], cases.grid(2, 2))] == [(0, 4), (0, 4)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"k": 5}, "only 4 nodes"),
        ({"k": 0}, "k must be"),
        ({"k": 2.5}, "k must be"),
        ({"power": np.nan}, "power must be"),
        ({"points": [[np.inf, 0]]}, "inf"),
        ({"points": [[1e200, 0]]}, "smaller than"),
        ({"nodes": np.zeros((4, 3))}, "shape"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(gt.InputError, match=message):
        gt.idw_weights(**{"points": [[0, 0]], "nodes": cases.grid(2, 2)} | change)
