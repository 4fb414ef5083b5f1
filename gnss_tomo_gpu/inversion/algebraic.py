"""ART for many epochs at once. On a GPU, the matrices are built and solved there and never leave."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from gnss_tomo_gpu.compute.arrays import array_module, on_device, to_host
from gnss_tomo_gpu.compute.backend import Arrays, Backend
from gnss_tomo_gpu.compute.design import QUADRATURE_POINTS, Assembly, checked_scale_height
from gnss_tomo_gpu.compute.dispatch import dispatch
from gnss_tomo_gpu.compute.ordering import row_order
from gnss_tomo_gpu.compute.ray_batch import RayBatch
from gnss_tomo_gpu.compute.sparse import Csr, csr_matrix, sparse_module, used_columns
from gnss_tomo_gpu.compute.stacking import firsts, with_offsets
from gnss_tomo_gpu.compute.system import Schedule, System, SystemStack
from gnss_tomo_gpu.compute.voxel_paths import VoxelGrid
from gnss_tomo_gpu.compute.work import Work, art_occupies_a_gpu
from gnss_tomo_gpu.inversion.epoch import Epoch, Solution
from gnss_tomo_gpu.inversion.rays import PPM
from gnss_tomo_gpu.mesh.field import Field
from gnss_tomo_gpu.physics.bending import EFFECTIVE_RADIUS_M
from gnss_tomo_gpu.settings import Settings

_BYTES_PER_RAY = 6000  # the design matrix, its copy with the constraints, and ART's packed form
_CPU_SECONDS_PER_RAY = 3e-6
_CURVATURE = 1 / EFFECTIVE_RADIUS_M


@dataclass(frozen=True, eq=False)
class Problem:
    """One epoch, ready for ART."""

    epoch: Epoch
    basis: Any
    start: np.ndarray  # the first guess at the unknowns
    constraints: Any = None  # rows whose product with the solution should be 0


class Assembler(NamedTuple):
    """How a method turns the rays of many problems into the CSR arrays of all their rows, over the curved Earth."""

    kernel: str
    assemble: Callable[[Backend, Sequence[Problem], RayBatch], Arrays]


def node_assembler(settings: Settings, quadrature: str) -> Assembler:
    """On each problem's node mesh."""

    def assemble(run: Backend, problems: Sequence[Problem], rays: RayBatch) -> Arrays:
        meshes = [problem.basis.mesh for problem in problems]
        scale_heights = [checked_scale_height(problem.epoch.scale_height_m, problem.basis.mesh) for problem in problems]
        assembly = Assembly(rays, meshes, scale_heights, _CURVATURE, QUADRATURE_POINTS[quadrature])
        return assembly.by_idw(run, settings.neighbours, settings.precision)

    return Assembler("node_rows", assemble)


def voxel_assembler(grid: VoxelGrid) -> Assembler:
    """In one grid of voxels."""

    def assemble(run: Backend, problems: Sequence[Problem], rays: RayBatch) -> Arrays:
        rays.require_rising([grid.heights[0]] * len(problems), _CURVATURE)
        return run.trace_voxels(rays.joined(_CURVATURE), grid.edges, np.dtype(np.float64))

    return Assembler("voxel_rows", assemble)


def solve_by_art(problems: Sequence[Problem], assembler: Assembler, settings: Settings) -> list[Solution]:
    """Sweep in PND order from the first guess, never below 0.

    Columns are scaled so that a ray's misfit changes the field along it in proportion to the first guess.
    Unscaled, it would go to the long, dry path through the top layers.
    """
    if not problems:
        return []
    ray_counts = [len(problem.epoch.rays) for problem in problems]
    byte_counts = [_BYTES_PER_RAY * count for count in ray_counts]
    schedule = Schedule(
        settings.sweeps, settings.relaxation, settings.block_size, None, settings.min_improvement or None
    )

    def solve(run: Backend) -> list[Solution]:
        batches = run.in_batches(byte_counts, lambda batch: _solve_batch(run, problems[batch], assembler, schedule))
        return [solution for batch in batches for solution in batch]

    suits_a_gpu = art_occupies_a_gpu(byte_counts, settings.block_size)
    work = Work(_CPU_SECONDS_PER_RAY * sum(ray_counts) if suits_a_gpu else 0.0, (assembler.kernel, "art"))
    return dispatch(settings.backend, (), work, solve, resident=True)


def _solve_batch(run: Backend, problems: Sequence[Problem], assembler: Assembler, schedule: Schedule) -> list[Solution]:
    """As one block-diagonal system, so that the launches and the waits do not grow with the epochs."""
    rays = [problem.epoch.rays for problem in problems]
    batch = RayBatch([ray.origins for ray in rays], [ray.directions for ray in rays])
    column_counts = [len(problem.start) for problem in problems]
    design = batch.block_diagonal(assembler.assemble(run, problems, batch), column_counts)
    crossed = np.split(to_host(used_columns(design)), firsts(column_counts)[1:-1])
    outcomes = run.solve_stack(_stack(problems, design, crossed), schedule)

    matrix, delays = csr_matrix(design), PPM * np.concatenate([ray.delays_m for ray in rays])

    def residuals_m(fields: list[np.ndarray]) -> list[np.ndarray]:
        predicted = to_host(matrix @ run.put(np.concatenate(fields)))
        return np.split((delays - predicted) / PPM, batch.first_rays[1:-1])

    fields = [outcome.x[:, 0] for outcome in outcomes]
    after, before = residuals_m(fields), residuals_m([problem.start for problem in problems])
    return [
        Solution(
            Field(problem.basis, fields[number], problem.epoch.scale_height_m),
            Field(problem.basis, crossed[number].astype(float), np.inf),
            after[number],
            before[number],
            run.name,
        )
        for number, problem in enumerate(problems)
    ]


def _stack(problems: Sequence[Problem], design: Csr, crossed: list[np.ndarray]) -> SystemStack:
    """Each problem's rays, followed by its constraints."""
    right_sides = [PPM * problem.epoch.rays.delays_m for problem in problems]
    if problems[0].constraints is not None:
        # A constraint on an unknown that no ray touches would only pull the others towards its first guess.
        constraints = [
            problem.constraints[abs(problem.constraints) @ ~touched == 0]
            for problem, touched in zip(problems, crossed, strict=True)
        ]
        design = _with_constraints(design, firsts([len(delays) for delays in right_sides]), constraints)
        right_sides = [
            np.pad(delays, (0, rows.shape[0])) for delays, rows in zip(right_sides, constraints, strict=True)
        ]

    starts = [problem.start for problem in problems]
    first_rows, first_columns = firsts([len(side) for side in right_sides]), firsts([len(start) for start in starts])
    order = np.concatenate([row_order("pnd", side, seed=0) for side in right_sides])
    scales = [np.sqrt((problem.start + 1e-3 * problem.start.max()) / problem.basis.depths_m) for problem in problems]
    whole = System(
        design,
        right_sides=np.concatenate(right_sides)[:, None],
        start=np.maximum(np.concatenate(starts), 0.0)[:, None],
        order=with_offsets(order, first_rows, first_rows),
        scale=np.concatenate(scales),
        bounds=(np.zeros(design.shape[1]), np.full(design.shape[1], np.inf)),
    )
    return SystemStack(whole, first_rows, first_columns, first_places=first_rows)


def _with_constraints(design: Csr, first_rays: np.ndarray, constraints: list[scipy.sparse.csr_matrix]) -> Csr:
    """The block-diagonal ``design``, with each epoch's constraints put in under its rays."""
    below = scipy.sparse.block_diag(constraints, "csr")
    ray_epochs = np.repeat(np.arange(len(constraints)), np.diff(first_rays))
    constraint_epochs = np.repeat(np.arange(len(constraints)), [rows.shape[0] for rows in constraints])
    by_epoch = np.concatenate([ray_epochs, constraint_epochs]).argsort(kind="stable")
    sparse = sparse_module(on_device(design.values))
    whole = sparse.vstack([csr_matrix(design), sparse.csr_matrix(below)], format="csr")
    if len(constraints) > 1:
        whole = whole[array_module(design.values).asarray(by_epoch)]
    return Csr(whole.data, whole.indices, whole.indptr, whole.shape)
