"""The CPU back end, as the dispatcher sees it."""

import math
import time
from collections.abc import Callable, Sequence
from types import ModuleType

import numpy as np
from numpy.typing import DTypeLike

from gnss_tomo_gpu.compute.arrays import Array, packed
from gnss_tomo_gpu.compute.cpu.geometry import assembly, integrals, pointwise, voxels
from gnss_tomo_gpu.compute.cpu.simd import aligned_array
from gnss_tomo_gpu.compute.cpu.solvers import art
from gnss_tomo_gpu.compute.kriging.lanes import LANES
from gnss_tomo_gpu.compute.runtime.backend import (
    Allocate,
    Arrays,
    Kernel,
    Rays,
    Reduction,
    Span,
    Subsets,
    Types,
    all_nodes,
)
from gnss_tomo_gpu.compute.runtime.threads import Item, Result, parallel_map, spans, thread_count
from gnss_tomo_gpu.compute.shared.integrals import GridRays, Volume
from gnss_tomo_gpu.compute.shared.neighbours import CellIndex
from gnss_tomo_gpu.compute.shared.rows import MeshStack
from gnss_tomo_gpu.compute.solvers.stacking import unstacked
from gnss_tomo_gpu.compute.solvers.system import Outcome, Prepared, Schedule, System, SystemStack
from gnss_tomo_gpu.compute.sparse import Csr

_WORTH_A_THREAD_S = 1.5e-3  # waking one, and passing the GIL, costs a good part of that
_seconds_an_item: dict[Kernel, float] = {}  # in each kernel's last launch


class CpuBackend:
    """A `Backend` that gives its results as arrays of the module ``home``. Its geometry is always float64."""

    name = "cpu"
    xp: ModuleType = np
    working_bytes = 2**22
    lanes = LANES

    def __init__(self, home: ModuleType) -> None:
        self._home = home

    @property
    def teams(self) -> int:
        return 4 * thread_count() - 3  # several for each thread, so that they finish together

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return parallel_map(function, items)

    def put(self, array: Array, dtype: DTypeLike = np.float64) -> Array:
        return packed(array, dtype)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
        return aligned_array(shape, dtype, np.empty)

    def launch(self, kernel: Kernel, items: int, scratch: Callable[[Allocate], tuple], *arguments: object) -> None:
        def allocate(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
            return self.empty((1, *shape), dtype)

        def work(part: slice) -> float:
            start = time.perf_counter()
            kernel(Span(part.start, part.stop, 1), scratch(allocate), *arguments)
            return time.perf_counter() - start

        is_brief = items * _seconds_an_item.get(kernel, math.inf) < _WORTH_A_THREAD_S
        parts = [slice(0, items)] if is_brief or thread_count() == 1 else spans(items, 1)
        _seconds_an_item[kernel] = sum(parallel_map(work, parts)) / max(items, 1)

    def in_batches(self, byte_counts: Sequence[int], work: Callable[[slice], Result]) -> list[Result]:
        return [work(slice(0, len(byte_counts)))]

    def intersect(self, origins: Array, directions: Array, heights: Array, curvature: float, types: Types) -> Arrays:
        arrays = packed(origins), packed(directions), packed(heights)
        return self._delivered(pointwise.intersect(*arrays, curvature, types.result))

    def idw(
        self, points: Array, index: CellIndex, k: int, power: float, types: Types, among: Subsets | None = None
    ) -> Arrays:
        among = among or all_nodes(np, len(points))
        return self._delivered(pointwise.idw(packed(points), index, k, power, types.result, among))

    def assemble(
        self,
        rays: Rays,
        stack: MeshStack,
        index: CellIndex,
        k: int,
        points: int,
        types: Types,
        axes: Arrays | None = None,
    ) -> Arrays:
        return self._delivered(assembly.assemble(_packed_rays(rays), stack, index, k, points, types.result, axes))

    def assemble_bilinear(self, rays: Rays, stack: MeshStack, axes: Arrays, points: int, dtype: np.dtype) -> Arrays:
        return self._delivered(assembly.assemble_bilinear(_packed_rays(rays), stack, axes, points, dtype))

    def trace_voxels(self, rays: Rays, edges: Arrays, dtype: np.dtype) -> Arrays:
        return self._delivered(voxels.trace(_packed_rays(rays), edges, dtype))

    def integrate(self, rays: GridRays, volume: Volume) -> Array:
        rays = GridRays(packed(rays.origins), packed(rays.directions), packed(rays.metrics), rays.curvature)
        return self._home.asarray(integrals.integrate(rays, volume.on(packed)))

    def reduce_runs(self, values: Array, starts: Array, how: Reduction) -> Array:
        return (np.add if how == "sum" else np.maximum).reduceat(values, starts[:-1], axis=1)

    def prepare(self, matrix: Csr, scale: Array | None) -> Prepared:
        return art.prepare(matrix, scale)

    def solve_systems(self, systems: Sequence[System], schedule: Schedule) -> list[Outcome]:
        return [outcome._replace(x=self._home.asarray(outcome.x)) for outcome in art.solve_systems(systems, schedule)]

    def solve_stack(self, stack: SystemStack, schedule: Schedule) -> list[Outcome]:
        return art.solve_systems(unstacked(stack), schedule)

    def _delivered(self, arrays: Arrays) -> Arrays:
        return tuple(map(self._home.asarray, arrays))


def _packed_rays(rays: Rays) -> Rays:
    return Rays(packed(rays.origins), packed(rays.directions), packed(rays.epochs, np.int32), rays.curvature)
