"""What the CPU and the CUDA back end both offer."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.runtime.threads import Item, Result
from gnss_tomo_gpu.compute.shared.integrals import GridRays, Volume
from gnss_tomo_gpu.compute.shared.neighbours import CellIndex
from gnss_tomo_gpu.compute.shared.rows import MeshStack
from gnss_tomo_gpu.compute.solvers.system import Outcome, Prepared, Schedule, System, SystemStack
from gnss_tomo_gpu.compute.sparse import Csr

Arrays = tuple[Array, ...]
Reduction = Literal["sum", "max"]


class Rays(NamedTuple):
    """The rays of many epochs, end to end."""

    origins: Array  # (m, 3)
    directions: Array  # (m, 3)
    epochs: Array  # (m,) int32
    curvature: float  # 1 / radius


class Types(NamedTuple):
    """The floating-point types of a geometry kernel."""

    result: np.dtype
    precision: str = "float64"  # the least that the arithmetic must have


class Subsets(NamedTuple):
    """The nodes that each point may take as its neighbours."""

    masks: Array  # (subsets, nodes) bool
    of_points: Array  # (m,) int32: each point's subset


def all_nodes(xp: ModuleType, points: int) -> Subsets:
    """One subset, whose mask of one value stands for every node."""
    return Subsets(xp.ones((1, 1), bool), xp.zeros(points, np.int32))


class Span(NamedTuple):
    """The items of one call of a `Kernel`."""

    first: int
    end: int
    teams: int  # that share them


Kernel = Callable[..., None]
"""One of `compute.kriging`. It takes a `Span`, the teams' scratch arrays, and then its own arguments."""


class Allocate(Protocol):
    """Makes a scratch array, with a first axis for the teams."""

    def __call__(self, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array: ...


class Backend(Protocol):
    """Takes arrays from the host or a device. The design matrices come as CSR values, columns and row starts."""

    @property
    def name(self) -> str:
        """Either "cpu" or "cuda"."""

    @property
    def xp(self) -> ModuleType:
        """NumPy or CuPy."""

    @property
    def working_bytes(self) -> int:
        """How large the temporary arrays of one step should be: to fit a core's cache, or to fill a GPU."""

    @property
    def lanes(self) -> int:
        """In a team, which takes one item of a `Kernel` at a time."""

    @property
    def teams(self) -> int:
        """How many items keep it busy."""

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """``function`` of each item: on all cores, or in turn on the caller's stream."""

    def put(self, array: Array, dtype: DTypeLike = np.float64) -> Array:
        """A contiguous array, where the kernels run."""

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
        """An array there, which starts on a cache line."""

    def launch(self, kernel: Kernel, items: int, scratch: Callable[[Allocate], tuple], *arguments: object) -> None:
        """Run a kernel on all cores, or all warps. Arrays among its arguments must be there already."""

    def in_batches(self, byte_counts: Sequence[int], work: Callable[[slice], Result]) -> list[Result]:
        """``work`` on successive runs of items that fit in memory."""

    def intersect(self, origins: Array, directions: Array, heights: Array, curvature: float, types: Types) -> Arrays:
        """Points (m, p, 3) and distances (m, p)."""

    def idw(
        self, points: Array, index: CellIndex, k: int, power: float, types: Types, among: Subsets | None = None
    ) -> Arrays:
        """Node numbers and weights, (m, k) each. Where a subset has fewer than k, the rest are node 0 of no weight."""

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
        """The rows of all the rays, each on its own mesh, with ``points`` of quadrature in a layer.

        If every plane is one grid, its ``axes`` may save time.
        """

    def assemble_bilinear(self, rays: Rays, stack: MeshStack, axes: Arrays, points: int, dtype: np.dtype) -> Arrays:
        """As `assemble`, on one grid."""

    def trace_voxels(self, rays: Rays, edges: Arrays, dtype: np.dtype) -> Arrays:
        """The rays' lengths in voxels."""

    def integrate(self, rays: GridRays, volume: Volume) -> Array:
        """(3, m), with the rows that `compute.shared.integrals` names."""

    def reduce_runs(self, values: Array, starts: Array, how: Reduction) -> Array:
        """(rows, m) to (rows, runs). Run i is ``starts[i]:starts[i + 1]``, and none is empty."""

    def prepare(self, matrix: Csr, scale: Array | None) -> Prepared:
        """A float32 or float64 matrix and its column scale, held where they are to be solved many times."""

    def solve_systems(self, systems: Sequence[System], schedule: Schedule) -> list[Outcome]:
        """One outcome a system."""

    def solve_stack(self, stack: SystemStack, schedule: Schedule) -> list[Outcome]:
        """The same for systems that are joined already."""
