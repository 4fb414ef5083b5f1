"""Optimal estimation, for networks of any size (Rodgers 2000, eqs. 4.6 and 2.27).

x = x_b + B Gᵀ S⁻¹ d,    Var x = B − B Gᵀ S⁻¹ G B,    S = G B Gᵀ + R,    d = y − G x_b
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.kriging.screening import screen
from gnss_tomo_gpu.compute.kriging.systems import NOISE_COUNT
from gnss_tomo_gpu.compute.kriging.variances import Whiteners
from gnss_tomo_gpu.inversion.bayes.learning import learn_variances
from gnss_tomo_gpu.inversion.bayes.local_inverse import LocalInverse
from gnss_tomo_gpu.inversion.bayes.observations import Observations
from gnss_tomo_gpu.inversion.bayes.operators import Linear, PointOperator
from gnss_tomo_gpu.inversion.status import Failure, Status

SUSPECT = 3.5  # standard deviations of misfit, beyond which an instrument is named
TOLERANCE = 0.002  # of the whitened residual, against the data's own unit noise
MAX_ITERATIONS = 500

SINGULAR = Failure(Status.SINGULAR, "the covariance of the observations is not positive definite")


class Posterior(NamedTuple):
    """What the data make of the prior."""

    learnt: np.ndarray  # (epochs, terms + noises)
    shared_sizes: np.ndarray  # (epochs, n): factors on the errors that all rows share
    weights: np.ndarray  # (rows,): S⁻¹ d
    fitted: np.ndarray  # (rows,): G B Gᵀ S⁻¹ d
    suspect: np.ndarray  # (rows,): those whose instruments are named
    whiteners: Whiteners  # from which the variances follow
    failures: dict[int, Failure]


def estimate(operator: PointOperator, robust: bool) -> Posterior:
    """Small systems give the variances and the suspects. They only speed the solution, which is that of the whole."""
    run, rows, members = operator.run, operator.observations, operator.tiles.systems.members
    learnt = learn_variances(operator, robust)
    problem = operator.with_variances(learnt)

    penalties, blame = np.zeros((2, len(rows.epochs)))
    if robust:
        screened, own = screen(run, problem), operator.tiles.is_own
        penalties[members[own]], blame[members[own]] = screened.penalties[own], screened.blame[own]
    problem = problem._replace(systems=problem.systems._replace(penalties=run.put(penalties[members])))
    inverse = LocalInverse(operator, problem)

    noise, signal = _noise(rows, learnt, penalties, inverse.shared), cache(partial(operator.signal, learnt))
    weights, failures = _solve(lambda w: signal()(w) + noise(w), inverse, operator)
    fitted = rows.innovations - noise(weights)
    return Posterior(learnt, inverse.sizes, weights, fitted, blame > SUSPECT, inverse.whiteners(), failures)


def _noise(rows: Observations, learnt: np.ndarray, penalties: np.ndarray, shared_errors: np.ndarray) -> Linear:
    """R."""
    independent = rows.variances + penalties + (rows.noise_shares * learnt[rows.epochs, -NOISE_COUNT:]).sum(axis=1)
    shared = [(errors, rows.epochs) for errors in np.ascontiguousarray(shared_errors)]
    if rows.lasting_mm.any():
        shared.append((rows.lasting_mm, rows.epochs * (rows.owners.max() + 1) + rows.owners))

    def product(weights: np.ndarray) -> np.ndarray:
        total = independent * weights
        for errors, sharers in shared:
            total += errors * np.bincount(sharers, errors * weights)[sharers]
        return total

    return product


def _solve(covariance: Linear, rough_inverse: Linear, operator: PointOperator) -> tuple[np.ndarray, dict[int, Failure]]:
    """S⁻¹ d by preconditioned conjugate gradients (Saad 2003, algorithm 9.1). Each epoch stops by itself."""
    epochs, residuals = operator.observations.epochs, operator.observations.innovations
    is_whole = np.bincount(operator.tiles.systems.epochs) == 1  # then the rough inverse is the true one
    enough = np.where(is_whole, np.inf, TOLERANCE**2 * np.bincount(epochs))
    preconditioned, direction, before = rough_inverse(residuals), np.zeros(len(epochs)), np.full(len(enough), np.inf)
    weights = np.where(is_whole[epochs], preconditioned, 0.0)
    for _ in range(MAX_ITERATIONS):
        size = np.bincount(epochs, residuals * preconditioned)
        if not (is_live := size > enough).any():
            break
        direction = np.where(is_live[epochs], preconditioned + (size / before)[epochs] * direction, 0.0)
        product = np.where(is_live[epochs], covariance(direction), 0.0)
        before = np.where(is_live, size, np.inf)
        steps = np.divide(size, np.bincount(epochs, direction * product), out=np.zeros(len(size)), where=is_live)
        weights, residuals = weights + steps[epochs] * direction, residuals - steps[epochs] * product
        preconditioned = rough_inverse(residuals)
    slow = Failure(Status.NOT_CONVERGED, f"conjugate gradients did not converge in {MAX_ITERATIONS} steps")
    failures = dict.fromkeys(np.flatnonzero(is_live).tolist(), slow)
    return weights, failures | dict.fromkeys(np.flatnonzero(~np.isfinite(size)).tolist(), SINGULAR)
