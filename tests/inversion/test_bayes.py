"""The Bayesian machinery against textbook formulas, on draws from its own prior."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from gnss_tomo_gpu.inversion.bayes.covariance import Covariance, Term, gaussian_correlation, vertical_covariance
from gnss_tomo_gpu.inversion.bayes.data import Data, Kind
from gnss_tomo_gpu.inversion.bayes.likelihood import Variances
from gnss_tomo_gpu.inversion.bayes.posterior import solve_directly
from gnss_tomo_gpu.physics.climatology import standard_profile
from gnss_tomo_gpu.physics.wet_height import path_excess

VERTICAL = vertical_covariance(np.array([0.0, 1.0, 3.0]), np.array([3.0, 2.0, 1.0]), 2.0)
PRIOR = Covariance(
    tuple(
        Term(VERTICAL, gaussian_correlation(np.arange(9.0), size), gaussian_correlation(np.arange(12.0), size))
        for size in (0.8, 4.0)
    )
)


def dense(prior):
    return sum(np.kron(term.vertical, np.kron(term.north, term.east)) for term in prior.terms)


def drawn(factors, noise):
    rng = np.random.default_rng(0)
    matrix = scipy.sparse.random(500, 324, 0.01, "csr", random_state=1)
    truth = rng.multivariate_normal(np.zeros(324), dense(PRIOR.scaled(factors)))
    values = matrix @ truth + rng.normal(0, noise**0.5, 500)
    return Data.of_kind(Kind.SKY_PATTERN, matrix, values, np.arange(500), np.zeros(3), noise_shares=(0, 0, 1))


def test_the_posterior_is_the_textbook_one():
    data, covariance = drawn([1, 1], 2.0), dense(PRIOR)
    posterior = solve_directly(data, PRIOR, Variances(np.array([1, 1, 1, 1, 2.0]), np.zeros(5)), robust=False)
    matrix = data.matrix.toarray()
    gain = covariance @ matrix.T @ np.linalg.inv(matrix @ covariance @ matrix.T + 2 * np.eye(500))
    assert_allclose(posterior.increment, gain @ data.values, atol=1e-9)
    assert_allclose(posterior.variances, np.diag(covariance - gain @ matrix @ covariance), atol=1e-9)


def test_marginal_likelihood_recovers_known_variances():
    learnt = solve_directly(drawn([5, 1], 0.3), PRIOR, Variances(np.ones(5), np.ones(5)), robust=False).learnt
    assert (learnt.factors[0], learnt.noises[-1]) == pytest.approx((5, 0.3), rel=0.25)


def test_a_typical_vmf_coefficient_puts_the_vapour_at_a_typical_height():
    heights = np.arange(0.0, 30e3, 50)
    ppm, temperature_k = standard_profile(45, np.datetime64("2024-04-28"), heights)
    niell_like, higher = path_excess(np.array([0.00056, 0.00060]), heights, ppm, temperature_k) @ ppm / ppm.sum()
    assert abs(niell_like) < 300
    assert 200 < higher - niell_like < 450
