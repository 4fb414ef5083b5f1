"""The rows of the stations whose slants hold more than three numbers.

Such a station's rays are traced, and combined into orthonormal sums: the three numbers, on which the errors that its
rays share fall, and then every pattern of the remainder that the field could lift above the noise.
"""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.design import mesh_stack
from gnss_tomo_gpu.compute.node_mesh import GridMesh
from gnss_tomo_gpu.compute.sparse import Csr, csr_matrix, used_columns
from gnss_tomo_gpu.compute.stacking import firsts, repeated, with_offsets
from gnss_tomo_gpu.inversion.batch import Batch
from gnss_tomo_gpu.inversion.bayes import elevation_errors
from gnss_tomo_gpu.inversion.bayes.covariance import Correlation, Covariance
from gnss_tomo_gpu.inversion.bayes.data import NOBODY, Data, DataOf, Kind
from gnss_tomo_gpu.inversion.bayes.detail import FineBackground
from gnss_tomo_gpu.inversion.bayes.patches import NO_ROW, Patches, Tier
from gnss_tomo_gpu.inversion.bayes.station_fit import StationFit
from gnss_tomo_gpu.inversion.rays import PPM
from gnss_tomo_gpu.inversion.stacks import pieces, ranges, true_first
from gnss_tomo_gpu.physics.convergence import CONVERGED_M
from gnss_tomo_gpu.physics.time import SECOND

FAINTEST_SIGNAL = 0.015  # a pattern is kept if its prior variance is above this share of the noise's
_FITTED = 3
_LEADING = 1 + elevation_errors.SHAPE_COUNT  # the columns before a row's entries: its datum, and those shapes
_USUAL_WIDTH = 300  # unknowns that one station touches
# Shares of a diagonal, which give a singular matrix a Cholesky factor.
_JITTER, _SINGLE_JITTER = 1e-9, 1e-4


class _Combined(NamedTuple):
    """The rows of some visits, padded to one shape."""

    values: Array  # (visits, rows, _LEADING + width)
    unknowns: Array  # (visits, width)
    counts: np.ndarray  # of rows
    products: Array  # (visits, _LEADING, _LEADING): of the leading columns of the rays' remainders


class TrueSlants:
    """Of some epochs of a batch, each of which has such a station.

    With a wind, each ray is moved to where the air that it crossed is at the epoch.
    """

    def __init__(self, batch: Batch, fit: StationFit, mesh: GridMesh, epochs: np.ndarray, wind_m_s: np.ndarray) -> None:
        self._batch, self._fit, self._mesh = batch, fit, mesh
        run, rays = batch.run, batch.rays
        self._present = fit.true_slants[epochs]
        self._epochs, self._stations = self._present.nonzero()
        self._visits = np.flatnonzero(fit.true_slants[rays.visited] & np.isin(rays.visited[0], epochs))
        self._lengths = rays.visits.lengths[self._visits]
        self._first_rays = firsts(self._lengths)
        self.ray_numbers = ranges(rays.visits.starts[self._visits], self._lengths)
        """Among the rays of the batch."""

        self._epoch_numbers, self._rays = epochs, rays.for_kernels(self.ray_numbers)
        if wind_m_s.any():
            seconds = (rays.times[self.ray_numbers] - batch.times[self._rays.epochs]) / SECOND
            carried_m = run.put(seconds[:, None] * np.append(wind_m_s, 0.0))
            self._rays = self._rays._replace(origins=self._rays.origins - carried_m)
        self._design, self._first_entries = self._traced(mesh)
        self._detail_m = run.xp.zeros(len(self.ray_numbers))

    def allow_for(self, fine: FineBackground, background: Array) -> None:
        """Set aside the delays of a model's detail: what the ``background`` (epochs, unknowns) does not hold of it."""
        design, _ = self._traced(fine.mesh)
        in_full_m = csr_matrix(design) @ fine.values[self._epoch_numbers].ravel() / PPM
        self._detail_m = in_full_m - self.modelled_m(background)

    def modelled_m(self, fields: Array) -> Array:
        """The delay of each ray, in fields (epochs, unknowns)."""
        return csr_matrix(self._design) @ fields.ravel() / PPM + self._detail_m

    def _traced(self, mesh: GridMesh) -> tuple[Csr, np.ndarray]:
        """The design matrix of all the epochs, and where each visit's entries start."""
        batch = self._batch
        rays, stack = self._rays, mesh_stack([mesh] * len(batch), batch.scale_heights_m)
        values, columns, row_starts = batch.run.assemble_bilinear(rays, stack, mesh.axes, 5, np.dtype(np.float64))
        first_entries = to_host(row_starts[self._first_rays])
        columns = with_offsets(columns, first_entries, self._epochs * mesh.size)
        shape = len(self.ray_numbers), len(self._epoch_numbers) * mesh.size
        return Csr(values, columns, row_starts, shape), first_entries

    def crossed(self) -> Array:
        """A mask (epochs, unknowns) of those that a ray touches."""
        return used_columns(self._design).reshape(-1, self._mesh.size)

    def data(self, prior: Covariance, ray_noise_mm2: float) -> Data:
        """For the prior of these epochs."""
        run, xp = self._batch.run, self._batch.run.xp
        normals = self._fit.normals[self._visits][:, :, :_FITTED]
        roots = xp.linalg.cholesky(normals + _JITTER * normals[:, :1, :1] * xp.eye(_FITTED))
        unmixing, norms = xp.linalg.inv(roots), roots.diagonal(axis1=1, axis2=2)

        def combine(part: slice) -> _Combined:
            return self._combine(part, unmixing[part], norms[part], prior, FAINTEST_SIGNAL * ray_noise_mm2)

        bytes_each = 8 * _USUAL_WIDTH * int(self._lengths.max()) + self._mesh.size
        parts = pieces(run, len(self._visits), bytes_each)
        return self._as_data(self._stacked(parts, run.map(combine, parts)), norms)

    def _combine(self, part: slice, unmixing: Array, norms: Array, prior: Covariance, faintest: float) -> _Combined:
        run, xp, fit = self._batch.run, self._batch.run.xp, self._fit
        real = np.arange(self._lengths[part].max()) < self._lengths[part, None]
        places = (self._first_rays[part, None] + np.arange(real.shape[1])) * real
        numbers = self.ray_numbers[places]
        weights = fit.root_weights[numbers] * run.put(real)
        rows, unknowns = self._dense(part)
        rows[:, :, 0] = PPM * (self._batch.rays.delays_m[numbers] - self._detail_m[places])
        rows *= (weights / self._batch.rays.mapping[numbers] / 1000)[:, :, None]
        shapes = elevation_errors.elevation_shapes(self._batch.rays.elevation_deg[numbers])
        rows[:, :, 1:_LEADING] = shapes * weights[:, :, None]

        bases = unmixing @ (fit.shapes[:, numbers] * weights).swapaxes(0, 1)  # orthonormal, (visits, 3, rays)
        fitted = bases @ rows
        rows -= bases.swapaxes(1, 2) @ fitted
        covariance = self._covariance_between(unknowns, prior[self._epochs[part]])
        patterns, counts = self._patterns(rows[:, :, _LEADING:], covariance, faintest)
        leaning = (patterns * xp.cos(xp.arange(patterns.shape[2]))).sum(axis=2, keepdims=True)
        patterns = xp.where(leaning < 0, -patterns, patterns)  # libraries differ in signs, which random samples show
        values = xp.concatenate([fitted / norms[:, :, None], patterns @ rows], axis=1)
        leading = run.put(rows[:, :, :_LEADING])
        return _Combined(values, unknowns, _FITTED + counts, leading.swapaxes(1, 2) @ leading)

    def _dense(self, part: slice) -> tuple[Array, Array]:
        """Some visits' rays on the unknowns that each touches, after the spare columns; and those unknowns."""
        xp, size, count = self._batch.run.xp, self._mesh.size, part.stop - part.start
        entries = slice(self._first_entries[part.start], self._first_entries[part.stop])
        entry_count, lengths = int(entries.stop - entries.start), self._lengths[part]
        shifts = (np.arange(count) - self._epochs[part]) * size
        keys = with_offsets(
            self._design.columns[entries], self._first_entries[part.start : part.stop + 1] - entries.start, shifts
        )

        is_touched = xp.zeros(count * size, bool)
        is_touched[keys] = True
        touched = xp.flatnonzero(is_touched)
        starts = xp.searchsorted(touched, xp.arange(count + 1) * size, "left")
        width = int((starts[1:] - starts[:-1]).max())
        ranks = xp.arange(len(touched)) - starts[touched // size]
        unknowns = xp.full((count, width), size, np.int64)
        unknowns[touched // size, ranks] = touched % size
        columns = xp.empty(count * size, np.int64)
        columns[touched] = _LEADING + ranks

        lines = xp.asarray(ranges(np.arange(count) * lengths.max(), lengths) * (_LEADING + width))
        row_starts = self._design.row_starts[self._first_rays[part.start] : self._first_rays[part.stop] + 1]
        dense = xp.zeros(count * int(lengths.max()) * (_LEADING + width))
        dense[repeated(lines, row_starts, entry_count) + columns[keys]] = self._design.values[entries]
        return dense.reshape(count, -1, _LEADING + width), unknowns

    def _covariance_between(self, unknowns: Array, prior: Covariance) -> Array:
        """(visits, width, width), float32. It only chooses patterns, so one profile and one mix of scales will do."""
        xp, (east, north) = self._batch.run.xp, self._mesh.axes
        unknowns = xp.where(unknowns < self._mesh.size, unknowns, unknowns[:, :1])
        verticals = xp.stack([term.vertical for term in prior.terms], axis=1)
        sizes = verticals.diagonal(axis1=2, axis2=3).sum(axis=2)
        shares = (sizes / sizes.sum(axis=1, keepdims=True))[:, :, None]
        y, northward = self._in_box(unknowns // len(east) % len(north), [term.north for term in prior.terms])
        x, eastward = self._in_box(unknowns % len(east), [term.east for term in prior.terms])
        (visits, terms, rows, _), columns = northward.shape, eastward.shape[2]

        northward = (shares * northward.reshape(visits, terms, -1)).swapaxes(1, 2)
        pairs = (northward @ eastward.reshape(visits, terms, -1)).astype(np.float32)
        first = xp.arange(visits)[:, None] * (rows * columns) ** 2 + (y * rows * columns + x) * columns
        horizontal = pairs.take(first[:, :, None] + (y * columns**2 + x)[:, None])
        planes = unknowns // (len(east) * len(north))
        on_plane = (planes[:, :, None] == xp.arange(len(self._mesh.heights))).astype(np.float32)
        horizontal *= on_plane @ verticals.sum(axis=1).astype(np.float32) @ on_plane.swapaxes(1, 2)
        return horizontal

    def _in_box(self, nodes: Array, correlations: list[Correlation]) -> tuple[Array, Array]:
        """Nodes (visits, width) counted from each visit's first, and the correlations (visits, terms, n, n) there."""
        xp, first = self._batch.run.xp, nodes.min(axis=1, keepdims=True)
        matrices = xp.stack([correlation.matrix for correlation in correlations])
        box = xp.minimum(first + xp.arange(int((nodes - first).max()) + 1), matrices.shape[1] - 1)
        return nodes - first, matrices[:, box[:, :, None], box[:, None]].swapaxes(0, 1)

    def _patterns(self, rays: Array, covariance: Array, faintest: float) -> tuple[Array, np.ndarray]:
        """Orthonormal combinations (visits, most, rays) that carry signal, and how many each visit has."""
        run, xp, (_, count, width) = self._batch.run, self._batch.run.xp, rays.shape
        single = rays.astype(np.float32)
        if count <= width:
            vectors, counts = run.eigenvectors(single @ covariance @ single.swapaxes(1, 2), faintest)
            return vectors.astype(np.float64), counts
        # With more rays than unknowns, it is quicker to work among the unknowns.
        jitter = _SINGLE_JITTER * covariance * xp.eye(width)
        factor = single @ xp.linalg.cholesky(covariance + jitter).astype(np.float32)
        vectors, counts = run.eigenvectors(factor.swapaxes(1, 2) @ factor, faintest)
        patterns = (vectors @ factor.swapaxes(1, 2)).astype(np.float64)
        return patterns / xp.sqrt((patterns * patterns).sum(axis=2, keepdims=True) + 1e-300), counts

    def _stacked(self, parts: list[slice], combined: list[_Combined]) -> _Combined:
        """With the visits in their places, as (epochs, stations, ...)."""
        xp, (_, real) = self._batch.run.xp, true_first(self._present)
        height, width = (max(piece.values.shape[axis] for piece in combined) for axis in (1, 2))
        values = xp.zeros((*real.shape, height, width))
        unknowns = xp.full((*real.shape, width - _LEADING), self._mesh.size, np.int64)
        products = xp.zeros((*real.shape, _LEADING, _LEADING))
        counts, (epochs, places) = np.zeros(real.shape, np.int64), real.nonzero()
        for part, piece in zip(parts, combined, strict=True):
            _, own_height, own_width = piece.values.shape
            values[epochs[part], places[part], :own_height, :own_width] = piece.values
            unknowns[epochs[part], places[part], : own_width - _LEADING] = piece.unknowns
            counts[epochs[part], places[part]] = piece.counts
            products[epochs[part], places[part]] = piece.products
        return _Combined(values, unknowns, counts, products)

    def _as_data(self, stacked: _Combined, norms: Array) -> Data:
        run, xp, (count, _, height, _) = self._batch.run, self._batch.run.xp, stacked.values.shape
        slots, real = true_first((np.arange(height) < stacked.counts[:, :, None]).reshape(count, -1))
        epochs, (places, rows), mask = np.arange(count)[:, None], np.divmod(slots, height), run.put(real)
        visits = firsts(self._present.sum(axis=1))[:-1, None] + places
        kinds = np.where(real, np.minimum(rows, Kind.SKY_PATTERN), Kind.PADDING)

        doubt = self._fit.doubt()[self._visits[visits]]
        # A ray's formal error is mostly its own noise. Beyond a converged one's, it is that of the zenith delay.
        shared_mm2 = xp.maximum(self._fit.formal_variances()[self._visits[visits]] - (1000 * CONVERGED_M) ** 2, 0.0)
        is_gradient = (kinds == Kind.NORTH_GRADIENT) | (kinds == Kind.EAST_GRADIENT)
        of_rays = xp.where(xp.asarray(rows < _FITTED), norms[visits, np.minimum(rows, _FITTED - 1)] ** -2, 1.0)
        shares = doubt * run.put(kinds == Kind.ZENITH), doubt * run.put(is_gradient), of_rays * mask
        shape = len(self._mesh.heights), len(self._mesh.axes[1]), len(self._mesh.axes[0])
        tier = Tier(stacked.values[..., _LEADING:], stacked.unknowns)
        leading = stacked.values[..., :_LEADING][epochs, places, rows] * mask[:, :, None]
        ray_counts = run.put(np.bincount(self._epochs, self._lengths))
        sizes_mm = elevation_errors.sizes_mm(stacked.products.sum(axis=1), ray_counts)
        return DataOf(
            Patches(run, (tier,), np.where(real, slots, NO_ROW), shape),
            values=leading[:, :, 0],
            noise_shares=xp.stack(shares, axis=2),
            own_variances=1 - mask + shared_mm2 * run.put(kinds == Kind.ZENITH),
            kinds=kinds,
            owners=np.where(real, self._stations[visits], NOBODY),
            positions=self._batch.rays.stations.positions[self._stations[visits]],
            doubted=np.zeros(slots.shape[1], bool),
            elevation_errors=leading[:, :, 1:] * sizes_mm[:, None],
        )
