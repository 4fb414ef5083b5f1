"""The rows of the stations whose slants hold more than a ZWD and gradients.

Such a station's rays are traced, and combined into orthonormal sums: the ZWD and gradients, on which the errors that
its rays share fall, and then every pattern of the remainder that the field could lift above the noise.
"""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, join, to_host
from gnss_tomo_gpu.compute.geometry.design import mesh_stack
from gnss_tomo_gpu.compute.geometry.node_mesh import GridMesh
from gnss_tomo_gpu.compute.solvers.stacking import firsts, repeated, with_offsets
from gnss_tomo_gpu.compute.sparse import Csr, csr_matrix, used_columns
from gnss_tomo_gpu.inversion.batch import Batch
from gnss_tomo_gpu.inversion.bayes import elevation_errors
from gnss_tomo_gpu.inversion.bayes.detail import FineBackground
from gnss_tomo_gpu.inversion.bayes.observations import Kind, Observations
from gnss_tomo_gpu.inversion.bayes.operators import Traced
from gnss_tomo_gpu.inversion.bayes.patterns import RoughPrior, between_unknowns, patterns_of
from gnss_tomo_gpu.inversion.bayes.station_fit import StationFit
from gnss_tomo_gpu.inversion.rays import PPM
from gnss_tomo_gpu.inversion.stacks import changes, pieces, ranges
from gnss_tomo_gpu.physics.convergence import CONVERGED_M
from gnss_tomo_gpu.physics.time import SECOND

SHARED_GRADIENT_MM = 0.3  # the error of the hydrostatic gradient that was taken off
_FITTED = 3
_LEADING = 1 + elevation_errors.SHAPE_COUNT  # the columns before a row's entries: its datum, and those shapes
_USUAL_WIDTH = 300  # unknowns that one station touches
_JITTER = 1e-9  # a share of the diagonal, which gives a singular matrix a Cholesky factor


class _Combined(NamedTuple):
    """The rows of some station-epochs, end to end."""

    leading: Array  # (rows, _LEADING)
    weights: Array  # (rows × width,)
    unknowns: Array
    counts: np.ndarray  # of each station-epoch's rows
    widths: np.ndarray
    products: Array  # (station_epochs, _LEADING, _LEADING): of the leading columns of the rays' remainders


class FullSlants:
    """Of some epochs of a batch, each of which has such a station.

    Each ray is moved by its epoch's wind to where the air that it crossed is at the epoch.
    """

    def __init__(
        self, batch: Batch, fit: StationFit, mesh: GridMesh, epochs: np.ndarray, winds_m_s: np.ndarray
    ) -> None:
        self._batch, self._fit, self._mesh = batch, fit, mesh
        run, rays = batch.run, batch.rays
        self._epochs, self._stations = fit.full_slants[epochs].nonzero()
        self._station_epochs = np.flatnonzero(fit.full_slants[rays.present_at] & np.isin(rays.present_at[0], epochs))
        self._lengths = rays.station_epochs.lengths[self._station_epochs]
        self._first_rays = firsts(self._lengths)
        self.ray_numbers = ranges(rays.station_epochs.starts[self._station_epochs], self._lengths)
        """Among the rays of the batch."""

        self._epoch_numbers, self._rays = epochs, rays.for_kernels(self.ray_numbers)
        if winds_m_s.any():
            seconds = (rays.times[self.ray_numbers] - batch.times[self._rays.epochs]) / SECOND
            carried_m = run.put(seconds[:, None] * np.pad(winds_m_s, ((0, 0), (0, 1)))[self._rays.epochs])
            self._rays = self._rays._replace(origins=self._rays.origins - carried_m)
        self._design, self._first_entries = self._traced(mesh)
        self._detail_m = run.xp.zeros(len(self.ray_numbers))

    def allow_for(self, fine: FineBackground, background: Array) -> None:
        """Set aside the delays of a model's detail: what the ``background`` (epochs, unknowns) does not hold of it."""
        design, _ = self._traced(fine.mesh)
        in_full_m = csr_matrix(design) @ fine.values[self._epoch_numbers].ravel() / PPM
        is_reached = self._batch.run.put(fine.reached[self._rays.epochs])
        self._detail_m = (in_full_m - self.modelled_m(background)) * is_reached

    def modelled_m(self, fields: Array) -> Array:
        """The delay of each ray, in fields (epochs, unknowns)."""
        return csr_matrix(self._design) @ fields.ravel() / PPM + self._detail_m

    def _traced(self, mesh: GridMesh) -> tuple[Csr, np.ndarray]:
        """The design matrix of all the epochs, and where each station-epoch's entries start."""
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

    def observations(self, background: Array, prior: RoughPrior) -> tuple[Observations, Traced]:
        """For the background (epochs, unknowns) and the prior of these epochs."""
        run = self._batch.run
        normals = self._fit.normals[self._station_epochs][:, :, :_FITTED]
        roots = np.linalg.cholesky(normals + _JITTER * normals[:, :1, :1] * np.eye(_FITTED))
        unmixing, norms = np.linalg.inv(roots), roots.diagonal(axis1=1, axis2=2)
        innovations_m = self._batch.rays.delays_m[self.ray_numbers] - self.modelled_m(background)

        def combine(part: slice) -> _Combined:
            return self._combine(part, innovations_m, run.put(unmixing[part]), run.put(norms[part]), prior)

        bytes_each = 8 * _USUAL_WIDTH * int(self._lengths.max()) + self._mesh.size
        parts = run.map(combine, pieces(run, len(self._station_epochs), bytes_each))
        rows = _Combined(*map(join, zip(*parts, strict=True)))
        return self._as_observations(rows, norms), self._as_traced(rows)

    def _combine(
        self, part: slice, innovations_m: Array, unmixing: Array, norms: Array, prior: RoughPrior
    ) -> _Combined:
        run, xp, fit = self._batch.run, self._batch.run.xp, self._fit
        real = np.arange(self._lengths[part].max()) < self._lengths[part, None]
        places = (self._first_rays[part, None] + np.arange(real.shape[1])) * real
        numbers = self.ray_numbers[places]
        weights = fit.root_weights[numbers] * run.put(real)
        rows, unknowns = self._dense(part)
        rows[:, :, 0] = PPM * innovations_m[places]
        rows *= (weights / self._batch.rays.mapping[numbers] / 1000)[:, :, None]
        shapes = elevation_errors.elevation_shapes(self._batch.rays.elevation_deg[numbers])
        rows[:, :, 1:_LEADING] = shapes * weights[:, :, None]

        bases = unmixing @ (fit.shapes[:, numbers] * weights).swapaxes(0, 1)  # orthonormal, (station_epochs, 3, rays)
        fitted = bases @ rows
        rows -= bases.swapaxes(1, 2) @ fitted
        covariance = between_unknowns(run, prior, self._mesh, self._epochs[part], unknowns)
        patterns, counts = patterns_of(rows[:, :, _LEADING:], covariance)
        values = xp.concatenate([fitted / norms[:, :, None], patterns @ rows], axis=1)
        station_epochs, places = np.nonzero(np.arange(values.shape[1]) < _FITTED + counts[:, None])
        values, leading = values[station_epochs, places], run.put(rows[:, :, :_LEADING])
        return _Combined(
            leading=values[:, :_LEADING],
            weights=values[:, _LEADING:].ravel(),
            unknowns=unknowns[station_epochs].astype(np.int32).ravel(),
            counts=_FITTED + counts,
            widths=np.full(len(counts), unknowns.shape[1]),
            products=leading.swapaxes(1, 2) @ leading,
        )

    def _dense(self, part: slice) -> tuple[Array, Array]:
        """Some station-epochs' rays on the unknowns that each touches, after the spare columns; and those unknowns.

        They are padded with their last, which then has no weight.
        """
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
        unknowns = touched[xp.minimum(starts[:-1, None] + xp.arange(width), starts[1:, None] - 1)] % size
        columns = xp.empty(count * size, np.int64)
        columns[touched] = _LEADING + ranks

        lines = xp.asarray(ranges(np.arange(count) * lengths.max(), lengths) * (_LEADING + width))
        row_starts = self._design.row_starts[self._first_rays[part.start] : self._first_rays[part.stop] + 1]
        dense = xp.zeros(count * int(lengths.max()) * (_LEADING + width))
        dense[repeated(lines, row_starts, entry_count) + columns[keys]] = self._design.values[entries]
        return dense.reshape(count, -1, _LEADING + width), unknowns

    def _as_traced(self, rows: _Combined) -> Traced:
        nodes = self._mesh.size // len(self._mesh.heights)
        entry_starts = firsts(rows.counts * rows.widths)
        return Traced(
            weights=rows.weights,
            nodes=with_offsets(rows.unknowns % nodes, entry_starts, self._epochs * nodes),
            planes=rows.unknowns // nodes,
            lengths=np.repeat(rows.widths, rows.counts),
            bundles=np.repeat(firsts(rows.counts)[:-1], rows.counts),
        )

    def _as_observations(self, rows: _Combined, norms: np.ndarray) -> Observations:
        station_epochs, ranks = (
            np.repeat(np.arange(len(rows.counts)), rows.counts),
            ranges(0 * rows.counts, rows.counts),
        )
        epochs, stations, leading = self._epochs[station_epochs], self._stations[station_epochs], to_host(rows.leading)
        kinds, at = np.where(ranks < _FITTED, ranks, Kind.SWD_PATTERN), (self._epoch_numbers[epochs], stations)
        is_zenith, is_gradient = kinds == Kind.ZENITH, kinds[:, None] == [Kind.NORTH_GRADIENT, Kind.EAST_GRADIENT]

        of_rays = np.where(ranks < _FITTED, norms[station_epochs, np.minimum(ranks, _FITTED - 1)] ** -2, 1.0)
        error_factors = self._fit.error_factors[at]
        # A ray's formal error is mostly its own noise. Beyond a converged one's, it is that of the zenith delay.
        formal_mm2 = np.maximum(self._fit.formal_variances[at] - (1000 * CONVERGED_M) ** 2, 0.0)
        products = np.add.reduceat(to_host(rows.products), changes(self._epochs))
        sizes_mm = elevation_errors.sizes_mm(products, np.bincount(self._epochs, self._lengths))
        return Observations(
            epochs=epochs,
            kinds=kinds,
            owners=stations,
            positions=self._batch.rays.stations.positions[stations],
            seconds=np.zeros(len(kinds)),
            innovations=leading[:, 0],
            noise_shares=np.column_stack([error_factors * is_zenith, error_factors * is_gradient.any(axis=1), of_rays]),
            variances=formal_mm2 * is_zenith,
            lasting_mm=np.zeros(len(kinds)),
            profiles=np.zeros((len(kinds), len(self._mesh.heights))),
            shared_errors=np.hstack([SHARED_GRADIENT_MM * is_gradient, leading[:, 1:] * sizes_mm[epochs]]),
        )
