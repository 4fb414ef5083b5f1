"""Move each column to the nearest that lies within bounds, where "nearest" is by a covariance P of its levels.

It minimises (x − x₀)ᵀ P⁻¹ (x − x₀) by ascent on each bound's multiplier in turn (Hildreth 1957). So what a bound takes
from one level is given to those that P ties to it. A lane has a column.
"""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.kriging.dense import WIDEST
from gnss_tomo_gpu.compute.kriging.lanes import (
    SINGLE_LANES,
    Lanes,
    element,
    items_of,
    load,
    multiply_add,
    single_zeros,
    store,
    team,
    total,
    where,
)
from gnss_tomo_gpu.compute.runtime.backend import Allocate, Backend, Span
from gnss_tomo_gpu.compute.runtime.jit import compiled, helper, routine

MOST_SWEEPS = 1000
RELAXATION = np.float32(1.6)  # where several bounds hold at once, it saves two sweeps in three


class Bounds(NamedTuple):
    """In float32. Where they cross, the ceiling holds."""

    floors: Array  # (epochs, levels, points), with a multiple of `WIDEST` points
    ceilings: Array  # the same; or with `WIDEST` points that stand for all
    covariances: Array  # P, (epochs, levels, levels)
    tolerance: float  # a column has settled when a sweep's steps are shorter than this, taken together


def hold_within(run: Backend, values: Array, bounds: Bounds) -> None:
    """Change ``values``, which are like the floors, in place."""
    epochs, levels, _ = values.shape

    def scratch(allocate: Allocate) -> tuple[Array]:
        return (allocate((levels, WIDEST), np.float32),)

    run.launch(bounding_kernel, epochs * (values.shape[2] // WIDEST), scratch, bounds, values)


@compiled
def bounding_kernel(span: Span, scratch: tuple[Array], bounds: Bounds, values: Array) -> None:
    """See `hold_within`."""
    chunks = values.shape[2] // WIDEST
    for item in items_of(span):
        epoch, first = item // chunks, item % chunks * WIDEST
        own = Bounds(bounds.floors[epoch], bounds.ceilings[epoch], bounds.covariances[epoch], bounds.tolerance)
        for column in range(first, first + WIDEST, SINGLE_LANES):
            _settle(values[epoch], column, own, scratch[0][team()])


@routine
def _settle(values: Array, column: int, bounds: Bounds, pushes: Array) -> None:
    """``pushes`` are how far each level's own bound has moved it. A settled lane waits, so it ignores the others."""
    levels, is_live = len(values), single_zeros() + np.float32(1)
    for level in range(levels):
        store(pushes, level, 0, single_zeros())
    for _ in range(MOST_SWEEPS):
        squares = single_zeros()
        for level in range(levels):
            push = load(pushes, level, 0)
            unpushed = load(values, level, column) - push / RELAXATION
            step = ((_clipped(unpushed, bounds, level, column) - unpushed) * RELAXATION - push) * is_live
            if total(step * step) > 0:
                store(pushes, level, 0, push + step)
                squares = multiply_add(step, step, squares)
                multiplier = step / element(bounds.covariances, level, level)
                for other in range(levels):
                    tie = element(bounds.covariances, level, other)
                    store(values, other, column, multiply_add(multiplier, tie, load(values, other, column)))
        is_live = where(squares <= np.float32(bounds.tolerance**2), single_zeros(), is_live)
        if not total(is_live) > 0:
            break
    for level in range(levels):
        store(values, level, column, _clipped(load(values, level, column), bounds, level, column))


@helper
def _clipped(values: Lanes, bounds: Bounds, level: int, column: int) -> Lanes:
    """NaN stays NaN."""
    floors = load(bounds.floors, level, column)
    ceilings = load(bounds.ceilings, level, column % bounds.ceilings.shape[1])
    raised = where(values < floors, floors, values)
    return where(ceilings < raised, ceilings, raised)
