"""The CUDA back end, as the dispatcher sees it: uploads, launches, and batches that fit in memory."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from gnss_tomo_gpu.compute.arrays import Array, array_module, join, on_device, to_host
from gnss_tomo_gpu.compute.checks import squared_lengths
from gnss_tomo_gpu.compute.cuda import kernels, lanes, sweeps
from gnss_tomo_gpu.compute.cuda.batches import run_in_batches
from gnss_tomo_gpu.compute.cuda.device import Device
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
from gnss_tomo_gpu.compute.runtime.threads import Item, Result
from gnss_tomo_gpu.compute.shared.integrals import GridRays, Volume
from gnss_tomo_gpu.compute.shared.neighbours import CellIndex
from gnss_tomo_gpu.compute.shared.precision import in_float32
from gnss_tomo_gpu.compute.shared.rows import MAX_SAMPLES, MeshStack
from gnss_tomo_gpu.compute.solvers.stacking import firsts, stacked
from gnss_tomo_gpu.compute.solvers.system import Outcome, Prepared, Schedule, System, SystemStack
from gnss_tomo_gpu.compute.sparse import Csr
from gnss_tomo_gpu.errors import BackendError

Record = TypeVar("Record", CellIndex, MeshStack)

MAX_NEIGHBOURS = 128  # each thread holds its neighbours in local memory
_RAY_BYTES = 56
_ENTRY_BYTES = 12
_TEAMS_A_MULTIPROCESSOR = 16
_ITEMS_A_TEAM = 8  # in one launch, each of which may take some milliseconds
_PLANE_BYTES = 20  # a count, and its scan


class Variant(NamedTuple):
    """One compiled form of a kernel."""

    kernel: str
    types: Types
    capacity: int = 0  # of neighbours


class CudaBackend:
    """A `Backend` on one device. Results stay there if ``keep_on_device``; otherwise each batch is brought back.

    ``vouch`` is asked before a kernel is used, and raises if that cannot be trusted.
    """

    name = "cuda"
    working_bytes = 2**29
    lanes = lanes.LANES

    def __init__(self, device: Device, keep_on_device: bool, vouch: Callable[[Variant], None]) -> None:
        self.device, self.xp = device, device.xp
        self._keep_on_device, self._vouch = keep_on_device, vouch

    @property
    def teams(self) -> int:
        return _TEAMS_A_MULTIPROCESSOR * self.device.multiprocessors

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return [function(item) for item in items]

    def put(self, array: Array, dtype: DTypeLike = np.float64) -> Array:
        if not on_device(array):  # a cast on the device would be one more kernel
            return self.xp.asarray(np.ascontiguousarray(array, dtype))
        return self.xp.ascontiguousarray(array, dtype)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
        return self.xp.empty(shape, dtype)

    def launch(self, kernel: Kernel, items: int, scratch: Callable[[Allocate], tuple], *arguments: object) -> None:
        self._vouch(Variant(kernel.__name__, Types(np.dtype(np.float64))))
        sizes: list[int] = []

        def measure(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
            sizes.append(math.prod(shape) * np.dtype(dtype).itemsize)
            return np.empty(0)

        def allocate(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
            return self.empty((teams, *shape), dtype)

        scratch(measure)
        teams = max(min(items, self.teams, 2 * self.working_bytes // sum(sizes)), 1)
        arrays = scratch(allocate)
        for first in range(0, items, _ITEMS_A_TEAM * teams):
            span = Span(first, min(first + _ITEMS_A_TEAM * teams, items), teams)
            self.device.launch(lanes.on_warps(kernel), teams * self.lanes, span, arrays, *arguments)

    def in_batches(self, byte_counts: Sequence[int], work: Callable[[slice], Result]) -> list[Result]:
        starts = firsts(byte_counts)

        def fitting(first: int, budget: int) -> int:
            return int(np.searchsorted(starts, starts[first] + budget, side="right")) - 1 - first

        return run_in_batches(self.device, len(byte_counts), fitting, work)

    def intersect(self, origins: Array, directions: Array, heights: Array, curvature: float, types: Types) -> Arrays:
        self._vouch(Variant("intersect", types))
        real = np.dtype(types.precision).type

        def cross(rays: slice) -> Arrays:
            shape = rays.stop - rays.start, len(heights)
            outputs = self.xp.empty((*shape, 3), types.result), self.xp.empty(shape, types.result)
            inputs = self.put(origins[rays], real), self._directions(directions[rays], real), self.put(heights, real)
            self._launch(_in_precision(kernels.intersect, types), outputs[1].size, inputs, real(curvature), outputs)
            return self._delivered(outputs)

        return _joined(self._in_spans(len(origins), _RAY_BYTES + 32 * len(heights), len(heights), cross))

    def idw(
        self, points: Array, index: CellIndex, k: int, power: float, types: Types, among: Subsets | None = None
    ) -> Arrays:
        self._vouch(Variant("idw", types, _capacity(k)))
        kernel, real = _in_precision(kernels.idw(_capacity(k)), types), np.dtype(types.precision).type

        masks, subsets = among or all_nodes(self.xp, len(points))

        def search(rows: slice) -> Arrays:
            shape = rows.stop - rows.start, k
            outputs = self.xp.empty(shape, np.int32), self.xp.empty(shape, types.result)
            choice = self.put(masks, bool), self.put(subsets[rows], np.int32)
            inputs = self.put(points[rows], real), self._uploaded(index, real), *choice
            self._launch(kernel, shape[0], inputs, real(power), outputs)
            return self._delivered(outputs)

        return _joined(self._in_spans(len(points), 16 + _ENTRY_BYTES * k, _search_cost(k), search))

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
        self._vouch(Variant("node_rows", types, _capacity(k)))
        kernel, real = _in_precision(kernels.node_rows(_capacity(k)), types), np.dtype(types.precision).type
        levels, most_entries = int(np.diff(stack.first_planes).max()), _samples(points) * k

        def search_and_gather(span: slice) -> Arrays:
            counts = self.xp.empty((span.stop - span.start, levels), np.int32)
            shape = most_entries, counts.size
            staged = self.xp.empty(shape, np.int32), self.xp.empty(shape, types.result)
            meshes = self._uploaded(stack, real), self._uploaded(index, real), k, points
            self._launch(kernel, counts.size, self._rays(rays, span, real), meshes, counts, staged)
            starts, columns, values = self._room_for(counts, types.result)
            self._launch(
                kernels.gather_rows, counts.size if len(values) else 0, counts, starts, staged, columns, values
            )
            return self._delivered((values, columns, starts[::levels]))

        bytes_each = _row_bytes(levels, 2 * most_entries)  # staged, and gathered
        return _joined_rows(self._in_spans(len(rays.origins), bytes_each, levels * _search_cost(k), search_and_gather))

    def assemble_bilinear(self, rays: Rays, stack: MeshStack, axes: Arrays, points: int, dtype: np.dtype) -> Arrays:
        self._vouch(Variant("bilinear_rows", Types(dtype)))
        meshes = self._uploaded(stack, np.float64), tuple(map(self.put, axes)), points
        levels = int(stack.first_planes[1])
        return self._count_and_fill(kernels.bilinear_rows, rays, meshes, levels, 4 * _samples(points), dtype)

    def trace_voxels(self, rays: Rays, edges: Arrays, dtype: np.dtype) -> Arrays:
        self._vouch(Variant("voxel_rows", Types(dtype)))
        layers, walls = len(edges[2]) - 1, len(edges[0]) + len(edges[1])
        most_entries = 2 + walls // layers  # on average over a ray's layers
        return self._count_and_fill(kernels.voxel_rows, rays, tuple(map(self.put, edges)), layers, most_entries, dtype)

    def integrate(self, rays: GridRays, volume: Volume) -> Array:
        self._vouch(Variant("ray_integrals", Types(np.dtype(np.float64))))
        held = volume.on(self.put)

        def follow(span: slice) -> Arrays:
            origins, directions, metrics = (self.put(array[span]) for array in rays[:3])
            found = self.xp.empty((3, len(origins)))
            part = GridRays(origins, directions, metrics, rays.curvature)
            self._launch(kernels.ray_integrals, len(origins), part, held, found)
            return (self._deliver(found).T,)

        return _joined(self._in_spans(len(rays.origins), 2 * _RAY_BYTES, len(volume.heights), follow))[0].T

    def reduce_runs(self, values: Array, starts: Array, how: Reduction) -> Array:
        self._vouch(Variant("reduce_runs", Types(np.dtype(np.float64))))
        results = self.xp.empty((len(values), len(starts) - 1))
        inputs = self.put(values), self.put(starts, np.int64), how == "max"
        self._launch(kernels.reduce_runs, results.size, *inputs, results)
        return self._deliver(results)

    def prepare(self, matrix: Csr, scale: Array | None) -> Prepared:
        values, columns, row_starts, shape = matrix
        held = Csr(self.put(values, values.dtype), self.put(columns, np.int32), self.put(row_starts, np.int64), shape)
        return Prepared(held, None if scale is None else self.put(scale))

    def solve_systems(self, systems: Sequence[System], schedule: Schedule) -> list[Outcome]:
        """Systems alike in precision and number of right-hand sides share their launches, as far as memory allows."""
        groups: dict[tuple[np.dtype, int, bool], list[int]] = {}
        for position, system in enumerate(systems):
            start = system.start
            kind = start.dtype, start.shape[1], sweeps.fits_shared_memory(self.device, start.nbytes)
            groups.setdefault(kind, []).append(position)

        def solve(group: list[System], batch: slice) -> list[Outcome]:
            return self.solve_stack(stacked(group[batch], self.xp), schedule)

        outcomes: dict[int, Outcome] = {}
        for positions in groups.values():
            group = [systems[position] for position in positions]
            batches = self.in_batches([_system_bytes(system, schedule) for system in group], partial(solve, group))
            outcomes.update(zip(positions, (outcome for batch in batches for outcome in batch), strict=True))
        return [outcomes[position] for position in range(len(systems))]

    def solve_stack(self, stack: SystemStack, schedule: Schedule) -> list[Outcome]:
        self._vouch(Variant("art", Types(stack.whole.start.dtype)))
        return sweeps.solve(self.device, stack, schedule, self._deliver)

    def _count_and_fill(
        self, kernel: Kernel, rays: Rays, meshes: object, levels: int, most_entries: int, dtype: np.dtype
    ) -> Arrays:
        """For the kernels that search nothing, to which a second pass costs less than staging."""

        def count_and_fill(span: slice) -> Arrays:
            xp, part = self.xp, self._rays(rays, span, np.float64)
            counts = xp.empty((span.stop - span.start, levels), np.int32)
            unused = xp.zeros(counts.size + 1, np.int64), xp.empty(1, np.int32), xp.empty(1, dtype)
            self._launch(kernel, counts.size, part, meshes, False, (counts, *unused))
            starts, columns, values = self._room_for(counts, dtype)
            self._launch(
                kernel, counts.size if len(values) else 0, part, meshes, True, (counts, starts, columns, values)
            )
            return self._delivered((values, columns, starts[::levels]))

        bytes_each = _row_bytes(levels, most_entries)
        return _joined_rows(self._in_spans(len(rays.origins), bytes_each, levels * most_entries // 4, count_and_fill))

    def _room_for(self, counts: Array, dtype: np.dtype) -> Arrays:
        """Where each ray's entries on each plane start, and empty columns and values."""
        starts = self.xp.zeros(counts.size + 1, np.int64)
        starts[1:] = self.xp.cumsum(counts.ravel(), dtype=np.int64)
        entries = int(starts[-1])
        return starts, self.xp.empty(entries, np.int32), self.xp.empty(entries, dtype)

    def _in_spans(self, count: int, bytes_each: int, cost_each: int, work: Callable[[slice], Arrays]) -> list[Arrays]:
        """Runs that fit in memory, and in the time that one launch may take."""
        longest = self.device.searches_a_multiprocessor * self.device.multiprocessors // max(cost_each, 1)
        return run_in_batches(self.device, count, lambda _, budget: min(budget // bytes_each, longest), work)

    def _launch(self, kernel: Kernel, items: int, *arguments: object) -> None:
        if items:
            self.device.launch(kernel, items, *arguments)

    def _rays(self, rays: Rays, span: slice, real: type[np.floating]) -> tuple[object, ...]:
        origins, directions = self.put(rays.origins[span], real), self._directions(rays.directions[span], real)
        return origins, directions, self.put(rays.epochs[span], np.int32), real(rays.curvature)

    def _directions(self, directions: Array, real: type[np.floating]) -> Array:
        """They may have any length, which float32 cannot hold."""
        directions = self.put(directions)
        if real is np.float64:
            return directions
        return self.put(directions / (squared_lengths(directions) ** 0.5)[:, None], real)

    def _uploaded(self, arrays: Record, real: type[np.floating]) -> Record:
        return type(arrays)(*(self.put(array, real if array.dtype.kind == "f" else array.dtype) for array in arrays))

    def _deliver(self, array: Array) -> Array:
        return array if self._keep_on_device else to_host(array)

    def _delivered(self, arrays: Arrays) -> Arrays:
        return tuple(map(self._deliver, arrays))


def _in_precision(kernel: Kernel, types: Types) -> Kernel:
    return in_float32(kernel) if types.precision == "float32" else kernel


def _capacity(k: int) -> int:
    """Room for k neighbours, rounded up so that few variants are compiled."""
    if k > MAX_NEIGHBOURS:
        raise BackendError(f"the CUDA kernels hold at most {MAX_NEIGHBOURS} neighbours, not {k}. Use the cpu back end.")
    return max(4, 1 << (k - 1).bit_length())


def _search_cost(k: int) -> int:
    """Keeping a long list sorted comes to cost more than finding its members."""
    return k + k * k // 16


def _samples(points: int) -> int:
    """The most that a plane takes from the layers on its two sides."""
    return min(2 * points, MAX_SAMPLES)


def _row_bytes(levels: int, entries_each: int) -> int:
    return _RAY_BYTES + levels * (_PLANE_BYTES + _ENTRY_BYTES * entries_each)


def _system_bytes(system: System, schedule: Schedule) -> int:
    (rows, columns), sides = system.matrix.shape, system.start.shape[1]
    entries = len(system.matrix.values) * max(1.0, len(system.order) / max(rows, 1))
    return int(entries * schedule.bytes_an_entry + 64 * sides * (rows + len(system.order) + columns))


def _joined(pieces: list[Arrays]) -> Arrays:
    return tuple(map(join, zip(*pieces, strict=True)))


def _joined_rows(pieces: list[Arrays]) -> Arrays:
    """CSR arrays, one under another."""
    values, columns, row_starts = zip(*pieces, strict=True)
    offsets = firsts([len(piece) for piece in values]).tolist()
    later = [starts[1:] + offset for starts, offset in zip(row_starts[1:], offsets[1:], strict=False)]
    return join(values), join(columns), array_module(*row_starts).ascontiguousarray(join([row_starts[0], *later]))
