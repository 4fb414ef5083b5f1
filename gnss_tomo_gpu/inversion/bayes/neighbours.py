"""The zenith delays of neighbouring times, as more rows of one epoch's data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.backend import Backend
from gnss_tomo_gpu.compute.node_mesh import GridMesh
from gnss_tomo_gpu.inversion.bayes.covariance import Covariance, Term, gaussian
from gnss_tomo_gpu.inversion.bayes.data import NOISES, Data, DataOf, Kind, Operator
from gnss_tomo_gpu.inversion.bayes.drift import STATION_OFFSET_MM, carried_back, persistence
from gnss_tomo_gpu.inversion.bayes.separable import Separable
from gnss_tomo_gpu.inversion.looks import Looks
from gnss_tomo_gpu.inversion.stacks import pieces


class _Reach(NamedTuple):
    """How one term of the prior ties the neighbours' rows to the nodes, as three factors."""

    upward: Array  # (rows, planes)
    northward: Array  # (rows, rows of the grid)
    eastward: Array  # (rows, columns)

    def dense(self, rows: slice) -> Array:
        """(rows, unknowns)."""
        horizontal = self.northward[rows, None, :, None] * self.eastward[rows, None, None]
        return (self.upward[rows, :, None, None] * horizontal).reshape(len(horizontal), -1)


@dataclass(frozen=True, eq=False)
class WithNeighbours:
    """The `Covariances` of one epoch. The neighbours' rows come first.

    They see the air of another time, so they are no function of the unknowns, and have only covariances with them.
    """

    own: Operator
    axes: tuple[np.ndarray, ...]  # of the mesh
    profiles: Array  # (rows, planes)
    places: np.ndarray  # (rows, 2): where the air of each row is at the epoch, which may be off the mesh
    seconds: np.ndarray

    @property
    def run(self) -> Backend:
        return self.own.run

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.own.shape

    def signals(self, priors: Sequence[Covariance]) -> Array:
        run, count, of_own = self.run, len(self.seconds), self.own.signals(priors)
        size = count + of_own.shape[2]
        signals = run.xp.zeros((1, len(priors), size, size))
        signals[:, :, count:, count:] = of_own
        squares = run.put(((self.places[:, None] - self.places) ** 2).sum(axis=2))
        times, of_rows = np.unique(self.seconds, return_inverse=True)
        for number, prior in enumerate(priors):
            for term in prior.terms:
                fading = run.put(persistence(np.subtract.outer(times, times), term.length_m))[of_rows][:, of_rows]
                vertical = self.profiles @ term.vertical[0] @ self.profiles.T
                signals[0, number, :count, :count] += vertical * fading * gaussian(squares, term.length_m)
                signals[0, number, count:, :count] += self._with_own_rows(self._reach(term))
        signals[:, :, :count, count:] = signals[:, :, count:, :count].swapaxes(2, 3)
        return signals

    def increments(self, prior: Covariance, weights: Array) -> Array:
        count, total = len(self.seconds), self.own.increments(prior, weights[:, len(self.seconds) :])
        for term in prior.terms:
            upward, northward, eastward = self._reach(term)
            lines = ((weights[0, :count] * upward)[:, :, None] * northward[:, None]).reshape(count, -1)
            total += (lines.T @ eastward).reshape(1, -1, 1)
        return total

    def cross_covariance(self, prior: Covariance) -> Array:
        xp, of_own = self.run.xp, self.own.cross_covariance(prior)
        reaches = [self._reach(term, of_own.dtype) for term in prior.terms]
        upward = xp.stack([reach.upward for reach in reaches], axis=2)
        horizontal = xp.stack([reach.northward[:, :, None] * reach.eastward[:, None] for reach in reaches], axis=1)
        of_neighbours = upward @ horizontal.reshape(*horizontal.shape[:2], -1)
        return xp.concatenate([of_neighbours.reshape(1, len(upward), -1), of_own], axis=1)

    def of_epochs(self, epochs: slice) -> "WithNeighbours":
        return self

    def of_rows(self, rows: np.ndarray) -> "WithNeighbours":
        """The rows must rise."""
        count = len(self.seconds)
        kept, own = rows[rows < count], self.own.of_rows(rows[rows >= count] - count)
        return replace(
            self, own=own, profiles=self.profiles[kept], places=self.places[kept], seconds=self.seconds[kept]
        )

    def _reach(self, term: Term, dtype: DTypeLike = np.float64) -> _Reach:
        run, fading = self.run, persistence(self.seconds, term.length_m)[:, None]
        eastward, northward = (
            run.put(gaussian(np.subtract.outer(places, axis) ** 2, term.length_m), dtype)
            for places, axis in zip(self.places.T, self.axes, strict=True)
        )
        return _Reach(run.put((self.profiles * run.put(fading)) @ term.vertical[0], dtype), northward, eastward)

    def _with_own_rows(self, reach: _Reach) -> Array:
        """(own rows, neighbours)."""
        own = self.own
        if isinstance(own, Separable):
            north, east = own.footprints.north[own.places[0]], own.footprints.east[own.places[0]]
            return (own.profiles[0] @ reach.upward.T) * (north @ reach.northward.T) * (east @ reach.eastward.T)
        blocks = pieces(self.run, len(self.seconds), 16 * math.prod(self.shape))
        return self.run.xp.concatenate(
            [own.apply(self.run.put(reach.dense(rows).T)[None])[0] for rows in blocks], axis=1
        )


def with_neighbours(
    data: Data, names: np.ndarray, looks: Looks, profiles: Array, wind_m_s: np.ndarray, mesh: GridMesh
) -> DataOf[WithNeighbours]:
    """One epoch's innovations, after those of the looks. ``names`` are of its stations.

    A station's rows are one instrument, and share an offset.
    """
    run, xp, count = data.run, data.run.xp, len(looks.seconds)
    places = carried_back(looks.positions, looks.seconds, wind_m_s)
    of_zenith = run.put(np.tile(np.eye(len(NOISES))[0], (1, count, 1)))
    numbers = {name: number for number, name in enumerate(names)}
    for name in sorted(set(looks.names) - set(names)):
        numbers[name] = max(data.owners.max(), *numbers.values()) + 1
    owners = np.concatenate([[[numbers[name] for name in looks.names]], data.owners], axis=1)
    kinds = np.concatenate([np.full((1, count), Kind.ZENITH), data.kinds], axis=1)
    is_of_station = (owners[..., None] == sorted(numbers.values())) & (kinds == Kind.ZENITH)[..., None]
    return DataOf(
        WithNeighbours(data.operator, mesh.axes, profiles, places, looks.seconds),
        values=xp.concatenate([run.put(looks.innovations_mm[None]), data.values], axis=1),
        noise_shares=xp.concatenate([of_zenith, data.noise_shares], axis=1),
        own_variances=xp.concatenate([xp.zeros((1, count)), data.own_variances], axis=1),
        kinds=kinds,
        owners=owners,
        positions=np.concatenate([looks.positions[None], data.positions], axis=1),
        doubted=np.concatenate([np.zeros(count, bool), data.doubted]),
        lasting_errors=STATION_OFFSET_MM * is_of_station,
        elevation_errors=data.elevation_errors_among(count, kinds.shape[1]),
    )
