"""The update, by a direct solve: for up to a few thousand rows an epoch."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.inversion.bayes.covariance import Covariance
from gnss_tomo_gpu.inversion.bayes.data import Covariances, DataOf
from gnss_tomo_gpu.inversion.bayes.likelihood import Doubts, Expectation, Innovations, factors_of, noises_of
from gnss_tomo_gpu.inversion.stacks import pieces
from gnss_tomo_gpu.inversion.status import Failure, Status

SINGULAR = Failure(Status.SINGULAR, "the covariance of the observations is not positive definite")
_DISCARDED_MM2 = 1e4  # the penalty on a suspect's doubted rows
_TRIANGLE_BANDS = 4


class Posterior(NamedTuple):
    """What the data make of the prior, for each epoch."""

    increments: Array  # (epochs, unknowns), to the background
    variances: Array  # (epochs, unknowns)
    learnt: Array  # (epochs, terms + NOISES)
    suspect: np.ndarray  # (epochs, rows): those whose instruments were down-weighted
    failures: dict[int, Failure]
    lasting_errors: Array | None = None  # (epochs, stations), in mm, where the data have them


def solve_directly(
    data: DataOf[Covariances],
    prior: Covariance,
    expected: Expectation,
    robust: bool,
    variance_type: DTypeLike = np.float32,
) -> Posterior:
    """x = B Gᵀ S⁻¹ d, with the variance diag(B − B Gᵀ S⁻¹ G B) (Rodgers 2000, eqs. 4.6 and 2.27).

    The variance is most of the work. float32 gives it to about 10⁻⁵ of the prior's, and it takes no credit for the
    doubted rows, which must come last.
    """
    run, operator = data.run, data.operator
    teaching = data.trusted()
    teachers = Innovations.of(teaching, teaching.operator.signals(prior.separately()))
    learnt, doubts = teachers.learn(expected, robust)
    doubts = _of_all_rows(data, doubts)
    prior = prior.scaled(factors_of(learnt))
    if data.doubted.any():
        covariance = known_prior(data, prior).penalised(doubts).covariance(noises_alone(data, learnt))
    else:
        covariance = teachers.penalised(doubts).covariance(learnt)
    del teachers  # their signals are the largest arrays here
    whiteners, sound = run.whiten(covariance)

    weights = whiteners.swapaxes(1, 2) @ (whiteners @ data.values[:, :, None])
    increments = operator.increments(prior, weights)[:, :, 0]
    trusted = np.count_nonzero(~data.doubted)  # they come first, so their own whitener is a corner of the whole
    whiteners = whiteners[:, :trusted, :trusted].astype(variance_type)
    explained = _explained_variances(teaching.operator, prior.on(run, variance_type), whiteners)
    variances = run.xp.maximum(prior.variances() - explained.reshape(len(explained), operator.shape[0], -1), 0.0)
    failures = dict.fromkeys(np.flatnonzero(~to_host(sound)).tolist(), SINGULAR)
    lasting = None
    if data.lasting_errors is not None:
        lasting = (run.put(data.lasting_errors**2) * weights).sum(axis=1)
    return Posterior(increments, variances.reshape(increments.shape), learnt, doubts.suspect, failures, lasting)


def known_prior(data: DataOf[Covariances], prior: Covariance) -> Innovations:
    """With all of a prior as one term, whose variances are `noises_alone`."""
    return Innovations.of(data, data.operator.signals([prior]))


def noises_alone(data: DataOf[Covariances], learnt: Array) -> Array:
    """The variances of `known_prior`."""
    return data.run.xp.concatenate([data.run.xp.ones((len(learnt), 1)), noises_of(learnt)], axis=1)


def _explained_variances(operator: Covariances, prior: Covariance, whiteners: Array) -> Array:
    """The sums of squares of the columns of W G B. W is triangular, so each band of it needs only the rows so far."""
    run, (epochs, rows, _), size = operator.run, whiteners.shape, math.prod(operator.shape)
    explained = run.xp.zeros((epochs, size), whiteners.dtype)
    depth = -(-rows // _TRIANGLE_BANDS)
    for piece in pieces(run, epochs, rows * size * whiteners.dtype.itemsize):
        cross = operator.of_epochs(piece).cross_covariance(prior[piece])
        for first in range(0, rows, depth):
            whitened = whiteners[piece, first : first + depth, : first + depth] @ cross[:, : first + depth]
            whitened *= whitened
            explained[piece] += whitened.sum(axis=1)
    return explained


def _of_all_rows(data: DataOf[Covariances], of_trusted: Doubts) -> Doubts:
    """A suspect's doubted rows are discarded."""
    trusted = of_trusted.suspect.shape[1]
    named = np.zeros((len(data.owners), data.owners.max() + 2), bool)  # the last column is that of `NOBODY`
    named[of_trusted.suspect.nonzero()[0], data.owners[:, :trusted][of_trusted.suspect]] = True
    suspect = np.take_along_axis(named, data.owners, axis=1)
    penalties = data.run.put(_DISCARDED_MM2 * suspect)
    penalties[:, :trusted] = of_trusted.penalties
    return Doubts(penalties, suspect)
