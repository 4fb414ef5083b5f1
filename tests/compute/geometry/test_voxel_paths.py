import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gnss_tomo_gpu as gt
from tests import cases, naive


def random_grid(rng, half_width):
    east, north = (np.sort([-half_width, *rng.uniform(-3e4, 3e4, count), half_width]) for count in (9, 6))
    return gt.VoxelGrid(east, north, [0, 700, 2000, 5000])


@pytest.mark.parametrize("radius", [None, 6371e3])
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-10), (np.float32, 3e-7)])
def test_lengths_sum_to_the_length_of_the_ray(radius, dtype, rtol):
    rng = np.random.default_rng(0)
    origins, directions = cases.rays(rng, 3000, dtype=dtype)
    paths = gt.path_lengths(origins, directions, random_grid(rng, 2e5), radius=radius)
    assert paths.inside.all()
    assert paths.matrix.dtype == dtype
    assert all((np.diff(row) > 0).all() for row in np.split(paths.matrix.indices, paths.matrix.indptr[1:-1]))
    expected = naive.intersect_planes(origins, directions, [5000], radius)[1][:, 0]
    assert_allclose(paths.matrix @ np.ones(paths.matrix.shape[1]), expected, rtol=rtol)


@pytest.mark.parametrize("radius", [None, 6371e3])
def test_each_voxel_agrees_with_naive_even_for_rays_that_enter_or_leave_by_a_side(radius):
    rng = np.random.default_rng(1)
    origins, directions = cases.rays(rng, 12, width=4e4)
    directions[:, 2] *= 0.5
    grid = random_grid(rng, 3e4)
    paths = gt.path_lengths(origins, directions, grid, radius=radius)
    points, distances = naive.intersect_planes(origins, directions, [5000], radius)
    assert (
        abs(paths.matrix - naive.path_lengths(origins, directions, grid.edges, radius, 600)) <= distances / 600
    ).all()
    assert_array_equal(paths.inside, abs(np.hstack([origins[:, :2], points[:, 0, :2]])).max(axis=1) <= 3e4)
    assert 0 < paths.inside.sum() < 12
    assert_array_equal(paths.crossed.ravel(), paths.matrix.toarray().any(axis=0))


def test_rays_along_walls_and_through_corners():
    grid = gt.VoxelGrid([0, 1, 2], [0, 1, 2], [0, 2])
    origins = [[0, 0, 0], [2, 2, 0], [1, 1, 0], [2, 2, 0], [1, 0.5, 1], [1, 1, 5]]
    directions = [[1, 1, 1], [-1, -1, 1], [0, 0, 1], [0, 0, 1], [-1, 0, 1], [0, 0, 1]]
    diagonal = [3**0.5, 0, 0, 3**0.5]
    expected = [diagonal, diagonal, [0, 0, 0, 2], [0, 0, 0, 2], [2**0.5, 0, 0, 0], [0, 0, 0, 0]]
    assert_allclose(gt.path_lengths(origins, directions, grid).matrix.toarray(), expected)


def test_bad_grids_are_named():
    with pytest.raises(gt.InputError, match="north_edges must be strictly increasing"):
        gt.VoxelGrid([0, 1], [1, 0], [0, 1])
    with pytest.raises(gt.InputError, match="VoxelGrid"):
        gt.path_lengths([[0, 0, 0]], [[0, 0, 1]], None)


def test_a_grid_with_more_voxels_than_a_column_number_can_hold_is_refused():
    with pytest.raises(gt.InputError, match="the grid has 2,147,483,648 voxels"):
        gt.VoxelGrid(np.arange(2**11 + 1), np.arange(2**10 + 1), np.arange(2**10 + 1))
