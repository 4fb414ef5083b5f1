"""The update, by a direct solve: for up to a few thousand rows."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, solve_triangular

from gnss_tomo_gpu.inversion.bayes.covariance import Covariance
from gnss_tomo_gpu.inversion.bayes.data import Data
from gnss_tomo_gpu.inversion.bayes.likelihood import Innovations, Variances


class Posterior(NamedTuple):
    """What the data make of the prior."""

    increment: np.ndarray  # to the background, at each unknown
    variances: np.ndarray
    learnt: Variances
    suspects: np.ndarray  # the owners that were down-weighted
    backend: str = "cpu"


def solve_directly(data: Data, prior: Covariance, usual: Variances, robust: bool) -> Posterior:
    """x = B Gᵀ S⁻¹ d, with the variance diag(B − B Gᵀ S⁻¹ G B) (Rodgers 2000, eqs. 4.6 and 2.27)."""
    innovations = Innovations(data, prior)
    learnt = innovations.learn(usual, robust)
    factor = innovations.cholesky(learnt)
    cross = np.zeros(innovations.cross[0].size)
    for share, part in zip(learnt.factors, innovations.cross, strict=True):
        blas.daxpy(part.ravel(), cross, a=share)
    whitened = blas.dtrsm(1.0, factor, cross.reshape(len(data), -1).T, side=1, lower=1, trans_a=1, overwrite_b=1)
    increment = whitened @ solve_triangular(factor, data.values, lower=True)
    variances = prior.scaled(learnt.factors).variances() - np.einsum("ij,ij->i", whitened, whitened)
    return Posterior(increment, np.maximum(variances, 0.0), learnt, np.unique(data.owners[innovations.penalties > 0]))
