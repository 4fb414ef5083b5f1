"""The update for one epoch of a large network, by preconditioned conjugate gradients.

Only small tiles of neighbouring stations are ever dense. They give the variances, the suspects and a sparse inverse
Cholesky factor of S (Vecchia 1988), which is the preconditioner. The uncertainty comes from random samples.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.signs import RandomSigns
from gnss_tomo_gpu.inversion.bayes.covariance import Covariance, Term, kronecker
from gnss_tomo_gpu.inversion.bayes.data import Data, Kind
from gnss_tomo_gpu.inversion.bayes.likelihood import Doubts, Expectation, Innovations, factors_of, noises_of
from gnss_tomo_gpu.inversion.bayes.patches import NO_ROW, Patches, Tier
from gnss_tomo_gpu.inversion.bayes.posterior import SINGULAR, Posterior, known_prior, noises_alone
from gnss_tomo_gpu.inversion.status import Status, UnsolvableError

TILE_ROWS = 160
HALO_ROWS = 240
LEARNING_TILES = 5
TOLERANCE = 1e-3  # of the whitened residual, against the data's own unit noise
SAMPLE_TOLERANCE = 0.03  # which adds a thousandth to a variance
MAX_ITERATIONS = 500
_SAMPLES_AT_ONCE = 16


class _Tile(NamedTuple):
    """What a tile's neighbourhood says of its rows."""

    doubts: Doubts
    whitener: Array  # (the tile's rows, ``given``)
    given: np.ndarray  # the nearby rows of earlier tiles, and then its own


def solve_iteratively(data: Data, prior: Covariance, expected: Expectation, robust: bool, samples: int) -> Posterior:
    """As `solve_directly`, but it raises UnsolvableError. A variance is the mean of ``samples`` squared errors."""
    run, xp = data.run, data.run.xp
    tiling = _Tiling(data)
    learnt = tiling.learn(prior, expected, robust)
    prior = prior.scaled(factors_of(learnt))
    doubts, whitener = tiling.survey(prior, learnt, robust)

    system = _System(data, prior, data.variances(noises_of(learnt)) + doubts.penalties, whitener)
    seeds = [range(first, min(first + _SAMPLES_AT_ONCE, samples)) for first in range(0, samples, _SAMPLES_AT_ONCE)]
    tasks = [
        *(partial(system.squared_errors, own) for own in seeds),
        partial(system.increments, data.values[:, :, None]),
    ]
    *squares, increments = run.map(lambda task: task(), tasks)
    variances = (xp.stack(squares).sum(axis=0) / samples).reshape(1, data.operator.shape[0], -1)
    return Posterior(
        increments[:, :, 0], xp.minimum(variances, prior.variances()).reshape(1, -1), learnt, doubts.suspect, {}
    )


class _Tiling:
    """An epoch's rows in tiles. An instrument's rows stay together."""

    def __init__(self, data: Data) -> None:
        self._data, self._positions = data, data.positions[0]
        self._rows = np.flatnonzero(data.kinds[0] != Kind.PADDING)
        self._tiles = self._halved(self._rows)
        self._tile_of = np.full(len(self._positions), NO_ROW)
        for number, rows in enumerate(self._tiles):
            self._tile_of[rows] = number

    def learn(self, prior: Covariance, expected: Expectation, robust: bool) -> Array:
        """The geometric mean of the variances that a few tiles teach."""
        run = self._data.run

        def teach(number: int) -> Array:
            rows = self._neighbourhood(number)
            near, part = self._cropped(rows[~self._data.doubted[rows]], prior)
            return Innovations.of(near, near.operator.signals(part.separately())).learn(expected, robust)[0]

        chosen = np.unique(np.linspace(0, len(self._tiles) - 1, LEARNING_TILES + 2)[1:-1].astype(int))
        return run.xp.exp(run.xp.log(run.xp.stack(run.map(teach, chosen.tolist()))).sum(axis=0) / len(chosen))

    def survey(self, prior: Covariance, learnt: Array, robust: bool) -> tuple[Doubts, Patches]:
        """Each row's doubts, as judged among its neighbours; and W, with Wᵀ W ≈ S⁻¹."""
        run, count = self._data.run, len(self._positions)
        found = run.map(lambda number: self._survey_tile(number, prior, learnt, robust), range(len(self._tiles)))
        doubts = Doubts(run.xp.zeros((1, count)), np.zeros((1, count), bool))
        height, width = (max(tile.whitener.shape[axis] for tile in found) for axis in (0, 1))
        values, given = run.xp.zeros((1, len(found), height, width)), np.full((1, len(found), width), count)
        slots = np.full((1, count), NO_ROW)
        for number, (rows, tile) in enumerate(zip(self._tiles, found, strict=True)):
            doubts.penalties[:, rows], doubts.suspect[:, rows] = tile.doubts
            values[0, number, : len(rows), : len(tile.given)] = tile.whitener
            given[0, number, : len(tile.given)] = tile.given
            slots[0, rows] = number * height + np.arange(len(rows))
        return doubts, Patches(run, (Tier(values, run.put(given, np.int64)),), slots, (1, 1, count))

    def _survey_tile(self, number: int, prior: Covariance, learnt: Array, robust: bool) -> _Tile:
        rows = self._neighbourhood(number)
        first, last = np.searchsorted(self._tile_of[rows], [number, number + 1]).tolist()
        innovations, variances = known_prior(*self._cropped(rows, prior)), noises_alone(self._data, learnt)
        doubts = innovations.screen(variances) if robust else innovations.no_doubts()
        whiteners, sound = self._data.run.whiten(innovations.penalised(doubts).covariance(variances)[:, :last, :last])
        if not bool(sound[0]):
            raise UnsolvableError(SINGULAR.status, SINGULAR.reason)
        own = Doubts(doubts.penalties[:, first:last], doubts.suspect[:, first:last])
        return _Tile(own, whiteners[0, first:].copy(), rows[:last])

    def _neighbourhood(self, number: int) -> np.ndarray:
        """A tile's rows and the nearest of the others, in order of their tiles."""
        own, others = self._tiles[number], self._rows[self._tile_of[self._rows] != number]
        places, box = self._positions[others], self._positions[own]
        gaps = np.linalg.norm(places - np.clip(places, box.min(axis=0), box.max(axis=0)), axis=1)
        rows = np.sort(np.concatenate([own, others[gaps.argsort(kind="stable")[:HALO_ROWS]]]))
        return rows[self._tile_of[rows].argsort(kind="stable")]

    def _cropped(self, rows: np.ndarray, prior: Covariance) -> tuple[Data, Covariance]:
        near = self._data.of_rows(rows)
        operator, north, east = near.operator.cropped()
        return replace(near, operator=operator), prior.part(north, east)

    def _halved(self, rows: np.ndarray) -> list[np.ndarray]:
        """Along their longer side, until the parts are small."""
        along = self._positions[rows, np.argmax(np.ptp(self._positions[rows], axis=0))]
        lower = along < np.median(along)
        if len(rows) <= TILE_ROWS or not lower.any():
            return [rows]
        return self._halved(rows[lower]) + self._halved(rows[~lower])


class _System:
    """S = G B Gᵀ + R as an operator on the columns of (1, rows, count)."""

    def __init__(self, data: Data, prior: Covariance, noise: Array, whitener: Patches) -> None:
        self._run, self._operator = data.run, data.operator
        self._prior, self._whitener = prior, whitener
        self._noise, self._shared = noise[:, :, None], data.shared_errors()
        self._real_rows = np.flatnonzero(data.kinds[0] != Kind.PADDING)

    def increments(self, innovations: Array, tolerance: float = TOLERANCE) -> Array:
        """B Gᵀ S⁻¹ d for each column d."""
        return self._prior.apply(self._operator.spread(self._solve(innovations, tolerance)))

    def squared_errors(self, seeds: range) -> Array:
        """Draw atmospheres and noise from the prior, solve for them, and sum the squared errors."""
        signs = RandomSigns(self._run.xp, seeds)  # the solution is linear, so only their variance matters

        def white(size: int) -> Array:
            return self._run.put(signs.draw(size).T)[None]

        truth = self._coloured(self._prior.terms[0], signs)
        for term in self._prior.terms[1:]:
            truth += self._coloured(term, signs)
        own_signs = self._run.xp.zeros((1, self._noise.shape[1], len(seeds)))
        own_signs[:, self._real_rows] = white(len(self._real_rows))  # so that a batch's padding shifts no draw
        noise = self._noise**0.5 * own_signs + self._shared @ white(self._shared.shape[2])
        return ((truth - self.increments(self._operator.apply(truth) + noise, SAMPLE_TOLERANCE)) ** 2).sum(axis=2)

    def _coloured(self, term: Term, signs: RandomSigns) -> Array:
        """Fields with one term's covariance."""
        values, vectors = np.linalg.eigh(to_host(term.vertical))
        vertical = self._run.put(vectors * np.sqrt(np.maximum(values, 0))[:, None])
        modes = vertical.shape[1], term.north.root.shape[1], term.east.root.shape[1]
        white = self._run.put(signs.draw(int(np.prod(modes))).T).reshape(1, *modes, -1)
        return kronecker(vertical, term.north.root, term.east.root, white)

    def _solve(self, innovations: Array, tolerance: float) -> Array:
        """S⁻¹ d for each column d."""
        weights, residual = 0.0 * innovations, innovations
        direction, before = 0.0 * innovations, None
        for _ in range(MAX_ITERATIONS):
            whitened = self._whitener.apply(residual)
            size = _dot(whitened, whitened)
            if float(size.max()) <= tolerance**2 * innovations.shape[1]:
                return weights
            direction = self._whitener.spread(whitened) + (0.0 if before is None else size / before) * direction
            product = self._operator.apply(self._prior.apply(self._operator.spread(direction)))
            product += self._noise * direction + self._shared @ (self._shared.swapaxes(1, 2) @ direction)
            step = size / _dot(direction, product)
            weights, residual, before = weights + step * direction, residual - step * product, size
        raise UnsolvableError(Status.NOT_CONVERGED, f"conjugate gradients did not converge in {MAX_ITERATIONS} steps")


def _dot(left: Array, right: Array) -> Array:
    """Of each column. It is never quite zero, so that it can divide."""
    return (left * right).sum(axis=1, keepdims=True) + 1e-300
