"""ART or MART for a batch of epochs, as one block-diagonal system, so that launches do not grow with the epochs."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, appended, to_host
from gnss_tomo_gpu.compute.geometry.design import (
    QUADRATURE_POINTS,
    checked_scale_height,
    joint_index,
    mesh_stack,
    shared_axes,
)
from gnss_tomo_gpu.compute.geometry.float32 import geometry_types
from gnss_tomo_gpu.compute.geometry.node_mesh import NodeMesh
from gnss_tomo_gpu.compute.runtime.backend import Arrays, Backend
from gnss_tomo_gpu.compute.solvers.ordering import pnd_order, row_order
from gnss_tomo_gpu.compute.solvers.stacking import firsts, with_offsets
from gnss_tomo_gpu.compute.solvers.system import Schedule, System, SystemStack
from gnss_tomo_gpu.compute.sparse import Csr, csr_matrix, used_columns
from gnss_tomo_gpu.inversion.batch import Batch, Solutions
from gnss_tomo_gpu.inversion.constraints import Constraints
from gnss_tomo_gpu.inversion.rays import CURVATURE, PPM
from gnss_tomo_gpu.inversion.stacks import Runs
from gnss_tomo_gpu.mesh.field import Basis, Fields
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.settings import Settings

ART_BYTES_A_RAY = 6000  # the design matrix, its copy with the constraints, and ART's packed form


class _Rows(NamedTuple):
    """The equations of all the epochs, end to end."""

    values: Array
    columns: Array
    lengths: Array  # of each row
    right_sides: Array
    first_rows: np.ndarray  # of each epoch, and one more
    first_entries: np.ndarray


class Assembly(NamedTuple):
    """The equations of a batch."""

    bases: Sequence[Basis]  # as in `Fields`
    first_guesses: Array  # (epochs, unknowns), in ppm
    rows: Arrays  # the CSR arrays of all the rays, in metres; each has the columns of its own epoch
    constraints: Constraints | None = None


def node_rows(batch: Batch, meshes: Sequence[NodeMesh], quadrature: str, settings: Settings) -> Arrays:
    """The CSR arrays of all the rays, each on its epoch's mesh."""
    checked_scale_height(float(batch.scale_heights_m.min()), meshes[0])
    stack, index = mesh_stack(meshes, batch.scale_heights_m), joint_index(meshes)
    types = geometry_types(settings.precision, [batch.rays.origins], index, stack.heights, CURVATURE)
    k = min(settings.neighbours, max(int(np.diff(mesh.offsets).max()) for mesh in set(meshes)))
    points = QUADRATURE_POINTS[quadrature]
    return batch.run.assemble(batch.rays.for_kernels(), stack, index, k, points, types, shared_axes(meshes))


def solve_by_art(batch: Batch, assembly: Assembly, settings: Settings) -> Solutions:
    """Sweep in PND order from the first guesses, never below 0."""
    run, xp, rays = batch.run, batch.run.xp, batch.rays
    bases, starts, (values, columns, row_starts), constraints = assembly
    first_entries, first_columns = to_host(row_starts[rays.first_rays]), starts.shape[1] * np.arange(len(batch) + 1)
    columns = with_offsets(columns, first_entries, first_columns)
    design = Csr(values, columns, row_starts, (len(rays.times), starts.size))
    crossed = used_columns(design).reshape(starts.shape)

    rows = _Rows(values, columns, row_starts[1:] - row_starts[:-1], PPM * rays.delays_m, rays.first_rays, first_entries)
    if constraints is not None:
        rows = _interleaved(run, rows, _constraint_rows(batch, constraints, crossed))
    multiplicative = settings.algorithm == "mart"
    if multiplicative:
        _warn_of_dry_rays(int((rays.delays_m <= 0).sum()))
    all_starts = xp.concatenate([xp.zeros(1, np.int64), xp.cumsum(rows.lengths)])
    whole = System(
        Csr(rows.values, rows.columns, all_starts, (len(rows.lengths), starts.size)),
        right_sides=rows.right_sides[:, None],
        start=xp.maximum(starts, 0.0).reshape(-1, 1),
        order=_pnd_orders(run, rows),
        scale=_column_scale(run, bases, starts, multiplicative).ravel(),
        bounds=(xp.zeros(starts.size), xp.full(starts.size, np.inf)),
    )
    stall = settings.min_improvement or None
    schedule = Schedule(settings.sweeps, settings.relaxation, settings.block_size, None, stall, multiplicative)
    outcomes = run.solve_stack(SystemStack(whole, rows.first_rows, first_columns, rows.first_rows), schedule)

    solved = xp.concatenate([outcome.x for outcome in outcomes]).reshape(starts.shape)
    return solutions_of(batch, assembly, design, solved, crossed)


def solutions_of(batch: Batch, assembly: Assembly, design: Csr, solved: Array, crossed: Array) -> Solutions:
    """For values (epochs, unknowns), and a mask of the unknowns that the block-diagonal ``design`` uses."""
    run, rays, matrix = batch.run, batch.rays, csr_matrix(design)
    bases, starts = assembly.bases, assembly.first_guesses
    modelled, guessed = run.map(lambda field: matrix @ field.ravel() / PPM, [solved, starts])
    return Solutions(
        Fields(run, bases, solved, batch.scale_heights_m),
        Fields(run, bases, crossed.astype(np.float64)),
        residuals_m=rays.delays_m - modelled,
        first_guess_residuals_m=rays.delays_m - guessed,
    )


def _column_scale(run: Backend, bases: Sequence[Basis], starts: Array, multiplicative: bool) -> Array:
    """So that a ray's misfit changes the field along it in proportion to the first guess.

    Unscaled, it would go to the long, dry path through the top layers.
    """
    depths_m = np.ones((len(bases), starts.shape[1]))
    for padded, basis in zip(depths_m, bases, strict=True):
        padded[: len(basis.depths_m)] = basis.depths_m
    if multiplicative:  # its changes are in proportion already
        return run.xp.ones(starts.shape) / run.put(depths_m)
    return run.xp.sqrt((starts + 1e-3 * starts.max(axis=1, keepdims=True)) / run.put(depths_m))


def _warn_of_dry_rays(count: int) -> None:
    if count:
        warn(f"MART passed over {count} slants whose wet delay is not above 0; --algorithm art can use them")


def _constraint_rows(batch: Batch, constraints: Constraints, crossed: Array) -> _Rows:
    """One on an unknown that no ray touches is left out: it would only pull the others towards its first guess."""
    run, xp, matrix = batch.run, batch.run.xp, constraints.matrix
    rows, columns = Runs(run, matrix.indptr), run.put(matrix.indices, np.int32)
    kept = rows.max(~crossed.take(columns, axis=1)) == 0
    lengths = kept * rows.lengths
    row_counts, entry_counts = kept.sum(axis=1), lengths.sum(axis=1)

    entries = xp.flatnonzero(rows.spread(kept))
    epochs, places = entries // matrix.nnz, entries % matrix.nnz
    decays = xp.exp(run.put(-constraints.drops_m).take(places) / run.put(batch.scale_heights_m).take(epochs))
    return _Rows(
        run.put(matrix.data).take(places) * decays,
        (columns.take(places) + epochs * crossed.shape[1]).astype(np.int32),
        run.put(lengths[kept], np.int64),
        xp.zeros(int(row_counts.sum())),
        firsts(row_counts),
        firsts(entry_counts),
    )


def _interleaved(run: Backend, rays: _Rows, constraints: _Rows) -> _Rows:
    """Each epoch's rays, followed by its constraints."""

    def joined(name: str, bounds: str) -> Array:
        ends = (pairwise(getattr(rows, bounds).tolist()) for rows in (rays, constraints))
        arrays = getattr(rays, name), getattr(constraints, name)
        if len(rays.first_rows) == 2:  # the matrix of a large epoch is most of the memory
            return appended(*arrays)
        pairs = (zip(arrays, epoch, strict=True) for epoch in zip(*ends, strict=True))
        return run.xp.concatenate([array[first:last] for pair in pairs for array, (first, last) in pair])

    return _Rows(
        joined("values", "first_entries"),
        joined("columns", "first_entries"),
        joined("lengths", "first_rows"),
        joined("right_sides", "first_rows"),
        rays.first_rows + constraints.first_rows,
        rays.first_entries + constraints.first_entries,
    )


def _pnd_orders(run: Backend, rows: _Rows) -> Array:
    """Each epoch's rows by falling right-hand side, and then in PND order."""
    counts = np.diff(rows.first_rows)
    if len(counts) == 1:
        return row_order("pnd", rows.right_sides, seed=0)
    epochs = np.repeat(np.arange(len(counts)), counts)
    first_rows = rows.first_rows[epochs]
    keys = run.xp.full((len(counts), int(counts.max())), np.inf)
    keys[epochs, np.arange(len(epochs)) - first_rows] = -rows.right_sides
    ranks = np.concatenate([pnd_order(count) for count in counts.tolist()])
    return keys.argsort(axis=1, kind="stable")[epochs, ranks] + run.put(first_rows, np.int64)
