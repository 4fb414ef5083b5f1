"""The CUDA back end, as the dispatcher sees it: uploads, launches, and batches that fit in memory."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gnss_tomo_gpu.compute.arrays import join, to_host
from gnss_tomo_gpu.compute.cuda import kernels
from gnss_tomo_gpu.compute.cuda.art import bytes_needed, solve_group
from gnss_tomo_gpu.compute.shared.neighbours import CellIndex
from gnss_tomo_gpu.compute.shared.rows import MeshStack
from gnss_tomo_gpu.compute.system import Outcome, Schedule, System

MAX_NEIGHBOURS = 128  # each thread holds its neighbours in local memory
_MEMORY_SHARE = 0.7  # the rest allows for fragmentation and for CuPy's own temporaries
_MAX_BATCH_BYTES = 16 * 2**30  # keeps every index of a batch within 32 bits


class CudaBackend:
    """Runs on one device. Results stay there if ``keep_on_device``; otherwise each batch is brought back."""

    name = "cuda"

    def __init__(self, device: Any, keep_on_device: bool) -> None:
        self.device, self.xp, self._keep_on_device = device, device.xp, keep_on_device

    def put(self, array: Any, dtype: Any = np.float64) -> Any:
        """A contiguous device array."""
        return self.xp.ascontiguousarray(self.xp.asarray(array), dtype)

    def batches(self, byte_counts: Sequence[int]) -> Iterator[slice]:
        """Runs of items that fit in the memory that is free when each starts. A run has at least one item."""
        ends, first = np.cumsum([0, *byte_counts]), 0
        while first < len(byte_counts):
            last = max(first + 1, int(np.searchsorted(ends, ends[first] + self._budget(), side="right")) - 1)
            yield slice(first, last)
            first = last

    def intersect(self, origins: Any, directions: Any, heights: Any, curvature: float, dtype: np.dtype) -> Any:
        """Points (m, p, 3) and distances (m, p)."""
        pieces, planes = [], self.put(heights)
        for rays in self._spans(len(origins), 48 + 32 * len(heights)):
            shape = rays.stop - rays.start, len(heights)
            outputs = self.xp.empty((*shape, 3), dtype), self.xp.empty(shape, dtype)
            inputs = self.put(origins[rays]), self.put(directions[rays]), planes
            self._launch(kernels.intersect, outputs[1].size, inputs, curvature, outputs)
            pieces.append(self._delivered(outputs))
        return tuple(map(join, zip(*pieces, strict=True)))

    def idw(self, points: Any, index: CellIndex, k: int, power: float, dtype: np.dtype) -> Any:
        """Node numbers and weights, (m, k) each."""
        pieces, kernel, index = [], kernels.idw(_capacity(k)), self._uploaded(index)
        for rows in self._spans(len(points), 16 + 12 * k):
            count = rows.stop - rows.start
            outputs = self.xp.empty((count, k), np.int32), self.xp.empty((count, k), dtype)
            self._launch(kernel, count, (self.put(points[rows]), index), power, outputs)
            pieces.append(self._delivered(outputs))
        return tuple(map(join, zip(*pieces, strict=True)))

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
        levels = int(np.diff(stack.first_planes).max())
        meshes = self._uploaded(stack), self._uploaded(index), k, points
        return self._count_scan_fill(kernels.node_rows(_capacity(k)), rays, meshes, levels, 2 * k, dtype)

    def assemble_bilinear(
        self, rays: tuple[Any, Any, Any, float], stack: MeshStack, axes: Any, points: int, dtype: np.dtype
    ) -> Any:
        """As `assemble`, on one grid."""
        meshes = self._uploaded(stack), tuple(map(self.put, axes)), points
        return self._count_scan_fill(kernels.bilinear_rows, rays, meshes, int(stack.first_planes[1]), 8, dtype)

    def trace_voxels(self, rays: tuple[Any, Any, Any, float], edges: tuple[np.ndarray, ...], dtype: np.dtype) -> Any:
        """CSR values, columns and row starts of the rays' lengths in voxels."""
        layers = len(edges[2]) - 1
        entries_each = 1 + (len(edges[0]) + len(edges[1])) // layers
        return self._count_scan_fill(kernels.voxel_rows, rays, tuple(map(self.put, edges)), layers, entries_each, dtype)

    def solve_systems(self, systems: Sequence[System], schedule: Schedule) -> list[Outcome]:
        """Systems alike in precision and number of right-hand sides go in one launch, as far as memory allows."""
        groups: dict[Any, list[int]] = {}
        for position, system in enumerate(systems):
            sides = system.start.shape[1]
            fits = system.start.nbytes + 64 <= self.device.shared_bytes
            groups.setdefault((system.start.dtype, sides, fits), []).append(position)
        outcomes: dict[int, Outcome] = {}
        for (*_, fits), positions in groups.items():
            for batch in self.batches([bytes_needed(systems[position], schedule) for position in positions]):
                group = [systems[position] for position in positions[batch]]
                solved = solve_group(self.device, group, schedule, fits, self._deliver)
                outcomes.update(zip(positions[batch], solved, strict=True))
        return [outcomes[position] for position in range(len(systems))]

    def _count_scan_fill(
        self, kernel: Any, rays: Any, meshes: Any, levels: int, entries_each: int, dtype: np.dtype
    ) -> Any:
        origins, directions, ray_meshes, curvature = rays
        xp, total = self.xp, 0
        pieces: list[tuple[Any, ...]] = []
        for span in self._spans(len(origins), 56 + 12 * levels * (1 + entries_each)):
            part = self.put(origins[span]), self.put(directions[span]), self.put(ray_meshes[span], np.int32), curvature
            counts = xp.empty((span.stop - span.start, levels), np.int32)
            starts = xp.zeros(counts.size + 1, np.int64)
            self._launch(
                kernel, counts.size, part, meshes, False, (counts, starts, xp.empty(1, np.int32), xp.empty(1, dtype))
            )
            starts[1:] = xp.cumsum(counts.ravel(), dtype=np.int64)
            entries = int(starts[-1])
            columns, values = xp.empty(entries, np.int32), xp.empty(entries, dtype)
            self._launch(kernel, counts.size if entries else 0, part, meshes, True, (counts, starts, columns, values))
            row_starts = starts[(levels if pieces else 0) :: levels] + total
            pieces.append(self._delivered((values, columns, row_starts)))
            total += entries
        return tuple(map(join, zip(*pieces, strict=True)))

    def _launch(self, kernel: Any, items: int, *arguments: Any) -> None:
        if items:
            self.device.launch(kernel, items, *arguments)

    def _budget(self) -> int:
        return min(int(_MEMORY_SHARE * self.device.free_bytes()), _MAX_BATCH_BYTES)

    def _spans(self, count: int, bytes_each: int) -> list[slice]:
        length = max(1, self._budget() // bytes_each)
        return [slice(first, min(first + length, count)) for first in range(0, max(count, 1), length)]

    def _uploaded(self, arrays: Any) -> Any:
        return arrays._make(self.put(array, array.dtype) for array in arrays)

    def _deliver(self, array: Any) -> Any:
        return array if self._keep_on_device else to_host(array)

    def _delivered(self, arrays: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(map(self._deliver, arrays))


def _capacity(k: int) -> int:
    """Room for k neighbours, rounded up so that few variants are compiled."""
    if k > MAX_NEIGHBOURS:
        raise NotImplementedError(f"the CUDA kernels hold at most {MAX_NEIGHBOURS} neighbours, not {k}")
    return max(4, 1 << (k - 1).bit_length())
