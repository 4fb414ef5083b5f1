"""Each epoch's equations, for a solver of the user's own."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.geometry.node_mesh import NodeMesh
from gnss_tomo_gpu.compute.geometry.voxel_paths import VoxelGrid
from gnss_tomo_gpu.compute.runtime.backend import Backend
from gnss_tomo_gpu.compute.runtime.dispatch import dispatch
from gnss_tomo_gpu.compute.runtime.work import Work
from gnss_tomo_gpu.compute.sparse import Csr, Sparse, csr_matrix, used_columns
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.inversion.algebraic import Assembly, solutions_of
from gnss_tomo_gpu.inversion.rays import PPM, Rays
from gnss_tomo_gpu.io.files import Paths
from gnss_tomo_gpu.mesh.node_basis import NodeBasis
from gnss_tomo_gpu.mesh.voxel_basis import VoxelBasis
from gnss_tomo_gpu.methods.base import AlgebraicMethod
from gnss_tomo_gpu.methods.registry import METHODS
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.time import Time, format_time
from gnss_tomo_gpu.physics.weather_model import WeatherModel
from gnss_tomo_gpu.products.sampling import OWN_SOLVER
from gnss_tomo_gpu.run.batches import Chunk, Ready
from gnss_tomo_gpu.run.inputs.given import Inputs, Source
from gnss_tomo_gpu.run.inputs.unused import OF_SOLVING, chosen_settings, warn_unused
from gnss_tomo_gpu.run.results.filling import ResultBuilder
from gnss_tomo_gpu.run.results.noted_warnings import noting_warnings
from gnss_tomo_gpu.run.solve import Prepared, Span, prepare
from gnss_tomo_gpu.settings import Settings, merged_settings

USUAL_SIGMA_M = 0.0025  # of a slant, at the zenith
_LARGEST_PPM = 1e30  # a result holds float32


class _Epoch(NamedTuple):
    """What a system is made of, and what its result needs."""

    prepared: Prepared
    ready: Ready
    assembly: Assembly
    unsolved: ResultBuilder
    warnings: str  # of the input, as JSON


class LinearSystem:
    """One epoch's equations, ``matrix @ field = delays``, for m rays and n unknowns of wet refractivity in ppm.

    `linear_systems` makes them. The arrays are NumPy's and SciPy's, or CuPy's with ``backend="cuda"``, and may be
    changed freely.

    Attributes
    ----------
    time : datetime64
    matrix : (m, n) CSR matrix
        In metres of delay for each ppm.
    delays, sigma : (m,) arrays
        The slant wet delays, with their ZHDs corrected, in metres. Their errors are the table's ``sigma_m``, or else
        2.5 mm times the mapping function. Rays mapped from one ZWD share most of theirs.
    first_guess : (n,) array
    constraints : (c, n) CSR matrix
        The method's own, unweighted: ``constraints @ field = constraint_values``, in ppm. It may have no rows.
    constraint_values : (c,) array
    mesh : NodeMesh or VoxelGrid
        In metres, on the result's map and above sea level.
    rays : DataFrame
        The slant table, in the order of the rows.
    """

    def __init__(self, epoch: _Epoch, slants: pd.DataFrame) -> None:
        self._epoch, batch, assembly = epoch, epoch.ready.batch, epoch.assembly
        run, rays, basis = batch.run, batch.rays, assembly.bases[0]
        self._method = cast(AlgebraicMethod, epoch.prepared.engine.method)
        values, columns, row_starts = assembly.rows
        self._design = Csr(values, columns, row_starts, (len(rays.times), assembly.first_guesses.shape[1]))
        self.time: np.datetime64 = batch.times[0]
        self.matrix: Sparse = csr_matrix(Csr(values / PPM, columns.copy(), row_starts.copy(), self._design.shape))
        self.delays: Array = rays.delays_m.copy()
        self.sigma: Array = _sigmas_m(rays)
        self.first_guess: Array = assembly.first_guesses[0].copy()
        constraints, right_side = self._method.constraint_rows(batch, assembly)
        self.constraints: Sparse = _placed(run, constraints)
        self.constraint_values: Array = run.put(right_side)
        self.mesh: NodeMesh | VoxelGrid = basis.grid if isinstance(basis, VoxelBasis) else cast(NodeBasis, basis).mesh
        own = slants.iloc[rays.rows].reset_index(drop=True)
        self.rays: pd.DataFrame = own.assign(swd_m=to_host(self.delays), sigma_m=to_host(self.sigma))

    def result(self, x: ArrayLike) -> xr.Dataset:
        """The epoch's result, as `solve` would give it, for a solution (n,) in ppm.

        ``xarray.concat(results, "time")`` joins several. With ``voxel-poly`` its polynomials are fitted to ``x``.
        """
        (observations, _, engine, context), (batch, positions, flags), assembly, unsolved, warnings = self._epoch
        solved = batch.run.put(self._checked(x)).reshape(1, -1)
        solutions = solutions_of(batch, assembly, self._design, solved, used_columns(self._design)[None])
        filled = unsolved.copy()
        filled.add(positions, batch, self._method.in_stored_form(batch, solutions), flags)
        result = engine.finished(filled, observations, batch.times, context)
        return result.assign_attrs(solver=OWN_SOLVER, warnings=warnings)

    def __repr__(self) -> str:
        (rays, unknowns), constraints = self._design.shape, len(self.constraint_values)
        return f"LinearSystem({format_time(self.time)}: {rays} rays, {unknowns} unknowns, {constraints} constraints)"

    def _checked(self, x: ArrayLike) -> Array:
        if isinstance(x, tuple) or hasattr(x, "x"):
            raise InputError("x must be the solution alone, such as lsqr(...)[0] or art(...).x")
        values, unknowns = checks.real_array("x", x), self._design.shape[1]
        if values.shape not in ((unknowns,), (unknowns, 1), getattr(self.mesh, "shape", None)):
            raise InputError(f"x must have a value for each unknown, with shape ({unknowns},), not {values.shape}")
        checks.require_finite("x", values, _LARGEST_PPM)
        if (values < 0).any():
            warn("x has values below zero; the result's grid has zero wherever they would make it negative")
        return values


def linear_systems(
    inputs: Inputs | Source,
    method: str | None = None,
    prior: Source | WeatherModel = None,
    *,
    met: Source = None,
    vmf: Source = None,
    reference: Paths | WeatherModel | None = None,
    start: Time | None = None,
    end: Time | None = None,
    times: Time | Iterable[Time] | None = None,
    settings: Settings | None = None,
    **options: object,
) -> Iterator[LinearSystem]:
    """Yield each epoch's `LinearSystem`, as a node or voxel method would pose it. The arguments are as in `solve`.

    The input is read and checked at once, and each system is made when it is asked for. An epoch that has none is
    skipped, with a warning. The back end ``auto`` is the CPU.
    """
    settings = merged_settings(settings, options | ({"method": method} if method else {}))
    algebraic = [name for name, kind in METHODS.items() if issubclass(kind, AlgebraicMethod)]
    if settings.method not in algebraic:
        raise InputError(f"{settings.method} has no such system of equations; name one of {', '.join(algebraic)}")
    inputs = Inputs.of(inputs).updated(prior=prior, reference=reference, met=met, vmf=vmf)
    with noting_warnings() as noted:
        settings, named = _for_any_solver(settings, options)
        prepared = prepare(inputs, settings, named, Span(start, end, times))
    systems = (_system_at(time, prepared, noted.as_json()) for time in prepared.epochs)
    return (system for system in systems if system is not None)


def _for_any_solver(settings: Settings, named: Iterable[str]) -> tuple[Settings, list[str]]:
    """Without the method's own way of solving, and so without the limits of least squares."""
    for name in sorted(set(chosen_settings(settings, list(named))) & set(OF_SOLVING)):
        warn_unused(name, "the solver is your own")
    usual = {name: getattr(Settings(), name) for name in OF_SOLVING}
    settings = merged_settings(settings, usual)
    has_a_choice = settings.method in ("voxel", "voxel-poly")
    return replace(settings, solver="art") if has_a_choice else settings, [name for name in named if name not in usual]


def _system_at(time: np.datetime64, prepared: Prepared, warnings: str) -> LinearSystem | None:
    observations, _, engine, context = prepared
    times, positions = np.array([time]), np.zeros(1, int)
    chunk, unsolved = Chunk(engine.setup, observations, context, times), engine.blank_result(1, context)

    def pose(run: Backend) -> LinearSystem | None:
        if (ready := chunk.ready(run, times, unsolved, positions)) is None:
            warn(f"the epoch at {format_time(time)} has no system: {unsolved.arrays['status_reason'][0]}")
            return None
        engine.note_zhd_check(chunk, unsolved, positions)
        assembly = cast(AlgebraicMethod, engine.method).assemble(ready.batch)
        return LinearSystem(_Epoch(prepared, ready, assembly, unsolved, warnings), chunk.table)

    return dispatch(engine.settings.backend, (), Work(0.0), pose, resident=True)


def _sigmas_m(rays: Rays) -> Array:
    usual_m = USUAL_SIGMA_M * rays.mapping
    return usual_m if rays.sigmas_m is None else rays.run.xp.where(rays.sigmas_m > 0, rays.sigmas_m, usual_m)


def _placed(run: Backend, matrix: Sparse) -> Sparse:
    matrix = matrix.sorted_indices()
    indices = run.put(matrix.indices, np.int32), run.put(matrix.indptr, np.int32)
    return csr_matrix(Csr(run.put(matrix.data), *indices, matrix.shape))
