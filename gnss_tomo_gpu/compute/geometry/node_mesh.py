"""Nodes on level planes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import to_host
from gnss_tomo_gpu.compute.geometry.cell_index import build_index
from gnss_tomo_gpu.compute.shared.neighbours import CellIndex
from gnss_tomo_gpu.errors import InputError


class NodeMesh:
    """The unknowns of a node method: any number of nodes on each of two or more planes.

    Parameters
    ----------
    heights : (p,) array
        Heights of the planes in metres, strictly increasing.
    nodes : sequence of p arrays, each (n_i, 2)
        East and north of each plane's nodes, in metres. They are copied.

    Attributes
    ----------
    offsets : (p + 1,) array
        Plane i owns the columns ``offsets[i]:offsets[i + 1]`` of a design matrix.
    positions : (n, 2) array
        All the nodes, in column order.
    """

    def __init__(self, heights: ArrayLike, nodes: Sequence[ArrayLike] | np.ndarray) -> None:
        self.heights: np.ndarray = checks.increasing("heights", to_host(heights), at_least=2).astype(np.float64)
        if not hasattr(nodes, "__len__") or len(nodes) != len(self.heights):
            raise InputError(f"nodes must hold one (n, 2) array for each of the {len(self.heights)} heights")
        planes = [checks.coordinates(f"nodes[{plane}]", to_host(each), 2) for plane, each in enumerate(nodes)]
        counts = np.array([len(plane) for plane in planes])
        checks.refuse_any(counts == 0, "nodes[{}] is empty; every plane needs a node")
        self.offsets: np.ndarray = np.concatenate([[0], np.cumsum(counts)])
        self.positions: np.ndarray = np.ascontiguousarray(np.concatenate(planes), np.float64)
        for array in (self.heights, self.offsets, self.positions):
            array.flags.writeable = False  # the index is built once

    @property
    def nodes(self) -> list[np.ndarray]:
        """The (n_i, 2) nodes of each plane."""
        return np.split(self.positions, self.offsets[1:-1])

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.positions)

    @property
    def node_heights(self) -> np.ndarray:
        """The height of every node, (n,)."""
        return np.repeat(self.heights, np.diff(self.offsets))

    @cached_property
    def index(self) -> CellIndex:
        """The spatial index of all the planes."""
        return build_index(self.positions.copy(), self.offsets.copy())

    def __repr__(self) -> str:
        return (
            f"NodeMesh({self.size} nodes on {len(self.heights)} planes, {self.heights[0]:g} to {self.heights[-1]:g} m)"
        )


class GridMesh(NodeMesh):
    """The same grid of nodes on every plane, row by row from the south-west. It allows bilinear interpolation.

    ``east`` and ``north`` are its strictly increasing coordinates, in metres.
    """

    def __init__(self, heights: ArrayLike, east: ArrayLike, north: ArrayLike) -> None:
        self.axes = tuple(
            checks.increasing(name, to_host(axis), at_least=2).astype(float)
            for name, axis in (("east", east), ("north", north))
        )
        planes = len(checks.increasing("heights", to_host(heights)))
        super().__init__(heights, [grid_points(*self.axes)] * planes)


def grid_points(east: np.ndarray, north: np.ndarray) -> np.ndarray:
    """The points (n, 2) of a grid, row by row from the south-west."""
    return np.stack(np.meshgrid(east, north), axis=-1).reshape(-1, 2)
