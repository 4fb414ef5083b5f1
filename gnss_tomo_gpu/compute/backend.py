"""What the CPU and the CUDA back end both offer."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.shared.neighbours import CellIndex
from gnss_tomo_gpu.compute.shared.rows import MeshStack
from gnss_tomo_gpu.compute.system import Outcome, Schedule, System, SystemStack

Result = TypeVar("Result")

Arrays = tuple[Array, ...]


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


class Backend(Protocol):
    """Takes arrays from the host or a device. The design matrices come as CSR values, columns and row starts."""

    @property
    def name(self) -> str:
        """Either "cpu" or "cuda"."""

    @property
    def xp(self) -> ModuleType:
        """NumPy or CuPy."""

    def put(self, array: Array, dtype: DTypeLike = np.float64) -> Array:
        """A contiguous array, where the kernels run."""

    def in_batches(self, byte_counts: Sequence[int], work: Callable[[slice], Result]) -> list[Result]:
        """``work`` on successive runs of items that fit in memory."""

    def intersect(self, origins: Array, directions: Array, heights: Array, curvature: float, types: Types) -> Arrays:
        """Points (m, p, 3) and distances (m, p)."""

    def idw(self, points: Array, index: CellIndex, k: int, power: float, types: Types) -> Arrays:
        """Node numbers and weights, (m, k) each."""

    def assemble(self, rays: Rays, stack: MeshStack, index: CellIndex, k: int, points: int, types: Types) -> Arrays:
        """The rows of all the rays, each on its own mesh, with ``points`` of quadrature in a layer."""

    def assemble_bilinear(self, rays: Rays, stack: MeshStack, axes: Arrays, points: int, dtype: np.dtype) -> Arrays:
        """As `assemble`, on one grid."""

    def trace_voxels(self, rays: Rays, edges: Arrays, dtype: np.dtype) -> Arrays:
        """The rays' lengths in voxels."""

    def solve_systems(self, systems: Sequence[System], schedule: Schedule) -> list[Outcome]:
        """One outcome a system."""

    def solve_stack(self, stack: SystemStack, schedule: Schedule) -> list[Outcome]:
        """The same for systems that are joined already. Each x is on the host."""
