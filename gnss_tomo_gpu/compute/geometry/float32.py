"""When a GPU may do the geometry in float32."""

from collections.abc import Sequence

import numpy as np

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import Array, float_type, to_host
from gnss_tomo_gpu.compute.runtime.backend import Types
from gnss_tomo_gpu.compute.shared.neighbours import NODE_COUNT, NORTH, SPACING, WEST, CellIndex
from gnss_tomo_gpu.errors import InputError

PRECISIONS = ("float64", "float32")
_LEAST_SPACING = 1e-4  # over the largest coordinate: a hundred times the error of a position
_LENGTHS = 1e-3, 1e9  # whose squares and products float32 can hold


def geometry_types(
    precision: str,
    arrays: Sequence[Array],
    index: CellIndex | None = None,
    heights: Array | None = None,
    curvature: float = 0.0,
) -> Types:
    """The result's type follows the ``arrays``. Raises InputError for float32 where it would not do."""
    if checks.choice("precision", precision, PRECISIONS) == "float32":
        if index is not None:
            _require_distinct_nodes(index)
        if heights is not None and len(heights):
            _require_length("the largest height", max(float(np.abs(to_host(heights)).max()), 1.0))
        if curvature:
            _require_length("the radius", 1 / curvature)
    return Types(float_type(*arrays), precision)


def _require_distinct_nodes(index: CellIndex) -> None:
    reach, spacing = np.abs(index.bounds[:, WEST : NORTH + 1]).max(axis=1), index.bounds[:, SPACING]
    _require_length("the largest coordinate of a node", max(reach.max(), 1.0))
    _require_length("the spacing of the nodes", spacing.min())
    blurred = np.flatnonzero((spacing < _LEAST_SPACING * reach) & (index.layout[:, NODE_COUNT] > 1))
    if len(blurred):
        nodes = f"nodes {spacing[blurred[0]]:.3g} apart at {reach[blurred[0]]:.3g} from the origin"
        raise InputError(f'float32 cannot tell apart {nodes}. Move the origin to them, or use precision="float64"')


def _require_length(name: str, length: float) -> None:
    least, most = _LENGTHS
    if not least <= length <= most:
        raise InputError(f'{name} is {length:.3g}, and float32 takes {least:g} to {most:g}. Use precision="float64"')
