"""The Bayesian machinery against textbook formulas, on draws from its own prior."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gnss_tomo_gpu.compute.cpu.backend import CpuBackend
from gnss_tomo_gpu.inversion.bayes.covariance import Correlation, Covariance, Term, vertical_covariance
from gnss_tomo_gpu.inversion.bayes.data import Data, Kind
from gnss_tomo_gpu.inversion.bayes.likelihood import Expectation
from gnss_tomo_gpu.inversion.bayes.patches import NO_ROW, Patches, Tier
from gnss_tomo_gpu.inversion.bayes.posterior import solve_directly
from gnss_tomo_gpu.inversion.bayes.separable import Footprints, Separable, Stencils
from gnss_tomo_gpu.inversion.status import Status
from gnss_tomo_gpu.physics.climatology import standard_profile
from gnss_tomo_gpu.physics.wet_height import path_excess

RUN = CpuBackend(np)
SHAPE, SIZE = (3, 9, 12), 324
NORTH, EAST = np.arange(9.0), np.arange(12.0)
VERTICAL = vertical_covariance(np.array([0.0, 1.0, 3.0]), np.array([[3.0, 2.0, 1.0], [1.0, 2.0, 2.0]]), 2.0)
FIXED = Expectation(np.array([1, 1, 1, 1, 2.0]), np.zeros(5))


def prior_of(*lengths):
    return Covariance(
        tuple(Term(VERTICAL, Correlation.gaussian(NORTH, size), Correlation.gaussian(EAST, size)) for size in lengths)
    )


PRIOR = prior_of(0.8, 4.0)


def dense(prior, epoch):
    return sum(np.kron(term.vertical[epoch], np.kron(term.north.matrix, term.east.matrix)) for term in prior.terms)


def patches(rows=500):
    """For two epochs, with padding in the patches and among the rows; and the same as dense matrices."""
    rng = np.random.default_rng(1)
    values = rng.random((2, rows // 2, 2, 4))
    unknowns = rng.random((2, rows // 2, SIZE)).argsort(axis=2)[:, :, :4]
    values[:, ::3, :, -1], unknowns[:, ::3, -1] = 0.0, SIZE
    matrices = np.zeros((2, rows // 2, 2, SIZE + 1))
    np.put_along_axis(matrices, np.broadcast_to(unknowns[:, :, None], values.shape), values, axis=3)
    matrices, slots = matrices.reshape(2, rows, -1)[:, :, :SIZE], np.tile(np.arange(rows), (2, 1))
    matrices[1, -3:], slots[1, -3:] = 0.0, NO_ROW
    return Patches(RUN, (Tier(values, unknowns),), slots, SHAPE), matrices


def separable(rows=40):
    rng = np.random.default_rng(2)
    profiles = rng.random((2, rows, 3))
    north = Stencils.of_values(NORTH, rng.uniform(2, 6, 2 * rows))
    east = Stencils.of_slopes(EAST, rng.uniform(0, 8, 2 * rows))
    places = np.arange(2 * rows).reshape(2, rows)
    matrices = np.einsum("erl,ery,erx->erlyx", profiles, north.dense(9)[places], east.dense(12)[places]).reshape(
        2, rows, -1
    )
    return Separable(RUN, profiles, Footprints.of(RUN, north, east, SHAPE[1:]), places), matrices


def mixed():
    (first, above), (second, below) = patches(60), separable()
    return Patches.joined([first, second.as_patches()]), np.concatenate([above, below], axis=1)


def drawn(make, factors, noise):
    (operator, matrices), rng = make(), np.random.default_rng(0)
    scaled, shape = PRIOR.scaled(np.array([factors] * 2)), matrices.shape[:2]
    truths = np.array([rng.multivariate_normal(np.zeros(SIZE), dense(scaled, epoch)) for epoch in (0, 1)])
    values = (matrices @ truths[:, :, None])[:, :, 0] + rng.normal(0, noise**0.5, shape)
    errors = np.zeros((*shape, 3)) + np.array([0, 0, 1]), np.zeros(shape)
    labels = np.full(shape, Kind.SKY_PATTERN), np.indices(shape)[1], np.zeros((*shape, 3)), np.zeros(shape[1], bool)
    return Data(operator, values, *errors, *labels), matrices


@pytest.mark.parametrize("make", [patches, separable, mixed])
def test_an_operator_is_its_dense_matrix(make, monkeypatch):
    monkeypatch.setattr(CpuBackend, "working_bytes", 2**12)  # so that all is done in several pieces
    (operator, matrices), rng = make(), np.random.default_rng(3)
    prior = prior_of(0.8, 4.0, 300.0)
    assert prior.terms[-1].north.is_smooth
    covariances = np.array([dense(prior, epoch) for epoch in (0, 1)])
    fields, weights = rng.normal(size=(2, SIZE, 5)), rng.normal(size=(*matrices.shape[:2], 1))
    signals = matrices @ covariances @ matrices.swapaxes(1, 2)
    assert_allclose(operator.apply(fields), matrices @ fields, atol=1e-12)
    assert_allclose(operator.spread(weights), matrices.swapaxes(1, 2) @ weights, atol=1e-12)
    assert_allclose(operator.cross_covariance(prior), matrices @ covariances, atol=1e-9)
    assert_allclose(operator.signals(prior.separately()).sum(axis=1), signals, atol=1e-9)

    rows = rng.permutation(matrices.shape[1])[:9]
    part, north, east = operator.of_epochs(slice(1, 2)).of_rows(rows).cropped()
    assert_allclose(part.signals([prior[1:].part(north, east)])[0, 0], signals[1][np.ix_(rows, rows)], atol=1e-9)


def test_stencils_give_the_value_and_slope_of_a_line_on_an_uneven_axis():
    axis, places = np.array([-9e4, -2e4, 0, 1e4, 5e4]), np.array([-9e4, -3e4, 0, 4e3, 5e4])
    assert_allclose(Stencils.of_values(axis, places).dense(5) @ (7 + 2 * axis), 7 + 2 * places)
    assert_allclose(Stencils.of_slopes(axis, places).dense(5) @ (7 + 2 * axis), 2)


@pytest.mark.parametrize("make", [patches, separable, mixed])
def test_the_posterior_is_the_textbook_one(make):
    data, matrices = drawn(make, [1, 1], 2.0)
    posterior = solve_directly(data, PRIOR, FIXED, robust=False, variance_type=np.float64)
    for epoch, matrix in enumerate(matrices):
        covariance = dense(PRIOR, epoch)
        gain = covariance @ matrix.T @ np.linalg.inv(matrix @ covariance @ matrix.T + 2 * np.eye(len(matrix)))
        assert_allclose(posterior.increments[epoch], gain @ data.values[epoch], atol=1e-9)
        assert_allclose(posterior.variances[epoch], np.diag(covariance - gain @ matrix @ covariance), atol=1e-9)
    in_float32 = solve_directly(data, PRIOR, FIXED, robust=False).variances
    assert_allclose(in_float32, posterior.variances, atol=1e-5 * PRIOR.variances().max())


def test_marginal_likelihood_recovers_known_variances():
    data, _ = drawn(patches, [5, 1], 0.3)
    learnt = solve_directly(data, PRIOR, Expectation(np.ones(5), np.ones(5)), robust=False).learnt[0]
    assert (learnt[0], learnt[-1]) == pytest.approx((5, 0.3), rel=0.25)


def test_a_singular_epoch_fails_alone():
    data, _ = drawn(patches, [1, 1], 2.0)
    free = FIXED._replace(freedom=np.ones(5))
    sound = solve_directly(data, PRIOR, free, robust=True)
    data.own_variances[0, 7] = -1e6
    broken = solve_directly(data, PRIOR, free, robust=True)
    assert {epoch: failure.status for epoch, failure in broken.failures.items()} == {0: Status.SINGULAR}
    assert (broken.increments[1] == sound.increments[1]).all()


def test_a_typical_vmf_coefficient_puts_the_vapour_at_a_typical_height():
    heights = np.arange(0.0, 30e3, 50)
    ppm, temperature_k = standard_profile(45, np.datetime64("2024-04-28"), heights)
    niell_like, higher = path_excess(np.array([0.00056, 0.00060]), heights, ppm, temperature_k) @ ppm / ppm.sum()
    assert abs(niell_like) < 300
    assert 200 < higher - niell_like < 450
