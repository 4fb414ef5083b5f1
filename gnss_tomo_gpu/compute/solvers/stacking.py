"""Join systems into one block-diagonal system, and part it again."""

from collections.abc import Sequence
from itertools import pairwise
from types import ModuleType

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, array_module, join
from gnss_tomo_gpu.compute.solvers.system import System, SystemStack
from gnss_tomo_gpu.compute.sparse import Csr


def firsts(counts: Sequence[int] | np.ndarray) -> np.ndarray:
    """Where each of several runs starts when they are laid end to end, and where the last ends."""
    return np.cumsum([0, *counts], dtype=np.int64)


def repeated(values: Array, run_starts: Array, count: int) -> Array:
    """(count,), where the values are: each as many times as its run is long."""
    xp = array_module(values)
    if xp is np:
        return np.repeat(values, np.diff(run_starts))
    return values[xp.searchsorted(xp.asarray(run_starts[1:] - run_starts[0]), xp.arange(count), "right")]


def with_offsets(values: Array, run_starts: np.ndarray, offsets: np.ndarray) -> Array:
    """``values`` with ``offsets[i]`` added from ``run_starts[i]`` up to ``run_starts[i + 1]``."""
    offsets = offsets[: len(run_starts) - 1].astype(values.dtype)
    if not offsets.any():
        return values
    return values + repeated(array_module(values).asarray(offsets), run_starts, len(values))


def stacked(systems: Sequence[System], xp: ModuleType) -> SystemStack:
    """In arrays of the module ``xp``. Those on the host are joined there, so that each kind is one upload."""
    matrices = [system.matrix for system in systems]
    first_rows, first_columns = (firsts([matrix.shape[axis] for matrix in matrices]) for axis in (0, 1))
    first_entries = firsts([len(matrix.values) for matrix in matrices])
    first_places = firsts([len(system.order) for system in systems])

    def joined(parts: list[Array]) -> Array:
        return xp.asarray(join(parts))

    row_ends = joined([matrix.row_starts[1:] for matrix in matrices]).astype(np.int64, copy=False)
    matrix = Csr(
        joined([matrix.values for matrix in matrices]),
        with_offsets(joined([matrix.columns for matrix in matrices]), first_entries, first_columns),
        xp.concatenate([xp.zeros(1, np.int64), with_offsets(row_ends, first_rows, first_entries)]),
        (int(first_rows[-1]), int(first_columns[-1])),
    )
    bounds = [system.bounds for system in systems if system.bounds is not None]
    whole = System(
        matrix,
        joined([system.right_sides for system in systems]),
        joined([system.start for system in systems]),
        with_offsets(joined([system.order for system in systems]), first_places, first_rows),
        joined([scale_or_ones(system) for system in systems]),
        tuple(joined(list(side)) for side in zip(*bounds, strict=True)) or None,
    )
    return SystemStack(whole, first_rows, first_columns, first_places)


def unstacked(stack: SystemStack) -> list[System]:
    """Of a stack on the host."""
    whole = stack.whole
    values, columns, row_starts, _ = whole.matrix
    systems = []
    runs = ([slice(*ends) for ends in pairwise(starts.tolist())] for starts in stack[1:])
    for rows, unknowns, places in zip(*runs, strict=True):
        entries = slice(row_starts[rows.start], row_starts[rows.stop])
        matrix = Csr(
            values[entries],
            columns[entries] - unknowns.start if unknowns.start else columns[entries],
            row_starts[rows.start : rows.stop + 1] - entries.start,
            (rows.stop - rows.start, unknowns.stop - unknowns.start),
        )
        order = whole.order[places] - rows.start
        bounds = whole.bounds and tuple(bound[unknowns] for bound in whole.bounds)
        scale = None if whole.scale is None else whole.scale[unknowns]
        systems.append(System(matrix, whole.right_sides[rows], whole.start[unknowns], order, scale, bounds))
    return systems


def scale_or_ones(system: System) -> Array:
    """Of its columns."""
    start = system.start
    return array_module(start).ones(len(start), start.dtype) if system.scale is None else system.scale
