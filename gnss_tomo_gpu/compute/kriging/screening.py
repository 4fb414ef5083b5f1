"""Predict each row of a system from all the others, and down-weight the worst misfits in turn.

With w = S⁻¹ d, a row misses its prediction by wᵢ / √(S⁻¹)ᵢᵢ standard deviations (Rasmussen and Williams 2006,
eq. 5.12). The weights fall smoothly, so that a row on the border cannot tip the field.
"""

import math
from typing import NamedTuple

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.kriging.dense import add_row, invert
from gnss_tomo_gpu.compute.kriging.lanes import LANES, THREADS, items_of, load, store, sync, thread, total, where, zeros
from gnss_tomo_gpu.compute.kriging.likelihood import solve
from gnss_tomo_gpu.compute.kriging.systems import (
    BLAMES,
    CROWD,
    INNOVATION,
    OWNER,
    VARIANCE,
    Problem,
    Scratch,
    factorised,
    launch,
    own_scratch,
)
from gnss_tomo_gpu.compute.runtime.backend import Backend, Span
from gnss_tomo_gpu.compute.runtime.jit import compiled, routine

DOUBTFUL = 2.5  # standard deviations, beyond which a row's weight falls as the fourth power
MOST_SUSPECTS = 0.3  # of the rows of crowd 0: beyond that the model is at fault, not they
ROWS_TO_SHOW_WEATHER = 8
CROWDS = 6

_WEIGHTS, _SCORES, _COLUMN, _IS_DONE = range(4)  # rows of the scratch vectors


class Screened(NamedTuple):
    """(trials, capacity)."""

    penalties: Array  # variance to be added
    blame: Array  # the misfit for which a row's owner was down-weighted, in standard deviations; or 0


def screen(run: Backend, problem: Problem) -> Screened:
    """On the host."""
    found = run.xp.zeros((2, len(problem.trials.systems), problem.systems.members.shape[1]))
    launch(run, screening_kernel, problem, found)
    return Screened(*to_host(found))


@compiled
def screening_kernel(span: Span, all_scratch: Scratch, problem: Problem, found: Array) -> None:
    """See `Screened`."""
    for trial in items_of(span):
        scratch = own_scratch(all_scratch)
        inverse, table, vectors = scratch.matrix, scratch.table, scratch.vectors
        size, _ = factorised(problem, trial, scratch)
        invert(scratch.whitener, inverse, size)
        solve(inverse, table, INNOVATION, vectors, _WEIGHTS, size)
        for row in range(thread(), size, THREADS):
            vectors[_IS_DONE, row] = table[CROWD, row] < 0

        stations = _count_up_to(table, vectors, 0, math.inf, size, False)
        turns = int(MOST_SUSPECTS * stations) + (stations >= 3)
        while turns > 0:
            worst, score = _worst(inverse, table, vectors, size)
            if score <= DOUBTFUL:
                break
            excess, blames = min(score / DOUBTFUL, 100.0), table[BLAMES, worst] > 0
            _penalise(inverse, vectors, worst, (excess**4 - 1) / inverse[worst, worst], size, found[0, trial])
            for row in range(problem.systems.counts[problem.trials.systems[trial]] if blames else 0):
                if table[OWNER, row] == table[OWNER, worst]:
                    if row != worst:
                        added = min(excess**8 - 1, 1e6) * table[VARIANCE, row]
                        _penalise(inverse, vectors, row, added, size, found[0, trial])
                    if thread() == 0:
                        found[1, trial, row] = score
            turns -= blames


@routine
def _worst(inverse: Array, table: Array, vectors: Array, size: int) -> tuple[int, float]:
    """The row that misfits most, and by how much. Where much of a crowd misfits, it is weather."""
    sync()
    for row in range(thread(), size, THREADS):
        vectors[_SCORES, row] = abs(vectors[_WEIGHTS, row]) / math.sqrt(abs(inverse[row, row]))
    sync()
    worst, worst_score = 0, 0.0
    for crowd in range(CROWDS):
        spread = max(1.4826 * _median(table, vectors, crowd, size), 1.0)
        for row in range(size):
            score = vectors[_SCORES, row] / spread
            if table[CROWD, row] == crowd and score > worst_score and not vectors[_IS_DONE, row]:
                worst, worst_score = row, score
    return worst, worst_score


@routine
def _median(table: Array, vectors: Array, crowd: int, size: int) -> float:
    """Of a crowd's scores; 0 if it is too small to have one."""
    count = _count_up_to(table, vectors, crowd, math.inf, size, False)
    if count < ROWS_TO_SHOW_WEATHER:
        return 0.0
    below, median = -1.0, math.inf
    for row in range(size):
        score = vectors[_SCORES, row]
        if table[CROWD, row] == crowd and below < score < median:
            if 2 * _count_up_to(table, vectors, crowd, score, size, True) >= count:
                median = score
            else:
                below = score
    return median


@routine
def _count_up_to(table: Array, vectors: Array, crowd: int, limit: float, size: int, by_score: bool) -> float:
    counts = zeros()
    for column in range(0, size, LANES):
        strangeness = load(table, CROWD, column) - crowd
        members = where(strangeness * strangeness < 0.5, zeros() + 1.0, 0.0)
        counts = counts + (where(load(vectors, _SCORES, column) <= limit, members, 0.0) if by_score else members)
    return total(counts)


@routine
def _penalise(inverse: Array, vectors: Array, row: int, added: float, size: int, penalties: Array) -> None:
    """Add to one row's variance, and update S⁻¹ and w (Sherman and Morrison 1950)."""
    gain, weight = added / (1 + added * inverse[row, row]), vectors[_WEIGHTS, row]
    sync()
    for column in range(0, size, LANES):
        store(vectors, _COLUMN, column, load(inverse, row, column))
    if thread() == 0:
        penalties[row] += added
        vectors[_IS_DONE, row] = 1.0
    sync()
    add_row(vectors, _WEIGHTS, -gain * weight, vectors, _COLUMN, 0, size)
    for other in range(size):
        add_row(inverse, other, -gain * vectors[_COLUMN, other], vectors, _COLUMN, 0, size)
    sync()
