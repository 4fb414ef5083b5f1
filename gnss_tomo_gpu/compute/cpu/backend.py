"""The CPU back end, as the dispatcher sees it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gnss_tomo_gpu.compute.arrays import packed
from gnss_tomo_gpu.compute.cpu import art, assembly, geometry, voxels
from gnss_tomo_gpu.compute.shared.neighbours import CellIndex
from gnss_tomo_gpu.compute.shared.rows import MeshStack
from gnss_tomo_gpu.compute.system import Outcome, Schedule, System


class CpuBackend:
    """Takes arrays from anywhere, and gives its results as arrays of the module ``home``."""

    name = "cpu"
    xp = np
    put = staticmethod(packed)

    def __init__(self, home: Any) -> None:
        self._home = home

    def batches(self, byte_counts: Sequence[int]) -> list[slice]:
        """One run of all the items."""
        return [slice(0, len(byte_counts))]

    def intersect(self, origins: Any, directions: Any, heights: Any, curvature: float, dtype: np.dtype) -> Any:
        """Points (m, p, 3) and distances (m, p)."""
        return self._delivered(
            geometry.intersect(packed(origins), packed(directions), packed(heights), curvature, dtype)
        )

    def idw(self, points: Any, index: CellIndex, k: int, power: float, dtype: np.dtype) -> Any:
        """Node numbers and weights, (m, k) each."""
        return self._delivered(geometry.idw(packed(points), index, k, power, dtype))

    def assemble(
        self,
        rays: tuple[Any, Any, Any, float],
        stack: MeshStack,
        index: CellIndex,
        k: int,
        points: int,
        dtype: np.dtype,
    ) -> Any:
        """CSR values, columns and row starts of all the rays, each on its own mesh."""
        return self._delivered(assembly.assemble(_packed_rays(rays), stack, index, k, points, dtype))

    def assemble_bilinear(
        self, rays: tuple[Any, Any, Any, float], stack: MeshStack, axes: Any, points: int, dtype: np.dtype
    ) -> Any:
        """As `assemble`, on one grid."""
        return self._delivered(assembly.assemble_bilinear(_packed_rays(rays), stack, axes, points, dtype))

    def trace_voxels(self, rays: tuple[Any, Any, Any, float], edges: tuple[np.ndarray, ...], dtype: np.dtype) -> Any:
        """CSR values, columns and row starts of the rays' lengths in voxels."""
        return self._delivered(voxels.trace(_packed_rays(rays), edges, dtype))

    def solve_systems(self, systems: Sequence[System], schedule: Schedule) -> list[Outcome]:
        """One outcome a system."""
        return [outcome._replace(x=self._home.asarray(outcome.x)) for outcome in art.solve_systems(systems, schedule)]

    def _delivered(self, arrays: tuple[np.ndarray, ...]) -> tuple[Any, ...]:
        return tuple(map(self._home.asarray, arrays))


def _packed_rays(rays: tuple[Any, Any, Any, float]) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    return packed(rays[0]), packed(rays[1]), packed(rays[2], np.int32), rays[3]
