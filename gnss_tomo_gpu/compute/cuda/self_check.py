"""A tiny problem that a GPU must solve as the CPU does before it is trusted."""

from typing import Any

import numpy as np

from gnss_tomo_gpu.compute.cpu.backend import CpuBackend
from gnss_tomo_gpu.compute.cuda.backend import CudaBackend
from gnss_tomo_gpu.compute.node_mesh import NodeMesh
from gnss_tomo_gpu.compute.shared.rows import MeshStack
from gnss_tomo_gpu.compute.sparse import Csr
from gnss_tomo_gpu.compute.system import Schedule, System


def check_against_cpu(device: Any) -> None:
    """Raise RuntimeError if any kernel disagrees."""
    expected, found = _results(CpuBackend(np)), _results(CudaBackend(device, keep_on_device=False))
    for name, values in expected.items():
        if found[name].shape != values.shape or not np.allclose(found[name], values, 1e-8, 1e-8, equal_nan=True):
            raise RuntimeError(f"its {name} differ from the CPU's on a test problem")


def _results(run: Any) -> dict[str, np.ndarray]:
    rng, double, count = np.random.default_rng(0), np.dtype(np.float64), 6
    origins, directions = rng.uniform(0, 900, (count, 3)), rng.uniform(0.2, 1, (count, 3))
    mesh = NodeMesh([0, 1000, 3000], rng.uniform(0, 5000, (3, 9, 2)))
    stack = MeshStack(np.array([0, 3]), mesh.heights.copy(), np.array([2000.0]))
    rays = origins, directions, np.zeros(count, np.int32), 1e-7
    arrays = run.assemble(rays, stack, mesh.index, 4, 5, double)
    results = {
        "intersections": run.intersect(origins, directions, mesh.heights, 1e-7, double)[0],
        "weights": run.idw(origins[:, :2], mesh.index, 4, 1.0, double)[1],
        "matrix entries": np.concatenate(arrays),
        "bilinear entries": np.concatenate(
            run.assemble_bilinear(rays, stack, (np.linspace(0, 5000, 4),) * 2, 5, double)
        ),
        "path lengths": np.concatenate(run.trace_voxels(rays, (np.linspace(0, 5000, 6),) * 3, double)),
    }
    dense = rng.random((count, 70))  # longer than two warps
    matrix = Csr(dense.ravel(), np.tile(np.arange(70), count), 70 * np.arange(count + 1), dense.shape)
    system = System(matrix, rng.random((count, 1)), np.zeros((70, 1)), np.arange(count), None, None)
    for name, block_size in (("ART solutions", 1), ("block ART solutions", 4)):
        results[name] = run.solve_systems([system], Schedule(2, 0.5, block_size, None, None))[0].x
    return results
