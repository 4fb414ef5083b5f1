"""Inverse-distance weights."""

import numpy as np
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import Array, on_callers_device, packed
from gnss_tomo_gpu.compute.geometry.cell_index import build_index
from gnss_tomo_gpu.compute.geometry.float32 import geometry_types
from gnss_tomo_gpu.compute.runtime.dispatch import dispatch
from gnss_tomo_gpu.compute.runtime.work import Work
from gnss_tomo_gpu.errors import InputError


@on_callers_device
def idw_weights(
    points: ArrayLike,
    nodes: ArrayLike,
    k: int = 4,
    power: float = 1.0,
    *,
    backend: str = "auto",
    precision: str = "float64",
) -> tuple[Array, Array]:
    """Shepard's weights over the k nearest nodes (Ding, Zhang and Zhang 2017, eq. 5).

    Parameters
    ----------
    points : (m, 2) array
    nodes : (n, 2) array
        In the same unit as the points.
    k : int
        Neighbours, at most n.
    power : float
        Weights go as distance to the minus this.
    backend : "auto", "cpu" or "cuda"
    precision : "float64" or "float32"
        Of a GPU's arithmetic. float32 may move a point by 1e-6 of the largest coordinate; see docs/gpu.md.

    Returns
    -------
    indices : (m, k) int32 array
        Nearest first. Of nodes equally far away, the lower index comes first.
    weights : (m, k) array
        Each row sums to 1. A point on a node gives it all the weight. float32 if points and nodes are.
    """
    points, nodes = checks.coordinates("points", points, 2), checks.coordinates("nodes", nodes, 2)
    k, power = checks.integer("k", k, at_least=1), checks.number("power", power, or_equal=True)
    if k > len(nodes):
        raise InputError(f"k is {k}, but there are only {len(nodes)} nodes")
    index = build_index(packed(nodes), np.array([0, len(nodes)]))
    types = geometry_types(precision, (points, nodes), index)
    work = Work(3e-8 * k * len(points), "idw")
    indices, weights = dispatch(backend, (points, nodes), work, lambda run: run.idw(points, index, k, power, types))
    return indices, weights
