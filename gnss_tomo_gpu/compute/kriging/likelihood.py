"""The marginal likelihood of small systems, with its derivatives in the logarithms of the variances."""

import math
from typing import NamedTuple

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.kriging.dense import clear_row, combination, dot, invert, is_at
from gnss_tomo_gpu.compute.kriging.lanes import (
    LANES,
    THREADS,
    element,
    items_of,
    lane_numbers,
    load,
    multiply_add,
    store,
    sync,
    thread,
    total,
    where,
    zeros,
)
from gnss_tomo_gpu.compute.kriging.systems import (
    INNOVATION,
    NOISE_COUNT,
    NOISE_SHARES,
    Problem,
    Scratch,
    factorised,
    launch,
    own_scratch,
)
from gnss_tomo_gpu.compute.runtime.backend import Backend, Span
from gnss_tomo_gpu.compute.runtime.jit import compiled, routine


class Fits(NamedTuple):
    """For each trial. Twice the negative log-likelihood is their sum, and a constant."""

    misfits: Array  # dᵀ S⁻¹ d
    log_determinants: Array


class Derivatives(NamedTuple):
    """Of each trial's log-likelihood. With w = S⁻¹ d, and Sₖ the part of S that goes with variance k:"""

    gradients: Array  # (trials, variances): ½ (wᵀ Sₖ w − tr S⁻¹ Sₖ) (Rasmussen and Williams 2006, eq. 5.9)
    information: Array  # (trials, variances, variances): ½ wᵀ Sₖ S⁻¹ Sₗ w (Gilmour, Thompson and Cullis 1995)


def fits(run: Backend, problem: Problem) -> Fits:
    """On the host."""
    found = run.xp.empty((2, len(problem.trials.systems)))
    launch(run, fit_kernel, problem, found)
    return Fits(*to_host(found))


def derivatives(run: Backend, problem: Problem) -> Derivatives:
    """On the host."""
    trials, count = problem.trials.variances.shape
    found = run.xp.empty((trials, 1 + count, count))
    launch(run, derivative_kernel, problem, found, by_term=problem.systems.signals.size == 1)
    found = to_host(found)
    return Derivatives(found[:, 0], found[:, 1:])


@compiled
def fit_kernel(span: Span, all_scratch: Scratch, problem: Problem, found: Array) -> None:
    """See `Fits`."""
    for trial in items_of(span):
        scratch = own_scratch(all_scratch)
        size, _ = factorised(problem, trial, scratch)
        misfit = log_determinant = 0.0
        for row in range(size):
            misfit += dot(scratch.whitener, row, scratch.table, INNOVATION, row - row % LANES + LANES) ** 2
            log_determinant += 2 * math.log(scratch.matrix[row, row])
        if thread() == 0:
            found[0, trial], found[1, trial] = misfit, log_determinant


@compiled
def derivative_kernel(span: Span, all_scratch: Scratch, problem: Problem, found: Array) -> None:
    """See `Derivatives`."""
    for trial in items_of(span):
        scratch, variances = own_scratch(all_scratch), problem.trials.variances[trial]
        count, inverse = len(variances), scratch.matrix
        pulls, traces, weights = scratch.vectors[:count], scratch.vectors[count:], scratch.vectors[2 * count :]
        size, signals = factorised(problem, trial, scratch)
        invert(scratch.whitener, inverse, size)
        solve(inverse, scratch.table, INNOVATION, weights, 0, size)
        _pull(signals, scratch.table, inverse, weights, size, pulls, traces)

        for one in range(count):
            solve(inverse, pulls, one, weights, 1, size)
            gradient = 0.5 * variances[one] * (dot(pulls, one, weights, 0, size) - _sum(traces, one, size))
            if thread() == 0:
                found[trial, 0, one] = gradient
            for other in range(count):
                information = 0.5 * variances[one] * variances[other] * dot(pulls, other, weights, 1, size)
                if thread() == 0:
                    found[trial, 1 + one, other] = information


@routine
def solve(inverse: Array, source: Array, source_row: int, target: Array, row: int, size: int) -> None:
    """S⁻¹ times one row of the source, into one of the target."""
    sync()
    for column in range(0, size, LANES):
        store(target, row, column, combination(source, source_row, inverse, column, size))
    sync()


@routine
def _sum(matrix: Array, row: int, size: int) -> float:
    sums = zeros()
    for column in range(0, size, LANES):
        sums = sums + load(matrix, row, column)
    return total(sums)


@routine
def _pull(signals: Array, table: Array, inverse: Array, weights: Array, size: int, pulls: Array, traces: Array) -> None:
    """Sₖ w, and values whose sum is tr S⁻¹ Sₖ, for unit variances. Each entry above the diagonal stands for two."""
    terms = len(pulls) - NOISE_COUNT
    for term in range(terms):
        clear_row(pulls, term, size)
        clear_row(traces, term, size)
        traced = zeros()
        for row in range(size):
            start, across = row - row % LANES, zeros()
            shares = where(lane_numbers() + start < row, zeros(), 1.0) - is_at(start, row) * 0.5
            for column in range(start, size, LANES):
                entries, shares = load(signals, term * len(inverse) + row, column) * shares, zeros() + 1.0
                store(pulls, term, column, multiply_add(entries, element(weights, 0, row), load(pulls, term, column)))
                across = multiply_add(entries, load(weights, 0, column), across)
                traced = multiply_add(entries, load(inverse, row, column), traced)
            store(pulls, term, start, multiply_add(is_at(start, row), total(across), load(pulls, term, start)))
        store(traces, term, 0, traced * 2.0)
    sync()
    for noise in range(NOISE_COUNT):
        for row in range(thread(), size, THREADS):
            share = table[NOISE_SHARES + noise, row]
            pulls[terms + noise, row] = share * weights[0, row]
            traces[terms + noise, row] = share * inverse[row, row]
    sync()
