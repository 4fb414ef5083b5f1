"""Small sets of rows, and their covariance S = G B Gᵀ + R as a dense matrix in a team's scratch memory."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.kriging.covariance import (
    EAST,
    NORTH,
    POINT_COLUMNS,
    SECONDS,
    Prior,
    correlation,
    point_in_column,
    separation,
)
from gnss_tomo_gpu.compute.kriging.dense import BLOCK, WIDEST, add_row, factorise, products
from gnss_tomo_gpu.compute.kriging.lanes import (
    LANES,
    THREADS,
    element,
    load,
    multiply_add,
    store,
    sync,
    team,
    thread,
    where,
    zeros,
)
from gnss_tomo_gpu.compute.runtime.backend import Allocate, Backend, Kernel
from gnss_tomo_gpu.compute.runtime.jit import helper, routine

NOISE_COUNT = 3

# The columns of a table of rows, after those of their points.
INNOVATION = POINT_COLUMNS  # observed less background
VARIANCE = INNOVATION + 1  # of its own error, beyond the noises
OWNER = VARIANCE + 1  # the rows of one instrument have the same number
LASTING = OWNER + 1  # the standard deviation of an error that all its owner's rows share
CROWD = LASTING + 1  # rows are judged beside the others of their crowd; below zero, not at all
BLAMES = CROWD + 1  # 1 if its misfit casts doubt on all its owner's rows
NOISE_SHARES = BLAMES + 1  # its variance has these multiples of the noise variances
SHARED = NOISE_SHARES + NOISE_COUNT  # all the rest are U, and the errors that rows share have the covariance U Uᵀ

NO_SIGNALS = np.zeros((1, 1, 1))


class Rows(NamedTuple):
    """Observations of any epochs, in any order."""

    table: Array  # (rows, columns)
    profiles: Array  # (rows, levels), padded as the prior's are


class Systems(NamedTuple):
    """Sets of rows. Their capacity is a multiple of `WIDEST`."""

    members: Array  # (systems, capacity)
    counts: Array
    epochs: Array
    penalties: Array  # (systems, capacity): variance that is added to the members
    signals: Array  # (systems, terms × capacity, more): the upper triangles of G Bₖ Gᵀ; or `NO_SIGNALS`


class Trials(NamedTuple):
    """Systems to be tried, each with its own parameters."""

    systems: Array
    variances: Array  # (trials, terms + NOISE_COUNT)
    winds_m_s: Array  # (trials, 2), by which the rows are moved to where their air is at the epoch


class Problem(NamedTuple):
    """What the kernels on systems take."""

    rows: Rows
    prior: Prior
    systems: Systems
    trials: Trials


class Scratch(NamedTuple):
    """For one system, with a column for each of its rows."""

    matrix: Array
    whitener: Array
    table: Array
    profiles: Array
    loadings: Array  # V p, with the groups side by side
    signals: Array  # as `Systems` has them
    vectors: Array


def launch(run: Backend, kernel: Kernel, problem: Problem, *outputs: object, by_term: bool = False) -> None:
    """A team for each trial. A kernel that works ``by_term`` needs room for all their signals."""
    run.launch(kernel, len(problem.trials.systems), partial(_scratch, problem, by_term), problem, *outputs)


def _scratch(problem: Problem, by_term: bool, allocate: Allocate) -> Scratch:
    capacity, parameters = problem.systems.members.shape[1], problem.trials.variances.shape[1]
    width = capacity + WIDEST // 2  # a power of two would crowd a column into a few sets of the cache
    _, groups, levels, _ = problem.prior.verticals.shape
    return Scratch(
        matrix=allocate((capacity, width)),
        whitener=allocate((capacity, width)),
        table=allocate((problem.rows.table.shape[1], width)),
        profiles=allocate((levels, width)),
        loadings=allocate((levels, groups * width)),
        signals=allocate(((parameters - NOISE_COUNT) * capacity if by_term else 1, width)),
        vectors=allocate((max(2 * parameters + 2, BLOCK * groups), width)),
    )


@helper
def own_scratch(of_all: Scratch) -> Scratch:
    """This team's."""
    own = team()
    matrices = of_all.matrix[own], of_all.whitener[own], of_all.table[own], of_all.profiles[own]
    return Scratch(*matrices, of_all.loadings[own], of_all.signals[own], of_all.vectors[own])


@routine
def factorised(problem: Problem, trial: int, scratch: Scratch) -> tuple[int, Array]:
    """Form and `factorise` S. Returns its size, and its terms' signals if they were given or there is room for them.

    It is padded with rows of unit variance, which change nothing.
    """
    system, variances = problem.trials.systems[trial], problem.trials.variances[trial, :-NOISE_COUNT]
    size, signals = _gather(problem, trial, scratch), scratch.signals
    if problem.systems.signals.shape[2] > 1:
        signals = problem.systems.signals[system]
    else:
        _fill_loadings(problem.prior.verticals[problem.systems.epochs[system]], size, scratch)
        _fill_signals(problem.prior.terms, problem.prior.first_terms, variances, size, scratch)
    _complete(signals, variances, size, scratch.table, scratch.matrix)
    factorise(scratch.matrix, scratch.whitener, size)
    sync()
    return size, signals


@routine
def _gather(problem: Problem, trial: int, scratch: Scratch) -> int:
    """Copy the system's rows, with all of their own errors as their `VARIANCE`."""
    rows, systems, trials, table = problem.rows, problem.systems, problem.trials, scratch.table
    system = trials.systems[trial]
    count = systems.counts[system]
    size = (count + LANES - 1) // LANES * LANES
    sync()
    for place in range(thread(), size, THREADS):
        row, is_real = systems.members[system, place], place < count
        for column in range(len(table)):
            table[column, place] = rows.table[row, column] if is_real else 0.0
        for level in range(len(scratch.profiles)):
            scratch.profiles[level, place] = rows.profiles[row, level] if is_real else 0.0
        table[EAST, place] -= trials.winds_m_s[trial, 0] * table[SECONDS, place]
        table[NORTH, place] -= trials.winds_m_s[trial, 1] * table[SECONDS, place]
        table[VARIANCE, place] += systems.penalties[system, place] if is_real else 1.0
        if not is_real:
            table[CROWD, place] = -1.0
    sync()
    for noise in range(NOISE_COUNT):
        add_row(table, VARIANCE, trials.variances[trial, noise - NOISE_COUNT], table, NOISE_SHARES + noise, 0, size)
    sync()
    return int(size)


@routine
def _fill_loadings(verticals: Array, size: int, scratch: Scratch) -> None:
    levels, width = scratch.profiles.shape
    for group in range(len(verticals)):
        vertical = verticals[group]
        for level in range(0, levels, BLOCK):
            for column in range(0, size, LANES):
                sums = products(vertical, level, scratch.profiles, column, 0, levels)
                for step in range(BLOCK):
                    store(scratch.loadings, level + step, group * width + column, sums[step])
    sync()


@routine
def _fill_signals(terms: Array, first_terms: Array, variances: Array, size: int, scratch: Scratch) -> None:
    """The upper triangle of each G Bₖ Gᵀ, if the scratch has room; or else of their sum, in the matrix."""
    matrix, _, table, profiles, loadings, signals, vertical = scratch
    groups, (levels, width) = len(first_terms) - 1, profiles.shape
    for first in range(0, size, BLOCK):
        for column in range(first - first % LANES, size, LANES):
            for group in range(groups):
                sums = products(loadings, group * width + first, profiles, column, 0, levels)
                for step in range(BLOCK):
                    store(vertical, group * BLOCK + step, 0, sums[step])
            for row in range(first, first + BLOCK):
                apart, signal = separation(point_in_column(table, row), table, column), zeros()
                for group in range(groups):
                    for term in range(first_terms[group], first_terms[group + 1]):
                        of_term = correlation(apart, terms, term) * load(vertical, group * BLOCK + row - first, 0)
                        signal = multiply_add(of_term, variances[term], signal)
                        if len(signals) > 1:
                            store(signals, term * len(matrix) + row, column, of_term)
                store(matrix, row, column, signal)


@routine
def _complete(signals: Array, variances: Array, size: int, table: Array, matrix: Array) -> None:
    """Add up the signals, if there are any, and add R."""
    for row in range(size):
        for column in range(row - row % LANES, size, LANES):
            strangeness, lasting = load(table, OWNER, column) - table[OWNER, row], load(table, LASTING, column)
            sums = where(strangeness * strangeness < 0.5, lasting * element(table, LASTING, row), 0.0)
            for error in range(SHARED, len(table)):
                sums = multiply_add(load(table, error, column), element(table, error, row), sums)
            if len(signals) == 1:
                sums = sums + load(matrix, row, column)
            for term in range(len(signals) // len(matrix)):
                sums = multiply_add(load(signals, term * len(matrix) + row, column), variances[term], sums)
            store(matrix, row, column, sums)
    sync()
    for row in range(thread(), size, THREADS):
        matrix[row, row] += table[VARIANCE, row]
    sync()
