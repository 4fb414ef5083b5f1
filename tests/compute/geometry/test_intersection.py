import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gnss_tomo_gpu as gt
from tests import cases, naive


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("radius", [None, 6371e3])
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-10), (np.float32, 2e-7)])
def test_agrees_with_naive_in_every_direction(seed, radius, dtype, rtol):
    rng = np.random.default_rng(seed)
    origins, directions = cases.rays(rng, 30, dtype=dtype)
    directions[:, 2] *= rng.choice([1, 1, -1, 0, -1e-3], 30).astype(dtype)
    heights = np.sort([*rng.uniform(-100, 12e3, 5), origins[0, 2], 350e3])
    expected = naive.intersect_planes(origins, directions, heights, radius)
    for found, wanted in zip(gt.intersect_planes(origins, directions, heights, radius), expected, strict=True):
        assert found.dtype == dtype
        assert_allclose(found, wanted, rtol=rtol, atol=1e-6)


def test_a_ray_worked_by_hand():
    points, distances = gt.intersect_planes([[10, 20, 100]], [[3, 0, 4]], [0, 100, 500])
    assert_allclose(points[0], [[np.nan] * 3, [10, 20, 100], [310, 20, 500]])
    assert_allclose(distances[0], [np.nan, 0, 500])


def test_a_level_ray_meets_only_curved_planes():
    assert np.isnan(gt.intersect_planes([[0, 0, 0]], [[1, 0, 0]], [2.0])[1]).all()
    points, distances = gt.intersect_planes([[0, 0, 0]], [[1, 0, 0]], [2.0], radius=3.0)
    assert_allclose(distances, [[4]])
    assert_allclose(points, [[[3 * np.arctan2(4, 3), 0, 2]]])


def test_strided_read_only_and_empty_inputs():
    origins, directions = cases.rays(np.random.default_rng(0), 10)
    origins.flags.writeable = False
    whole = gt.intersect_planes(origins, directions, [5000])[0]
    assert_array_equal(gt.intersect_planes(origins[::2], np.asfortranarray(directions[::2]), [5000])[0], whole[::2])
    assert gt.intersect_planes([], [], [1, 2])[0].shape == (0, 2, 3)
    assert gt.intersect_planes(origins, directions, [])[1].shape == (10, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"origins": [[0, 0]]}, r"origins must have shape \(n, 3\)"),
        ({"origins": [[0, np.nan, 0]]}, r"origins\[0, 1\] is nan"),
        ({"origins": [["a", "b", "c"]]}, "real numbers"),
        ({"origins": [[0, 0, 0], [0, 0]]}, "not an array"),
        ({"origins": np.ma.masked_equal([[0, 1, 0]], 1)}, "masked"),
        ({"directions": [[0, 0, 1]] * 2}, "1 origins but 2 directions"),
        ({"directions": [[0, 0, 0]]}, "no length"),
        ({"heights": [2, 1]}, "strictly increasing"),
        ({"radius": -1}, "radius must be"),
        ({"backend": "gpu"}, "auto, cpu, cuda"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(gt.InputError, match=message):
        gt.intersect_planes(**{"origins": [[0, 0, 0]], "directions": [[0, 0, 1]], "heights": [1, 2]} | change)
