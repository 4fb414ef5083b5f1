"""Bilinear interpolation on a grid. Beyond the grid, the value at its edge holds."""

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.runtime.jit import inlined
from gnss_tomo_gpu.compute.shared.precision import Real
from gnss_tomo_gpu.compute.shared.voxels import interval_of


@inlined
def nodes_near(axis: Array, start: float, end: float) -> tuple[int, int]:
    """The range of nodes that have weight somewhere between two coordinates."""
    return max(interval_of(axis, min(start, end)), 0), min(interval_of(axis, max(start, end)) + 2, len(axis))


@inlined
def hat(axis: Array, node: int, coordinate: Real) -> Real:
    """A node's weight: 1 at the node, falling to 0 at its neighbours."""
    rise = 1.0 / (axis[node] - axis[node - 1]) if node > 0 else 0.0
    fall = 1.0 / (axis[node + 1] - axis[node]) if node < len(axis) - 1 else 0.0
    offset = coordinate - axis[node]
    return max(min(min(1.0 + offset * rise, 1.0 - offset * fall), 1.0), 0.0)
