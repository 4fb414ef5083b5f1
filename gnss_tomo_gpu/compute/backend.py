"""What the CPU and the CUDA back end both offer."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Literal, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.shared.neighbours import CellIndex
from gnss_tomo_gpu.compute.shared.rows import MeshStack
from gnss_tomo_gpu.compute.sparse import Csr
from gnss_tomo_gpu.compute.system import Outcome, Prepared, Schedule, System, SystemStack

Item = TypeVar("Item")
Result = TypeVar("Result")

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


class Factors(NamedTuple):
    """What became of a stack of symmetric matrices."""

    matrices: Array  # (count, n, n); the identity in place of any that failed
    sound: Array  # (count,) bool: whether it was positive definite


class Eigenvectors(NamedTuple):
    """The leading ones of a stack of symmetric matrices."""

    vectors: Array  # (count, most, n), and zero beyond each matrix's own number
    counts: np.ndarray  # on the host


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

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """``function`` of each item: on all cores, or in turn on the caller's stream."""

    def put(self, array: Array, dtype: DTypeLike = np.float64) -> Array:
        """A contiguous array, where the kernels run."""

    def in_batches(self, byte_counts: Sequence[int], work: Callable[[slice], Result]) -> list[Result]:
        """``work`` on successive runs of items that fit in memory."""

    def intersect(self, origins: Array, directions: Array, heights: Array, curvature: float, types: Types) -> Arrays:
        """Points (m, p, 3) and distances (m, p)."""

    def idw(
        self, points: Array, index: CellIndex, k: int, power: float, types: Types, among: Subsets | None = None
    ) -> Arrays:
        """Node numbers and weights, (m, k) each. Where a subset has fewer than k, the rest are node 0 of no weight."""

    def assemble(self, rays: Rays, stack: MeshStack, index: CellIndex, k: int, points: int, types: Types) -> Arrays:
        """The rows of all the rays, each on its own mesh, with ``points`` of quadrature in a layer."""

    def assemble_bilinear(self, rays: Rays, stack: MeshStack, axes: Arrays, points: int, dtype: np.dtype) -> Arrays:
        """As `assemble`, on one grid."""

    def trace_voxels(self, rays: Rays, edges: Arrays, dtype: np.dtype) -> Arrays:
        """The rays' lengths in voxels."""

    def reduce_runs(self, values: Array, starts: Array, how: Reduction) -> Array:
        """(rows, m) to (rows, runs). Run i is ``starts[i]:starts[i + 1]``, and none is empty."""

    def invert(self, matrices: Array) -> Factors:
        """The inverses of (count, n, n) covariances, which may be overwritten."""

    def whiten(self, matrices: Array) -> Factors:
        """As `invert`, but the inverses W of their lower Cholesky factors, so that Wᵀ W is the inverse."""

    def eigenvectors(self, matrices: Array, floor: float) -> Eigenvectors:
        """Of (count, n, n) float32 matrices, which may be overwritten: those whose eigenvalues are above a floor."""

    def prepare(self, matrix: Csr, scale: Array | None) -> Prepared:
        """A float32 or float64 matrix and its column scale, held where they are to be solved many times."""

    def solve_systems(self, systems: Sequence[System], schedule: Schedule) -> list[Outcome]:
        """One outcome a system."""

    def solve_stack(self, stack: SystemStack, schedule: Schedule) -> list[Outcome]:
        """The same for systems that are joined already."""
