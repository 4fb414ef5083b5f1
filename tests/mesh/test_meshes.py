import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull, Delaunay
from scipy.spatial.distance import cdist, pdist

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.compute.cpu.geometry.delaunay import triangulate
from gnss_tomo_gpu.mesh.hulls import inside_polygon
from tests import cases


def cloud(seed):
    rng = np.random.default_rng(seed)
    points = [rng.normal, rng.uniform][seed % 2](size=(rng.integers(3, 400), 2)) * rng.uniform(5e3, 2e4, 2)
    angle = rng.uniform(0, np.pi)
    return points @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]] + 3e5


def area(polygon):
    x, y = (polygon - polygon[0]).T
    return 0.5 * (x @ np.roll(y, -1) - y @ np.roll(x, -1))


def as_set(rows):
    return {tuple(row) for row in rows}


@pytest.mark.parametrize("seed", range(30))
def test_hulls_agree_with_scipy(seed):
    points = cloud(seed) if seed % 3 else np.random.default_rng(seed).permutation(np.tile(cases.grid(5, 4), (2, 1)))
    hull, expected = gt.convex_hull(points), ConvexHull(points)
    assert sorted(map(tuple, hull)) == sorted(map(tuple, points[expected.vertices]))
    assert area(hull) == pytest.approx(expected.volume)


@pytest.mark.parametrize("seed", range(20))
def test_rectangles_agree_with_brute_force(seed):
    points = cloud(seed)
    turned = (points[ConvexHull(points).vertices] @ [1, 1j]) * np.exp(1j * np.linspace(0, np.pi / 2, 40001))[:, None]
    least = (np.ptp(turned.real, axis=1) * np.ptp(turned.imag, axis=1)).min()
    rectangle = gt.minimum_rectangle(points)
    assert least * (1 - 1e-4) < area(rectangle) <= least * (1 + 1e-9)
    assert inside_polygon(points, rectangle, 1e-6).all()


def test_box_nodes_round_each_side_to_whole_segments():
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    nodes = gt.box_nodes(np.array([[0, 0], [24e3, 0], [24e3, 11e3], [0, 11e3]]) @ turn, 7000) @ turn.T
    assert as_set(nodes.round(3)) == {(x, y) for x in (0, 8e3, 16e3, 24e3) for y in (0, 5500, 11e3)}


@pytest.mark.parametrize("seed", range(10))
def test_triangles_are_those_of_scipy_less_slivers_on_the_boundary(seed):
    points = cloud(seed)
    found, expected = as_set(np.sort(triangulate(points)[0])), as_set(np.sort(Delaunay(points).simplices))
    assert found <= expected
    assert sum(abs(area(points[list(corners)])) for corners in found) > 0.97 * ConvexHull(points).volume


@pytest.mark.parametrize("seed", range(40))
def test_meshes_stay_inside_their_hull_with_near_even_edges(seed):
    points = cloud(seed)
    mesh = gt.hull_mesh(points, None if seed % 4 else np.ptp(points[:, 0]) / 15)
    planes = ConvexHull(points).equations
    assert (mesh.nodes @ planes[:, :2].T + planes[:, 2]).max() < 1e-6
    lengths = np.linalg.norm(np.diff(mesh.nodes[mesh.edges], axis=1), axis=2) / mesh.edge_length
    assert 0.8 < lengths.mean() < 1.25
    assert lengths.std() < 0.27
    assert pdist(mesh.nodes).min() > 0.45 * mesh.edge_length
    assert cdist(points, mesh.nodes).min(axis=1).max() < mesh.edge_length


def test_force_displacement_evens_the_edges():
    def unevenness(step):
        meshes = [gt.hull_mesh(cloud(seed), step=step) for seed in range(20)]
        return np.mean(
            [np.linalg.norm(np.diff(m.nodes[m.edges], axis=1), axis=2).std() / m.edge_length for m in meshes]
        )

    assert unevenness(0.2) < 0.9 * unevenness(1e-9)


def test_the_default_edge_is_the_papers():
    assert gt.hull_mesh([[0, 0], [3, 0], [0, 4]]).edge_length == pytest.approx(0.68 * 4)


@pytest.mark.parametrize(
    "points",
    [
        [[5, 5]],
        [[5, 5]] * 4,
        [[0, 0], [5, 0]],
        [[0, 0], [0, 1e4], [0, 3e4]],
        [[0, 0], [1, 1], [2, 2], [9, 9]],
        [[0, 0], [3, 4], [2e4, 1e4]],
    ],
)
@pytest.mark.parametrize("length", [None, 700.0])
def test_degenerate_points_still_give_a_mesh(points, length):
    for nodes in (gt.hull_mesh(points, length).nodes, gt.box_nodes(points, 700.0)):
        assert len(as_set(nodes)) == len(nodes) > 0
        assert inside_polygon(nodes, gt.minimum_rectangle(points), 1e-6).all()
    assert not inside_polygon(np.array([[0, 4e4], [20.0, 20.0]]), gt.convex_hull(points))[0]
    assert_allclose(gt.convex_hull(points)[0], points[0])


def test_bad_points_are_named():
    for function in (gt.convex_hull, gt.minimum_rectangle, gt.hull_mesh):
        with pytest.raises(gt.InputError, match="at least one point"):
            function([])
    with pytest.raises(gt.InputError, match="over 1000 edges"):
        gt.hull_mesh([[0, 0], [1e6, 0]], 1.0)
