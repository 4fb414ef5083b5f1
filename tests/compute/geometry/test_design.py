import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.compute.arrays import appended
from gnss_tomo_gpu.compute.cpu.geometry import assembly
from tests import cases, naive


def assert_canonical(matrix):
    assert matrix.format == "csr"
    for row in np.split(matrix.indices, matrix.indptr[1:-1]):
        assert (np.diff(row) > 0).all()
    assert (matrix.data > 0).all()


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-8), (np.float32, 2e-7)])
def test_agrees_with_naive(seed, dtype, rtol):
    rng = np.random.default_rng(seed)
    heights, nodes = cases.planes(rng)
    origins, directions = cases.rays(rng, 12, dtype=dtype)
    origins[:3, 2] = 0, origins[3, 2], 20e3
    options = {
        "k": rng.choice([1, 4, 4, 8, 12]),
        "quadrature": ["boole", "midpoint"][seed % 2],
        "scale_height": rng.uniform(800, 4000),
        "radius": [None, 6371e3][seed // 2 % 2],
    }
    matrix = gt.design_matrix(origins, directions, gt.NodeMesh(heights, nodes), **options)
    assert matrix.dtype == dtype
    assert_canonical(matrix)
    assert_allclose(matrix.toarray(), naive.design_matrix(origins, directions, heights, nodes, **options), rtol, 1e-9)


@pytest.mark.parametrize("k", [1, 3, 4, 8])
def test_vertical_rays_on_nodes_and_on_ties(k):
    heights, nodes = [0.0, 1000.0, 3000.0], [np.random.default_rng(0).permutation(cases.grid(4, 4, 1024.0))] * 3
    origins = np.column_stack([cases.grid(7, 7, 512.0), np.resize([0.0, 1000.0, 1500.0], 49)])
    directions = np.tile([0.0, 0.0, 1.0], (49, 1))
    matrix = gt.design_matrix(origins, directions, gt.NodeMesh(heights, nodes), k)
    assert_canonical(matrix)
    assert_allclose(matrix.toarray(), naive.design_matrix(origins, directions, heights, nodes, k), 1e-12)


AXES = {
    "even": (np.linspace(-3e4, 3e4, 9), np.linspace(-3e4, 3e4, 7)),
    "uneven": (np.array([-60, -28, -12, -4, 0, 4, 8, 16, 32]) * 1e3, np.array([-5, -4, 0, 1, 30, 31]) * 1e3),
    "fine": (np.linspace(-2e4, 2e4, 60), np.linspace(-2e4, 2e4, 45)),
    "far off": (np.array([9e4, 9.1e4]), np.linspace(-3e4, 3e4, 12)),
    "four nodes": (np.array([0.0, 4e3]), np.array([0.0, 4e3])),
}


@pytest.mark.parametrize("axes", AXES)
@pytest.mark.parametrize("k", [1, 3, 4, 7, 8, 16, 17])
@pytest.mark.parametrize(("quadrature", "radius"), [("boole", None), ("boole", 6371e3), ("midpoint", 6371e3)])
def test_a_grid_gives_the_matrix_of_its_nodes(axes, k, quadrature, radius):
    grid = gt.GridMesh([0, 400, 1000, 2500, 6000, 9000], *AXES[axes])
    origins, directions = cases.rays(np.random.default_rng(k), 900, top=3000)
    origins = np.repeat(origins[:300], 3, axis=0)
    origins[:6, 2] = 0, 400, 1000, 8999, 9000, 20e3
    found, expected = (
        gt.design_matrix(origins, directions, mesh, k, quadrature, radius=radius)
        for mesh in (grid, gt.NodeMesh(grid.heights, grid.nodes))
    )
    assert_canonical(found)
    assert_array_equal(found.indices, expected.indices)
    assert_allclose(found.data, expected.data, 1e-12)


@pytest.mark.parametrize("k", [1, 2, 3, 4, 5, 8])
@pytest.mark.parametrize("direction", [(0, 0, 1), (1, 0, 1), (0, -1, 1), (1, 1, 1), (-2, 2, 1)])
def test_on_a_grid_ties_go_to_the_lower_node(k, direction):
    """The rays run along the grid's lines and between them, and start on its nodes."""
    axis = 1024.0 * np.arange(-2, 3)
    grid = gt.GridMesh([0.0, 1024.0, 3072.0], axis, axis)
    origins = np.column_stack([cases.grid(7, 7, 512.0), np.resize([0.0, 1024.0, 2048.0], 49)])
    rays = origins, np.tile(np.array(direction, float), (49, 1))
    matrix = gt.design_matrix(*rays, grid, k)
    assert_canonical(matrix)
    is_exact = direction[:2] == (0, 0)  # otherwise the naive sums round their points in another way
    expected = (
        naive.design_matrix(*rays, grid.heights, grid.nodes, k)
        if is_exact
        else gt.design_matrix(*rays, gt.NodeMesh(grid.heights, grid.nodes), k).toarray()
    )
    assert_allclose(matrix.toarray(), expected, 1e-12, 1e-12)


def test_later_rows_may_be_far_longer_than_the_first():
    grid = gt.GridMesh(np.arange(0, 9001, 1000), *AXES["even"])
    origins, directions = cases.rays(np.random.default_rng(0), 6000)
    origins[:3000, 2] = np.linspace(9500, 8000, 3000)
    whole = gt.design_matrix(origins, directions, grid)
    assert (whole[5900:] != gt.design_matrix(origins[5900:], directions[5900:], grid)).nnz == 0
    assert (whole[1500:1600] != gt.design_matrix(origins[1500:1600], directions[1500:1600], grid)).nnz == 0


def test_a_failure_in_one_thread_leaves_none_waiting(monkeypatch):
    def failing_first(rays, *arguments):
        if rays.origins[0, 2] == 123:
            raise MemoryError
        return grid_rows(rays, *arguments)

    grid_rows = assembly.grid_rows
    monkeypatch.setattr(assembly, "grid_rows", failing_first)
    origins, directions = cases.rays(np.random.default_rng(0), 6000)
    origins[0, 2] = 123
    with pytest.raises(MemoryError):
        gt.design_matrix(origins, directions, gt.GridMesh([0, 9000], *AXES["even"]))


def test_an_exponential_atmosphere_is_integrated_from_any_height():
    rng = np.random.default_rng(1)
    mesh = gt.NodeMesh(np.arange(0, 10001, 1000), [cases.nodes(rng, 20) for _ in range(11)])
    origins, directions = cases.rays(rng, 200, top=9000)
    secants = np.linalg.norm(directions, axis=1) / directions[:, 2]
    exact = 2000 * secants * (np.exp(-origins[:, 2] / 2000) - np.exp(-5))
    assert_allclose(gt.design_matrix(origins, directions, mesh) @ np.exp(-mesh.node_heights / 2000), exact, rtol=2e-8)


def test_without_a_scale_height_a_row_sums_to_the_path_length():
    mesh = gt.NodeMesh([0, 1000, 2000, 3000], [cases.grid(3, 3, 1e4)] * 4)
    origins, directions = cases.rays(np.random.default_rng(2), 50)
    matrix = gt.design_matrix(origins, directions, mesh, scale_height=np.inf, radius=6371e3)
    assert_allclose(
        matrix @ np.ones(mesh.size), gt.intersect_planes(origins, directions, [3000], 6371e3)[1][:, 0], 1e-8
    )


@pytest.mark.parametrize("quadrature", ["boole", "midpoint"])
def test_bilinear_rows_integrate_a_tilted_field_exactly_and_hold_its_value_beyond_the_grid(quadrature):
    origins, directions = cases.rays(np.random.default_rng(4), 300)
    mesh = gt.GridMesh([0, 1000, 4000], [-2e5, -3e3, 0, 500, 900, 1300, 2e5], np.linspace(-2e5, 2e5, 200))
    matrix = gt.design_matrix(
        origins, directions, mesh, quadrature=quadrature, scale_height=np.inf, interpolation="bilinear"
    )
    ends, lengths = (part[:, 0] for part in gt.intersect_planes(origins, directions, [4000]))
    assert_canonical(matrix)
    assert_allclose(
        matrix @ (1e6 + mesh.positions @ [1, -2]), lengths * (1e6 + 0.5 * (origins + ends)[:, :2] @ [1, -2])
    )
    corner = gt.design_matrix([[3e5, 3e5, 0]], [[0, 0, 1]], mesh, scale_height=np.inf, interpolation="bilinear")
    assert (corner.indices.tolist(), corner.data.round().tolist()) == ([1399, 2799, 4199], [500, 2000, 1500])


def test_many_epochs_equal_one_at_a_time():
    rng = np.random.default_rng(3)
    rays = [cases.rays(rng, count) for count in (700, 0, 1, 33)]
    meshes, scale_heights = [gt.NodeMesh(*cases.planes(rng)) for _ in rays], [1500.0, 2000.0, 2500.0, 3000.0]
    together = gt.design_matrices(*zip(*rays, strict=True), meshes, scale_height=scale_heights)
    for matrix, epoch, mesh, scale_height in zip(together, rays, meshes, scale_heights, strict=True):
        assert_array_equal(matrix.toarray(), gt.design_matrix(*epoch, mesh, scale_height=scale_height).toarray())
    assert gt.design_matrices([], [], []) == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"origins": [[0, 0, -1]]}, "below the lowest plane"),
        ({"directions": [[1, 0, 0]]}, "upward"),
        ({"directions": [[1, 0, 0.01]], "radius": 6e6}, "at least 1°"),
        ({"quadrature": "simpson"}, "midpoint, boole"),
        ({"scale_height": 2.0}, "Is it in km"),
        ({"scale_height": np.nan}, "scale_height must be"),
        ({"interpolation": "bilinear"}, "needs one GridMesh"),
        ({"mesh": "mesh"}, "NodeMesh"),
    ],
)
def test_bad_input_is_named(change, message):
    good = {"origins": [[0, 0, 0]], "directions": [[0, 0, 1]], "mesh": gt.NodeMesh([0, 1000], [[[0, 0]]] * 2)}
    with pytest.raises(gt.InputError, match=message):
        gt.design_matrix(**good | change)


@pytest.mark.parametrize(
    ("heights", "nodes", "message"),
    [
        ([0], [[[0, 0]]], "at least 2"),
        ([1, 0], [[[0, 0]]] * 2, "increasing"),
        ([0, 1], [[[0, 0]]], "each of the 2 heights"),
        ([0, 1], [[[0, 0]], []], r"nodes\[1\] is empty"),
        ([0, 1], [[[0, 0]], [[0, np.nan]]], r"nodes\[1\]\[0, 1\] is nan"),
    ],
)
def test_bad_meshes_are_named(heights, nodes, message):
    with pytest.raises(gt.InputError, match=message):
        gt.NodeMesh(heights, nodes)


def test_constraints_join_a_large_matrix_without_a_copy():
    grid = gt.GridMesh([0, 4000, 9000], *AXES["even"])
    matrix = gt.design_matrix(*cases.rays(np.random.default_rng(0), 6000), grid, backend="cpu")
    expected, more = np.append(matrix.data, [1.0, 2.0]), np.array([1.0, 2.0])
    assert_array_equal(appended(matrix.data, more), expected)
    assert np.shares_memory(appended(matrix.data, more), matrix.data)
    for other in (matrix.data.copy(), matrix.data[1:], matrix.data.base):
        assert not np.shares_memory(appended(other, more), other)
