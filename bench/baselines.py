"""What a competent user would write without this package."""

import ctypes
import subprocess
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.spatial import ConvexHull, Delaunay, cKDTree

from gnss_tomo_gpu.compute.cpu.geometry import springs


class Solution(NamedTuple):
    x: np.ndarray
    residual_norm: float


@cache
def _c_loop(name):
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder) / "plain_art.so", Path(__file__).with_name("plain_art.c")
        subprocess.run(["cc", "-O3", "-march=native", "-shared", "-fPIC", "-o", library, source, "-lm"], check=True)
        function = getattr(ctypes.CDLL(str(library)), name)
    int32, int64, float64 = (np.ctypeslib.ndpointer(kind, flags="C") for kind in (np.int32, np.int64, np.float64))
    function.argtypes = [
        ctypes.c_int64,
        int32,
        int32,
        float64,
        float64,
        int64,
        ctypes.c_int64,
        ctypes.c_double,
        float64,
    ]
    function.restype = ctypes.c_double
    return function


def c_art(matrix, b, order, sweeps=100, relaxation=0.2, start=None, name="plain_art"):
    x = np.zeros(matrix.shape[1]) if start is None else start.copy()
    norm = _c_loop(name)(len(b), matrix.indptr, matrix.indices, matrix.data, b, order, sweeps, relaxation, x)
    return Solution(x, norm)


def kdtree_weights(points, nodes, k=4):
    distances, indices = cKDTree(nodes).query(points, k, workers=2)
    weights = 1 / np.maximum(distances, 1e-30)
    return indices, weights / weights.sum(axis=1, keepdims=True)


def kdtree_design_matrix(origins, directions, mesh, k=4, scale_height=2000.0):
    """Boole's rule over flat planes: one tree query a plane, for all its points of non-zero weight, then COO."""
    fractions, boole = np.linspace(0, 1, 5), np.array([7, 32, 12, 32, 7]) / 90
    slopes, heights = directions[:, :2] / directions[:, 2:], mesh.heights
    secants = np.linalg.norm(directions, axis=1) / directions[:, 2]
    rows, columns, values = [], [], []
    for plane, nodes in enumerate(mesh.nodes):
        levels, weights = [], []
        for layer in range(max(plane - 1, 0), min(plane + 1, len(heights) - 1)):
            floor, ceiling = heights[layer : layer + 2]
            start = np.clip(origins[:, 2:], floor, ceiling)
            level = start + fractions * (ceiling - start)
            share = 1 - np.abs(level - heights[plane]) / (ceiling - floor)
            levels.append(level)
            weights.append(boole * (ceiling - start) * share * np.exp((heights[plane] - level) / scale_height))
        level, weight = np.hstack(levels), np.hstack(weights)
        if len(levels) == 2:  # the two layers share the point on the plane
            weight[:, 4] += weight[:, 5]
            weight[:, 5] = 0
        ray, point = np.nonzero(weight > 1e-9)
        positions = origins[ray, :2] + slopes[ray] * (level[ray, point] - origins[ray, 2])[:, None]
        indices, shares = kdtree_weights(positions, nodes, k)
        rows.append(np.repeat(ray, k))
        columns.append(indices.ravel() + mesh.offsets[plane])
        values.append((shares * (weight[ray, point] * secants[ray])[:, None]).ravel())
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return scipy.sparse.coo_matrix(entries, shape=(len(origins), mesh.size)).tocsr()


@contextmanager
def astra_art(astra, matrix, b, order, sweeps=100, relaxation=0.2):
    """Gives a function that runs ASTRA. Setting the matrix up is not timed; its rows are put in sweep order."""
    matrix_id = astra.matrix.create(matrix[order])
    geometry, volume = (
        astra.create_proj_geom("sparse_matrix", 1.0, 1, np.zeros(len(b)), matrix_id),
        astra.create_vol_geom(1, matrix.shape[1]),
    )
    x_id = astra.data2d.create("-vol", volume, 0)
    config = astra.astra_dict("ART") | {"ProjectorId": astra.create_projector("sparse_matrix", geometry, volume)}
    config |= {"ProjectionDataId": astra.data2d.create("-sino", geometry, b[order, None]), "ReconstructionDataId": x_id}
    algorithm = astra.algorithm.create(config | {"option": {"Relaxation": relaxation}})

    def run():
        astra.data2d.store(x_id, 0)
        astra.algorithm.run(algorithm, sweeps * len(b))
        return astra.data2d.get(x_id)[0]

    try:
        yield run
    finally:
        astra.clear()


def scipy_hull_mesh(points, step=0.2):
    """The relaxation of hull_mesh on Qhull and NumPy. It borrows our compiled starting nodes."""
    hull = ConvexHull(points)
    corners = np.roll(points[hull.vertices], -np.lexsort(points[hull.vertices].T[::-1])[0], axis=0)
    length = 0.68 * hull.area / len(corners)
    (nodes, fixed), travelled = springs.seed_nodes(corners, length), np.inf
    for _ in range(springs.MAX_STEPS if fixed < len(nodes) else 0):
        if travelled > springs.RETRIANGULATE_AFTER * length:
            triangles = Delaunay(nodes).simplices
            (ax, ay), (bx, by) = ((nodes[triangles[:, i]] - nodes[triangles[:, 0]]).T for i in (1, 2))
            triangles = triangles[abs(ax * by - ay * bx) > 1e-3 * length**2]
            (a, b), travelled = np.unique(np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0).T, 0.0
        bars = nodes[a] - nodes[b]
        lengths = np.hypot(*bars.T)
        pushes = step * np.maximum(springs.PRESSURE * np.sqrt(np.mean(lengths**2)) / lengths - 1, 0)[:, None] * bars
        moves = np.column_stack([np.bincount(a, p, len(nodes)) - np.bincount(b, p, len(nodes)) for p in pushes.T])[
            fixed:
        ]
        depths = -((nodes[fixed:] + moves) @ hull.equations[:, :2].T + hull.equations[:, 2]).max(axis=1)
        moves[depths <= 0.5 * springs.CLOSEST * length] = 0
        nodes[fixed:] += moves
        travelled += (farthest := np.hypot(*moves.T).max())
        if farthest < springs.SETTLED * length:
            break
    return nodes
