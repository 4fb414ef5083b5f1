"""Weights between groups of equations, estimated from their residuals (Zhao, Yao and Yao 2017, §3.2)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.inversion.least_squares import Equations, NormalEquations
from gnss_tomo_gpu.inversion.status import Status, UnsolvableError

# A group that the data do not contradict has a variance of zero, and its weight would grow without end.
LARGEST_FACTOR = 1e5


class VarianceFit(NamedTuple):
    """A converged estimate."""

    x: np.ndarray
    variances: np.ndarray  # of unit weight, for each group under the weights that it came with
    kept: np.ndarray  # a mask of the first group's equations that were not rejected
    iterations: int


def unit_root_statistic(variances: Sequence[float] | np.ndarray) -> float:
    """How far a list of variances is from constant (their eqs. 18–19). It depends on their unit.

    Where the first and last are equal it is undefined: it is then 0 if all are equal, and infinite if not.
    """
    values = np.asarray(variances, float)
    before, after = values[:-1], values[1:]
    spread = abs(values[-1] - values[0]) / len(before) / before.sum()
    if spread == 0:
        return 0.0 if np.ptp(values) == 0 else np.inf
    return float(abs(before @ after / (before @ before) - 1) / np.sqrt(spread))


def estimate_variance_components(
    groups: Sequence[Equations], *, threshold: float = 0.1, rejection: float = 3.0, max_iterations: int = 50
) -> VarianceFit:
    """Reweight until the groups' variances of unit weight agree. The first group holds the observations.

    An observation is rejected when its weighted residual exceeds ``rejection`` standard deviations. Raises
    UnsolvableError if the system is singular or the weights do not settle.
    """
    groups, factors = list(groups), np.ones(len(groups))
    observations, kept = groups[0], np.ones(len(groups[0].weights), bool)
    for iteration in range(1, max_iterations + 1):
        normal = NormalEquations(groups, factors)
        x, inverse = normal.solve(), normal.inverse()
        traces = factors * [np.vdot(inverse, group.normal[0]) for group in groups]
        redundancies = np.array([len(group.weights) for group in groups]) - traces
        if redundancies[0] < 1:
            raise UnsolvableError(Status.TOO_FEW_RAYS, "too few rays are left to estimate their variance")
        squares = factors * [group.weights @ group.residuals(x) ** 2 for group in groups]
        if not (squares > 0).all() or not (redundancies > 0).all():
            raise UnsolvableError(Status.NOT_CONVERGED, "a group of equations is met exactly, so it has no variance")
        variances = squares / redundancies
        at_limit = (factors == LARGEST_FACTOR) & (variances < variances[0])
        statistic = unit_root_statistic(np.where(at_limit, variances[0], variances))
        if statistic <= threshold:
            return VarianceFit(x, variances / factors, kept, iteration)
        outliers = kept & (observations.weights * observations.residuals(x) ** 2 > rejection**2 * variances[0])
        if outliers.any():
            kept = kept & ~outliers
            groups[0] = observations.rows(kept)
        factors = np.minimum(factors * variances[0] / variances, LARGEST_FACTOR)
    raise UnsolvableError(Status.NOT_CONVERGED, f"the stop test is {statistic:.2f} after {max_iterations} iterations")
