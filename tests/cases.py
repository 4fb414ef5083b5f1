"""Seeded random inputs for the kernels."""

import numpy as np
import scipy.sparse

import gnss_tomo_gpu as gt


def rays(rng, count, width=20e3, top=2500.0, dtype=np.float64):
    origins = rng.uniform([-width, -width, 0], [width, width, top], (count, 3))
    azimuth, elevation = rng.uniform(0, 2 * np.pi, count), np.radians(rng.uniform(3, 90, count))
    directions = np.column_stack(
        [np.cos(elevation) * np.sin(azimuth), np.cos(elevation) * np.cos(azimuth), np.sin(elevation)]
    )
    return origins.astype(dtype), (directions * rng.uniform(0.1, 10, (count, 1))).astype(dtype)


def grid(columns, rows, spacing=1.0):
    return spacing * np.stack(np.meshgrid(np.arange(columns), np.arange(rows)), -1).reshape(-1, 2).astype(float)


def nodes(rng, count, width=30e3):
    """Scattered, gridded, clustered, collinear or repeated nodes."""
    scattered = rng.uniform(-width, width, (count, 2))
    side = int(np.ceil(np.sqrt(count)))
    return [
        scattered,
        rng.permutation(grid(side, side, 2 * width / side)[:count] - width),
        scattered * rng.choice([1e-4, 1.0], (count, 1)),
        scattered * rng.permutation([0, 1]),
        scattered[rng.integers(0, count // 3 + 1, count)],
    ][rng.integers(5)]


def planes(rng, most_nodes=40):
    heights = np.cumsum([0, *rng.uniform(200, 2500, rng.integers(1, 6))])
    return heights, [nodes(rng, rng.integers(1, most_nodes)) for _ in heights]


def system(rng, rows, columns, density=0.3, sides=None, dtype=np.float64):
    """A consistent system, with some empty rows."""
    dense = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < density) * (rng.random((rows, 1)) < 0.9)
    truth = rng.normal(size=(columns,) if sides is None else (columns, sides))
    return scipy.sparse.csr_matrix(dense.astype(dtype)), (dense @ truth).astype(dtype)


def art_options(rng, rows, columns):
    """A random choice of every option that art has."""
    choices = {
        "x0": rng.normal(size=columns),
        "relaxation": rng.uniform(0.1, 1.9),
        "order": ["natural", rng.integers(0, rows, rng.integers(0, 2 * rows))][rng.integers(2)],
        "block_size": int(rng.integers(2, 2 * rows + 2)),
        "tol": rng.uniform(0.05, 0.8),
        "min_improvement": rng.uniform(0.01, 0.2),
        "bounds": [(0, None), (None, 0.3), (-rng.random(columns), rng.random(columns))][rng.integers(3)],
        "column_scale": rng.uniform(0.2, 3, columns),
    }
    return {"sweeps": int(rng.integers(0, 6))} | {name: value for name, value in choices.items() if rng.random() < 0.5}


def positive_system(rng, rows, columns, density=0.3, sides=None, dtype=np.float64):
    """The same with nothing negative."""
    A = abs(system(rng, rows, columns, density, dtype=dtype)[0])
    return A, (A @ rng.uniform(0.05, 2, (columns,) if sides is None else (columns, sides))).astype(dtype)


def mart_options(rng, rows, columns):
    options = art_options(rng, rows, columns)
    own = {
        "x0": rng.uniform(0.01, 3, columns) * (np.arange(columns) % 7 != 3),
        "relaxation": rng.uniform(0.1, 1),
        "bounds": [(0.2, None), (None, 0.9), (rng.random(columns), 1 + rng.random(columns))][rng.integers(3)],
    }
    return options | {name: value for name, value in own.items() if name in options}


def all_kernels():
    """The outputs of every CPU kernel, on a problem large enough to be threaded."""
    rng = np.random.default_rng(0)
    origins, directions = rays(rng, 20000)
    mesh = gt.NodeMesh([0, 1000, 3000, 6000], [grid(30, 30, 2e3) - 3e4] * 4)
    matrix = gt.design_matrix(origins, directions, mesh, backend="cpu")
    b = matrix @ rng.random(mesh.size)
    return [
        gt.intersect_planes(origins, directions, mesh.heights, backend="cpu")[0],
        *gt.idw_weights(origins[:, :2], mesh.nodes[0], backend="cpu"),
        matrix.data,
        matrix.indices,
        gt.art(matrix, b, sweeps=2, block_size=300, backend="cpu").x,
        gt.art(matrix, b, sweeps=20, backend="cpu").x,
        gt.mart(matrix, b, sweeps=2, backend="cpu").x,
        *(result.x for result in gt.art_batch([matrix, matrix[:50]], [b, b[:50]], sweeps=2, backend="cpu")),
    ]
