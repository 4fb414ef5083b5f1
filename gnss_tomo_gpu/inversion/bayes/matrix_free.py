"""The update for a large network, by preconditioned conjugate gradients, on NumPy or CuPy.

Only small tiles of neighbouring stations are ever dense. They give the variances, the suspects and a sparse inverse
Cholesky factor of S (Vecchia 1988), which is the preconditioner. The uncertainty comes from random samples.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import solve_triangular

from gnss_tomo_gpu.compute.arrays import to_host
from gnss_tomo_gpu.compute.backend import Backend
from gnss_tomo_gpu.compute.dispatch import dispatch
from gnss_tomo_gpu.compute.signs import RandomSigns
from gnss_tomo_gpu.compute.sparse import sparse_module
from gnss_tomo_gpu.compute.threads import parallel_map
from gnss_tomo_gpu.compute.work import Work
from gnss_tomo_gpu.inversion.bayes.covariance import Covariance
from gnss_tomo_gpu.inversion.bayes.data import Data
from gnss_tomo_gpu.inversion.bayes.likelihood import Innovations, Variances
from gnss_tomo_gpu.inversion.bayes.posterior import Posterior
from gnss_tomo_gpu.inversion.epoch import Status, UnsolvableError

TILE_ROWS = 160
HALO_ROWS = 240
LEARNING_TILES = 5
TOLERANCE = 1e-3  # of the whitened residual, against the data's own unit noise
MAX_ITERATIONS = 500
_SAMPLES_AT_ONCE = 16


def solve_iteratively(
    data: Data, prior: Covariance, usual: Variances, robust: bool, samples: int, backend: str
) -> Posterior:
    """As `solve_directly`. A variance is the mean of ``samples`` squared errors."""
    tiles = _tiles(data, np.arange(len(data)))
    chosen = [tiles[index] for index in np.unique(np.linspace(0, len(tiles) - 1, LEARNING_TILES + 2)[1:-1].astype(int))]
    everywhere = np.arange(len(data))
    estimates = parallel_map(
        lambda tile: _neighbourhood(data, prior, tile, everywhere)[1].learn(usual, robust).values, chosen
    )
    learnt = usual._replace(values=np.exp(np.log(estimates).mean(axis=0)))
    penalties, suspect = (
        _screen(data, prior, tiles, learnt) if robust else (np.zeros(len(data)), np.zeros(len(data), bool))
    )
    whitener = _preconditioner(data, prior, tiles, learnt, penalties)
    prior, noise = prior.scaled(learnt.factors), data.variances(learnt.noises) + penalties

    def solve(run: Backend) -> tuple[np.ndarray, np.ndarray, str]:
        system = _System(run, data, prior, noise, whitener)
        increment = system.increments(run.put(data.values[None]))[0]
        batches = [
            range(first, min(first + _SAMPLES_AT_ONCE, samples)) for first in range(0, samples, _SAMPLES_AT_ONCE)
        ]
        squares = (parallel_map if run.name == "cpu" else map)(system.squared_errors, batches)
        return to_host(increment), to_host(sum(squares)) / samples, run.name

    increment, variances, name = dispatch(backend, (), Work(2e-6 * samples * data.matrix.shape[1]), solve)
    return Posterior(increment, np.minimum(variances, prior.variances()), learnt, np.unique(data.owners[suspect]), name)


class _System:
    """S = G B Gᵀ + R as an operator on the rows of (count, p) arrays, on a back end."""

    def __init__(self, run: Backend, data: Data, prior: Covariance, noise: np.ndarray, whitener: Any) -> None:
        self._xp, self._prior = run.xp, prior.mapped(run.put)
        self._roots = Covariance(tuple(term.square_root() for term in prior.terms)).mapped(run.put).terms
        self._noise, self._shared = run.put(noise), run.put(data.shared_errors())
        upload = sparse_module(run.name != "cpu").csr_matrix
        self._observe, self._spread, self._whiten, self._unwhiten = (
            _on_rows(upload(matrix.tocsr())) for matrix in (data.matrix, data.matrix.T, whitener, whitener.T)
        )
        self._sizes = data.matrix.shape

    def increments(self, innovations: Any) -> Any:
        """B Gᵀ S⁻¹ d for each row d."""
        weights, residual = 0.0 * innovations, innovations
        direction, before = 0.0, None
        for _ in range(MAX_ITERATIONS):
            whitened = self._whiten(residual)
            size = (whitened * whitened).sum(axis=1, keepdims=True) + 1e-300
            if float(size.max()) <= TOLERANCE**2 * self._sizes[0]:
                return self._prior.apply(self._spread(weights))
            direction = self._unwhiten(whitened) + (0.0 if before is None else size / before) * direction
            product = self._observe(self._prior.apply(self._spread(direction)))
            product = product + self._noise * direction + direction @ self._shared @ self._shared.T
            step = size / ((direction * product).sum(axis=1, keepdims=True) + 1e-300)
            weights, residual, before = weights + step * direction, residual - step * product, size
        raise UnsolvableError(Status.NOT_CONVERGED, f"conjugate gradients did not converge in {MAX_ITERATIONS} steps")

    def squared_errors(self, seeds: range) -> Any:
        """Draw atmospheres and noise from the prior, solve for them, and sum the squared errors."""
        white = RandomSigns(self._xp, seeds).draw  # the solution is linear, so only their variance matters
        truth = sum(root.apply(white(self._sizes[1])) for root in self._roots)
        noise = self._noise**0.5 * white(self._sizes[0]) + white(self._shared.shape[1]) @ self._shared.T
        return ((truth - self.increments(self._observe(truth) + noise)) ** 2).sum(axis=0)


def _on_rows(matrix: Any) -> Callable[[Any], Any]:
    return lambda rows: (matrix @ rows.T).T


def _tiles(data: Data, rows: np.ndarray) -> list[np.ndarray]:
    """Halve the rows along their longer side until the parts are small. An instrument's rows stay together."""
    along = data.positions[rows, np.argmax(np.ptp(data.positions[rows], axis=0))]
    lower = along < np.median(along)
    if len(rows) <= TILE_ROWS or not lower.any():
        return [rows]
    return _tiles(data, rows[lower]) + _tiles(data, rows[~lower])


def _neighbourhood(
    data: Data, prior: Covariance, tile: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, Innovations]:
    """The nearest of the other rows followed by the tile's, and their dense covariance."""
    others, own = np.setdiff1d(others, tile), data.positions[tile]
    gaps = np.linalg.norm(
        data.positions[others] - np.clip(data.positions[others], own.min(axis=0), own.max(axis=0)), axis=1
    )
    rows = np.concatenate([others[np.argsort(gaps, kind="stable")[:HALO_ROWS]], tile])
    near = data[rows]
    part, unknowns = prior.around(near.matrix)
    return rows, Innovations.of(replace(near, matrix=near.matrix[:, unknowns]), part)


def _screen(data: Data, prior: Covariance, tiles: list[np.ndarray], learnt: Variances) -> tuple[np.ndarray, np.ndarray]:
    """Each row's penalty and whether it is suspect, as judged among its neighbours."""
    penalties, suspect = np.zeros(len(data)), np.zeros(len(data), bool)

    def screen(tile: np.ndarray) -> None:
        innovations = _neighbourhood(data, prior, tile, np.arange(len(data)))[1]
        innovations.screen(learnt)
        penalties[tile], suspect[tile] = innovations.penalties[-len(tile) :], innovations.suspect[-len(tile) :]

    parallel_map(screen, tiles)
    return penalties, suspect


def _preconditioner(
    data: Data, prior: Covariance, tiles: list[np.ndarray], learnt: Variances, penalties: np.ndarray
) -> Any:
    """W with Wᵀ W ≈ S⁻¹, each tile being conditioned on the nearest rows of earlier tiles."""

    def whitening_rows(index: int) -> Any:
        rows, innovations = _neighbourhood(data, prior, tiles[index], np.concatenate(tiles[: index + 1]))
        innovations.penalties, count = penalties[rows], len(tiles[index])
        block = solve_triangular(innovations.cholesky(learnt), np.eye(len(rows))[:, -count:], trans="T", lower=True).T
        arrays = block.ravel(), np.tile(rows, count), len(rows) * np.arange(count + 1)
        return scipy.sparse.csr_matrix(arrays, shape=(count, len(data))).sorted_indices()

    return scipy.sparse.vstack(parallel_map(whitening_rows, range(len(tiles))), "csr")
