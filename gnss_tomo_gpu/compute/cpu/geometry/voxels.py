"""Voxel path lengths on the CPU: count, scan, fill."""

import numpy as np

from gnss_tomo_gpu.compute.runtime.backend import Arrays, Rays
from gnss_tomo_gpu.compute.runtime.jit import compiled
from gnss_tomo_gpu.compute.runtime.threads import parallel_map, spans
from gnss_tomo_gpu.compute.shared.rays import read_ray
from gnss_tomo_gpu.compute.shared.voxels import layer_path


def trace(rays: Rays, edges: Arrays, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """CSR values, columns and row starts."""
    origins, directions, _, curvature = rays
    starts, parts = np.zeros(len(origins) + 1, np.int64), spans(len(origins), smallest=512)

    def run(filling: bool, counts: np.ndarray, columns: np.ndarray, lengths: np.ndarray) -> None:
        parallel_map(
            lambda p: _trace(origins[p], directions[p], curvature, edges, filling, counts[p], columns, lengths), parts
        )

    run(False, starts[1:], np.empty(0, np.int32), np.empty(0))
    entries = np.cumsum(starts, out=starts)[-1]
    columns, lengths = np.empty(entries, np.int32), np.empty(entries)
    run(True, starts, columns, lengths)
    return lengths.astype(dtype, copy=False), columns, starts


@compiled
def _trace(
    origins: np.ndarray,
    directions: np.ndarray,
    curvature: float,
    edges: Arrays,
    filling: bool,
    starts: np.ndarray,
    columns: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Without ``filling``, each row's count goes into ``starts``."""
    for row in range(len(origins)):
        ray, used = read_ray(origins, directions, row), starts[row]
        for layer in range(len(edges[2]) - 1):
            used += layer_path(ray, curvature, edges, layer, filling, columns[used:], lengths[used:])
        if not filling:
            starts[row] = used
