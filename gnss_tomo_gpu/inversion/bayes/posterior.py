"""The update, by a direct solve: for up to a few thousand rows."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gnss_tomo_gpu.inversion.bayes.covariance import Covariance
from gnss_tomo_gpu.inversion.bayes.data import Data
from gnss_tomo_gpu.inversion.bayes.likelihood import Innovations, Variances
from gnss_tomo_gpu.inversion.bayes.projection import cross_covariance


class Posterior(NamedTuple):
    """What the data make of the prior."""

    increment: np.ndarray  # to the background, at each unknown
    variances: np.ndarray
    learnt: Variances
    suspects: np.ndarray  # the owners that were down-weighted
    backend: str = "cpu"


def solve_directly(data: Data, prior: Covariance, usual: Variances, robust: bool) -> Posterior:
    """x = B Gᵀ S⁻¹ d, with the variance diag(B − B Gᵀ S⁻¹ G B) (Rodgers 2000, eqs. 4.6 and 2.27)."""
    innovations = Innovations.of(data, prior)
    learnt = innovations.learn(usual, robust)
    factor = innovations.cholesky(learnt)
    prior, whitener = prior.scaled(learnt.factors), lapack.dtrtri(factor, lower=True)[0]
    whitened = whitener @ cross_covariance(data.matrix, prior)
    variances = np.maximum(prior.variances() - np.einsum("ij,ij->j", whitened, whitened), 0.0)
    return Posterior(whitener @ data.values @ whitened, variances, learnt, np.unique(data.owners[innovations.suspect]))
