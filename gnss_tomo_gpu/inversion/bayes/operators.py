"""The observation operator G with the prior B, in the products that optimal estimation needs of them."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.kriging import paths, variances
from gnss_tomo_gpu.compute.kriging.covariance import BOOST, POINT_COLUMNS, Prior
from gnss_tomo_gpu.compute.kriging.systems import NO_SIGNALS, NOISE_COUNT, Problem, Rows, Systems, Trials
from gnss_tomo_gpu.compute.runtime.backend import Backend
from gnss_tomo_gpu.compute.solvers.stacking import firsts
from gnss_tomo_gpu.compute.sparse import Csr, csr_matrix
from gnss_tomo_gpu.inversion.bayes.background_errors import BackgroundErrors
from gnss_tomo_gpu.inversion.bayes.observations import Observations
from gnss_tomo_gpu.inversion.bayes.products import PriorProducts, Product
from gnss_tomo_gpu.inversion.bayes.tiles import RowSets, tiles_of
from gnss_tomo_gpu.inversion.stacks import ranges

Linear = Callable[[np.ndarray], np.ndarray]
"""A matrix, as its product with (rows,) on the host."""


class Traced(NamedTuple):
    """Rows that weight the nodes of the mesh. The arrays of entries are on the back end."""

    weights: Array
    nodes: Array  # among those of a plane of each epoch in turn
    planes: Array  # rising within a row
    lengths: np.ndarray  # of the rows
    bundles: np.ndarray  # for each row, the first of those that have the same nodes and planes


class PointOperator:
    """Each row is a profile at one point. Variances are (epochs, terms + noises), and weights (rows,), on the host."""

    def __init__(self, run: Backend, observations: Observations, errors: BackgroundErrors, nodes: np.ndarray) -> None:
        self.run, self.observations, self.errors, self.nodes = run, observations, errors, nodes
        self.table, self.tiles = observations.table(), tiles_of(observations, nodes)
        self.table[:, BOOST] = errors.boosts_at(observations.positions[:, :2], observations.epochs)
        self._rows, self._prior = observations.for_kernels(run, self.table), errors.for_kernels(run)

    def to_learn_from(self, sets: RowSets) -> Problem:
        """With the usual variances, but its trials may take any others."""
        return problem_of(self.run, self._rows, self._prior, sets, self.errors.expected.usual)

    def with_variances(self, variances: np.ndarray) -> Problem:
        """The systems of all the tiles."""
        return problem_of(self.run, self._rows, self._prior, self.tiles.systems, variances)

    def signal(self, variances: np.ndarray) -> Linear:
        """The product with G B Gᵀ."""
        product, places = self._products.towards(variances, self._products.sources), self._order.argsort()
        return lambda weights: to_host(product(self._loads, self.run.put(weights[self._order]), self._loads))[places, 0]

    def increments(self, variances: np.ndarray, weights: np.ndarray, points: np.ndarray) -> Array:
        """B Gᵀ w above (n, 2) map points: (epochs, planes, n), on the back end."""
        targets = self._products.at_the_epochs(self.errors.points_at(points))
        of_vapour = self._prior._replace(terms=self._prior.terms[:-1])  # the hydrostatic term is no part of the field
        fields = self._fields(self._products.towards(variances, targets)._replace(prior=of_vapour), weights)
        return fields.reshape(len(variances), len(points), -1)[:, :, : self._prior.level_count - 1].swapaxes(1, 2)

    def explained_variances(self, learnt: np.ndarray, whiteners: variances.Whiteners, water: np.ndarray) -> Array:
        """The diagonal of B Gᵀ S⁻¹ G B at the nodes, each by its own tile's system: (epochs, 2 × planes, nodes).

        After the planes come the columns above them, with the weights ``water`` (epochs, planes, planes).
        """
        run, tiles, count = self.run, self.tiles, 2 * water.shape[1]
        column_weights = np.dstack([water.diagonal(axis1=1, axis2=2), water[:, 0]])
        points = np.zeros((len(tiles.chunk_tiles), POINT_COLUMNS, variances.CHUNK))
        chunks, places = np.divmod(tiles.node_slots, variances.CHUNK)
        points[chunks, :, places] = self.errors.points_at(self.nodes)
        targets = variances.Targets(
            run.put(points), run.put(tiles.chunk_tiles, np.int64), run.put(column_weights, np.float32)
        )
        explained = self._explained(PointOperator.with_variances(self, learnt), whiteners, targets)
        slots = (chunks[:, None] * count + np.arange(count)[:, None]) * variances.CHUNK + places[:, None]
        return explained.take(run.put(slots, np.int64))

    def _explained(self, problem: Problem, whiteners: variances.Whiteners, targets: variances.Targets) -> Array:
        return variances.explained_variances(self.run, problem, whiteners, targets)

    def _fields(self, product: Product, weights: np.ndarray) -> Array:
        return product(self._loads, self.run.put(weights[self._order]))

    @cached_property
    def _order(self) -> np.ndarray:
        """Of the rows on the lattices: tile by tile, so that they stay in the cache."""
        return self.tiles.systems.members[self.tiles.is_own]

    @cached_property
    def _loads(self) -> Array:
        return self._rows.profiles.take(self.run.put(self._order, np.int64), axis=0)

    @cached_property
    def _products(self) -> PriorProducts:
        points, epochs = self.table[self._order, :POINT_COLUMNS], self.observations.epochs[self._order]
        return PriorProducts(self.run, self._prior, self.errors.lengths_m, points, epochs)


class PathOperator(PointOperator):
    """The first rows are ``traced``. The points are each epoch's nodes, and then those of the other rows."""

    def __init__(
        self, run: Backend, observations: Observations, errors: BackgroundErrors, nodes: np.ndarray, traced: Traced
    ) -> None:
        super().__init__(run, observations, errors, nodes)
        prior = self._prior
        xp, first, (epochs, _, levels, _) = run.xp, len(traced.lengths), prior.verticals.shape
        of_nodes = errors.points_at(nodes).reshape(-1, POINT_COLUMNS)
        point_epochs = np.concatenate([np.repeat(np.arange(epochs), len(nodes)), observations.epochs[first:]])
        order = point_epochs.argsort(kind="stable")
        self._points, places = np.concatenate([of_nodes, self.table[first:, :POINT_COLUMNS]])[order], order.argsort()
        self._epochs = point_epochs[order]

        traced_columns = run.put(places * levels, np.int32).take(traced.nodes) + traced.planes
        own_columns = places[len(of_nodes) :, None] * levels + np.arange(prior.level_count)
        lengths = np.append(traced.lengths, np.full(len(own_columns), prior.level_count))
        values = xp.concatenate([traced.weights, self._rows.profiles[first:, : prior.level_count].ravel()])
        columns = xp.concatenate([traced_columns, run.put(own_columns.ravel(), np.int32)])
        starts = run.put(firsts(lengths), np.int64)
        self._paths = paths.Paths(values, columns, starts, run.put(self._points), int(lengths.max()))
        self._matrix = csr_matrix(Csr(values, columns, starts, (len(lengths), len(self._points) * levels)))

        leading, self._bundles = np.unique(
            np.append(traced.bundles, np.arange(first, len(lengths))), return_inverse=True
        )
        entries = run.put(ranges(firsts(lengths)[leading], lengths[leading]), np.int64)
        weighted = np.ones(len(entries), bool), to_host(columns.take(entries)) // levels, firsts(lengths[leading])
        self._points_of_bundles = scipy.sparse.csr_matrix(weighted, (len(leading), len(self._points)))

    def to_learn_from(self, sets: RowSets) -> Problem:
        unit = problem_of(self.run, self._rows, self._prior, sets, np.ones(self.errors.expected.usual.shape))
        problem, signals = super().to_learn_from(sets), self._signals(unit, self._footprints(sets), by_term=True)
        return problem._replace(systems=problem.systems._replace(signals=signals))

    def with_variances(self, variances: np.ndarray) -> Problem:
        signals = self._signals(super().with_variances(variances), self._all_footprints, by_term=False)
        problem = super().with_variances(np.column_stack([np.ones(len(variances)), variances[:, -NOISE_COUNT:]]))
        return problem._replace(systems=problem.systems._replace(signals=signals))

    def signal(self, variances: np.ndarray) -> Linear:
        product = self._products.towards(variances, self._products.sources)
        return lambda weights: to_host(self._matrix @ self._fields(product, weights).ravel())

    def _signals(self, problem: Problem, footprints: paths.Footprints, by_term: bool) -> Array:
        if not self.observations.takes_slope.any():  # then no row sees the hydrostatic term
            problem = problem._replace(prior=self._prior._replace(first_terms=self._prior.first_terms[:-1]))
        return paths.signals(self.run, problem, self._paths, footprints, by_term)

    def _explained(self, problem: Problem, whiteners: variances.Whiteners, targets: variances.Targets) -> Array:
        return paths.explained_variances(self.run, problem, self._paths, self._all_footprints, whiteners, targets)

    def _fields(self, product: Product, weights: np.ndarray) -> Array:
        loads = (self._matrix.T @ self.run.put(weights)).reshape(len(self._points), -1)
        return product(loads, self.run.xp.ones(len(loads)))

    @cached_property
    def _products(self) -> PriorProducts:
        return PriorProducts(self.run, self._prior, self.errors.lengths_m, self._points, self._epochs)

    @cached_property
    def _all_footprints(self) -> paths.Footprints:
        return self._footprints(self.tiles.systems)

    def _footprints(self, sets: RowSets) -> paths.Footprints:
        pairs = sets.is_real.nonzero()[0], self._bundles[sets.members[sets.is_real]]
        shape = len(sets.counts), self._points_of_bundles.shape[0]
        bundles_of_sets = scipy.sparse.csr_matrix((np.ones(len(pairs[0]), bool), pairs), shape)
        found = (bundles_of_sets @ self._points_of_bundles).sorted_indices()
        spans = found.indices[found.indptr[1:] - 1] - found.indices[found.indptr[:-1]]
        points, starts = self.run.put(found.indices, np.int64), self.run.put(found.indptr, np.int64)
        return paths.Footprints(points, starts, int(np.diff(found.indptr).max()), int(spans.max()) + 1)


def problem_of(run: Backend, rows: Rows, prior: Prior, sets: RowSets, variances: np.ndarray) -> Problem:
    """A trial for each set, with its epoch's variances."""
    members, counts, epochs = (run.put(array, np.int64) for array in sets)
    systems = Systems(members, counts, epochs, run.xp.zeros(members.shape), run.put(NO_SIGNALS))
    return Problem(rows, prior, systems, trials_of(run, np.arange(len(sets.counts)), variances[sets.epochs]))


def trials_of(run: Backend, systems: np.ndarray, variances: np.ndarray, winds_m_s: np.ndarray | None = None) -> Trials:
    """With no wind, unless one is given for each."""
    winds = run.xp.zeros((len(systems), 2)) if winds_m_s is None else run.put(winds_m_s)
    return Trials(run.put(systems, np.int64), run.put(variances), winds)
