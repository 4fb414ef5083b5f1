"""Optimal estimation against the exact dense solution, on draws from its own prior."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gnss_tomo_gpu.compute.cpu.backend import CpuBackend
from gnss_tomo_gpu.compute.geometry.node_mesh import GridMesh
from gnss_tomo_gpu.compute.kriging import systems
from gnss_tomo_gpu.diagnosis.textbook import _horizontal
from gnss_tomo_gpu.inversion.bayes import tiles
from gnss_tomo_gpu.inversion.bayes.background_errors import BackgroundErrors
from gnss_tomo_gpu.inversion.bayes.columns import column_weights
from gnss_tomo_gpu.inversion.bayes.expectations import Expectation
from gnss_tomo_gpu.inversion.bayes.observations import Kind, Observations
from gnss_tomo_gpu.inversion.bayes.operators import PointOperator
from gnss_tomo_gpu.inversion.bayes.posterior import estimate
from gnss_tomo_gpu.inversion.bayes.variability import vertical_covariance
from gnss_tomo_gpu.inversion.status import Status
from gnss_tomo_gpu.mesh.bilinear_basis import BilinearBasis
from gnss_tomo_gpu.mesh.field import exponential_weights
from gnss_tomo_gpu.physics.climatology import standard_profile
from gnss_tomo_gpu.physics.wet_height import path_excess

RUN = CpuBackend(np)
PLANES = np.array([0.0, 700, 1500, 3000, 5000, 9000])
SIGMAS_PPM = np.array([8.0, 10, 9, 6, 3, 0.3])
VERTICALS = np.array([[vertical_covariance(PLANES, SIGMAS_PPM, length_m) for length_m in (1000, 1500, 4000)]])
USUAL = np.array([0.05, 0.2, 0.75, 0.3, 0.04, 4.0, 0.09, 1.0])  # three scales, air mass, hydrostatic; the noises
AXIS_M = np.linspace(-4e5, 4e5, 15)
NODES = np.stack(np.meshgrid(AXIS_M, AXIS_M), axis=-1).reshape(-1, 2)


def errors_of(freedom=0.0, usual=USUAL, epochs=1):
    spread = freedom**2 * np.eye(len(usual))
    expected = Expectation(usual[None], spread[None], np.linalg.pinv(spread)[None])
    basis, boosts = BilinearBasis(GridMesh(PLANES, AXIS_M, AXIS_M)), np.zeros((1, len(NODES)))
    return BackgroundErrors(np.array([25e3, 75e3, 225e3]), VERTICALS, expected, basis, boosts).of_epochs(
        np.zeros(epochs, int)
    )


def network(stations, seed=0, hours=(0,)):
    """In clusters, on hills, with gradients; and with ZWDs alone at any other hours."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(-3e5, 3e5, (6, 2))[rng.integers(6, size=stations)] + rng.normal(0, 7e4, (stations, 2))
    heights = 1500 * rng.random(stations) ** 4
    integrals, moments = column_weights(heights, np.array([2000.0]), PLANES)
    kinds = np.repeat([Kind.NORTH_GRADIENT, Kind.EAST_GRADIENT] + [Kind.ZENITH] * len(hours), stations)
    owners, is_zenith = np.arange(len(kinds)) % stations, kinds == Kind.ZENITH
    return Observations(
        epochs=0 * owners,
        kinds=kinds,
        owners=owners,
        positions=np.column_stack([places, heights])[owners],
        seconds=3600.0 * np.repeat([0, 0, *hours], stations),
        innovations=np.zeros(len(kinds)),
        noise_shares=np.eye(3)[1 - is_zenith],
        variances=np.zeros(len(kinds)),
        lasting_mm=1.5 * is_zenith * (len(hours) > 1),
        profiles=np.where(is_zenith[:, None], integrals[0, owners], moments[0, owners]),
        shared_errors=is_zenith[:, None] * np.column_stack([2 + 0 * owners, 0.01 * heights[owners], 0 * owners]),
    )


def dense(rows):
    """S, G B for the nodes, and the prior's variances."""
    prior, table = errors_of().for_kernels(RUN), rows.table()
    profiles = rows.for_kernels(RUN, table).profiles
    verticals = np.repeat(prior.verticals[0], np.diff(prior.first_terms), axis=0) * USUAL[:5, None, None]
    loadings, shared = profiles @ verticals, table[:, systems.SHARED :]
    covariance = (_horizontal(prior.terms, table, table) * (loadings @ profiles.T)).sum(axis=0) + shared @ shared.T
    covariance += np.outer(rows.lasting_mm, rows.lasting_mm) * np.equal.outer(rows.owners, rows.owners)
    cross = np.einsum("kin,kil->iln", _horizontal(prior.terms, table, np.pad(NODES, ((0, 0), (0, 4)))), loadings)
    variances = verticals.sum(axis=0).diagonal()[: len(PLANES), None]
    return covariance + np.diag(rows.noise_shares @ USUAL[5:]), cross[:, : len(PLANES)], variances


def drawn(rows, seed=0):
    white = np.random.default_rng(seed).normal(size=len(rows.kinds))
    return rows._replace(innovations=np.linalg.cholesky(dense(rows)[0]) @ white)


def errors_against_the_dense_solution(rows):
    """Of the field, in its sigmas; of sigma, as a share; and the number of tiles."""
    covariance, cross, before = dense(rows)
    gains = np.linalg.solve(covariance, cross.reshape(len(cross), -1)).reshape(cross.shape)
    field, sigmas = np.tensordot(rows.innovations, gains, 1), np.sqrt(before - (gains * cross).sum(axis=0))
    operator = PointOperator(RUN, rows, errors_of(), NODES)
    posterior = estimate(operator, robust=False)
    assert_allclose(posterior.fitted, operator.signal(posterior.learnt)(posterior.weights), atol=0.2)  # of 2 mm
    found = operator.increments(posterior.learnt, posterior.weights, NODES)[0]
    explained = operator.explained_variances(posterior.learnt, posterior.whiteners, np.eye(len(PLANES))[None])
    of_sigma = np.sqrt(before - explained[0, : len(PLANES)]) / sigmas - 1
    return (found - field) / sigmas, of_sigma, len(operator.tiles.bands)


@pytest.mark.parametrize(("stations", "hours"), [(1, [0]), (200, [0]), (40, [-1, 0, 2])])
def test_a_small_network_is_one_exact_system(stations, hours):
    of_field, of_sigma, count = errors_against_the_dense_solution(drawn(network(stations, hours=hours)))
    assert count == 1
    assert abs(of_field).max() < 0.01
    assert abs(of_sigma).max() < 1e-3


@pytest.mark.parametrize(
    ("stations", "hours", "seed"), [(220, [0], 1), (450, [0], 2), (450, [0], 3), (120, [-2, -1, 0, 1, 2], 4)]
)
def test_a_large_network_is_close_to_the_dense_solution(stations, hours, seed):
    of_field, of_sigma, count = errors_against_the_dense_solution(drawn(network(stations, seed, hours), seed))
    assert count > 2
    assert abs(of_field).max() < 0.1
    assert np.quantile(abs(of_sigma), 0.95) < 0.05
    assert abs(of_sigma).max() < 0.15


def test_each_row_is_in_one_tile_even_where_all_the_stations_coincide():
    rows = network(300)
    found = tiles.tiles_of(rows._replace(positions=0 * rows.positions), NODES)
    assert sorted(found.systems.members[found.is_own]) == list(range(900))
    assert all(len(set(members)) == tiles.SYSTEM_ROWS for members in found.systems.members)
    assert len(set(found.node_slots[0])) == len(NODES)


def test_marginal_likelihood_recovers_known_variances():
    wrong = USUAL * [6, 1, 1, 1, 1, 0.2, 5, 1]
    learnt = estimate(PointOperator(RUN, drawn(network(450)), errors_of(1.5, wrong), NODES), robust=False).learnt[0]
    assert learnt[[0, 5, 6]] == pytest.approx(USUAL[[0, 5, 6]], rel=0.3)


@pytest.mark.parametrize("stations", [20, 220])
def test_a_singular_epoch_fails_alone(stations):
    one = drawn(network(stations))
    rows = Observations.joined([one, one._replace(epochs=one.epochs + 1)])
    sound = estimate(PointOperator(RUN, rows, errors_of(1.0, epochs=2), NODES), robust=True)
    rows.variances[7] = -1e6
    broken = estimate(PointOperator(RUN, rows, errors_of(1.0, epochs=2), NODES), robust=True)
    assert {epoch: failure.status for epoch, failure in broken.failures.items()} == {0: Status.SINGULAR}
    assert (broken.weights == sound.weights)[rows.epochs == 1].all()


@pytest.mark.parametrize("foot_m", [-50.0, 0.0, 700.0, 1234.0, 8000.0])
def test_column_weights_are_the_integrals_of_the_interpolation(foot_m):
    heights = np.linspace(max(foot_m, 0), PLANES[-1], 20_001)
    weights = exponential_weights(PLANES, heights, 1800.0) / 1000
    expected = [np.trapezoid(weights * factor, heights, axis=0) for factor in (1, heights[:, None] - foot_m)]
    assert_allclose(np.squeeze(column_weights(np.array([foot_m]), np.array([1800.0]), PLANES)), expected, rtol=3e-3)


def test_a_typical_vmf_coefficient_puts_the_vapour_at_a_typical_height():
    heights = np.arange(0.0, 30e3, 50)
    ppm, temperature_k = standard_profile(45, np.datetime64("2024-04-28"), heights)
    niell_like, higher = path_excess(np.array([0.00056, 0.00060]), heights, ppm, temperature_k) @ ppm / ppm.sum()
    assert abs(niell_like) < 300
    assert 200 < higher - niell_like < 450
