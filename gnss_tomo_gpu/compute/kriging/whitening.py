"""The inverse Cholesky factors W of small systems, which precondition the whole and give its variances.

They are kept in float32. A variance then errs by about 10⁻⁵ of the prior's.
"""

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.kriging.dense import WIDEST
from gnss_tomo_gpu.compute.kriging.lanes import (
    LANES,
    SINGLE_LANES,
    THREADS,
    items_of,
    load,
    multiply_add,
    single_zeros,
    store,
    sync,
    team,
    thread,
    total,
    zeros,
)
from gnss_tomo_gpu.compute.kriging.systems import Problem, Scratch, Systems, factorised, launch, own_scratch
from gnss_tomo_gpu.compute.runtime.backend import Allocate, Backend, Span
from gnss_tomo_gpu.compute.runtime.jit import compiled


def whiten(run: Backend, problem: Problem) -> Array:
    """(trials, capacity, capacity), on the back end. Only the lower triangles are set, out to whole lanes."""
    capacity = problem.systems.members.shape[1]
    whiteners = run.empty((len(problem.trials.systems), capacity, capacity), np.float32)
    launch(run, whitening_kernel, problem, whiteners)
    return whiteners


def precondition(run: Backend, systems: Systems, whiteners: Array, bands: Array, vectors: np.ndarray) -> np.ndarray:
    """Wᵀ W times some vectors (count, all rows), with only the rows of each W that are in its band.

    The result is (systems, count, capacity), on the host. If each row is in one band, the systems' parts add up to the
    product with a sparse inverse of the whole covariance (Vecchia 1988).
    """
    count, capacity = systems.members.shape

    def scratch(allocate: Allocate) -> tuple[Array]:
        return (allocate((1, capacity), np.float32),)

    found = run.xp.zeros((count * len(vectors), capacity), np.float32)
    run.launch(preconditioning_kernel, len(found), scratch, systems.members, whiteners, bands, run.put(vectors), found)
    return np.reshape(to_host(found), (count, len(vectors), capacity))


@compiled
def whitening_kernel(span: Span, all_scratch: Scratch, problem: Problem, whiteners: Array) -> None:
    """See `whiten`."""
    for trial in items_of(span):
        scratch, whitener = own_scratch(all_scratch), whiteners[trial]
        for row in range(factorised(problem, trial, scratch)[0]):
            for column in range(0, row - row % WIDEST + WIDEST, LANES):
                store(whitener, row, column, load(scratch.whitener, row, column) if column <= row else zeros())


@compiled
def preconditioning_kernel(
    span: Span, scratch: tuple[Array], members: Array, whiteners: Array, bands: Array, vectors: Array, found: Array
) -> None:
    """See `precondition`."""
    for item in items_of(span):
        system, vector = item // len(vectors), item % len(vectors)
        local, whitener, first, end = scratch[0][team()], whiteners[system], bands[system, 0], bands[system, 1]
        sync()
        for place in range(thread(), members.shape[1], THREADS):
            local[0, place] = vectors[vector, members[system, place]] if place < end else 0.0
        sync()
        for row in range(first, end):
            sums = single_zeros()
            for column in range(0, row + 1, SINGLE_LANES):
                sums = multiply_add(load(whitener, row, column), load(local, 0, column), sums)
            whitened = total(sums)
            for column in range(0, row + 1, SINGLE_LANES):
                sums = multiply_add(load(whitener, row, column), whitened, load(found, item, column))
                store(found, item, column, sums)
