"""ART for many epochs at once. On a GPU, the matrices are built and solved there and never leave."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gnss_tomo_gpu.compute.arrays import on_device, to_host
from gnss_tomo_gpu.compute.design import design_matrices
from gnss_tomo_gpu.compute.dispatch import dispatch
from gnss_tomo_gpu.compute.kaczmarz import art_batch
from gnss_tomo_gpu.compute.sparse import sparse_module
from gnss_tomo_gpu.inversion.epoch import Epoch, Solution
from gnss_tomo_gpu.inversion.rays import PPM
from gnss_tomo_gpu.mesh.field import Field
from gnss_tomo_gpu.physics.bending import EFFECTIVE_RADIUS_M
from gnss_tomo_gpu.settings import Settings

Assembler = Callable[[Sequence["Problem"], list[Any], list[Any], str], list[Any]]
"""Problems, their origins, their directions and a back end, to a design matrix for each."""

_BYTES_PER_RAY = 6000  # the design matrix, its copy with the constraints, and ART's packed form
_CPU_SECONDS_PER_RAY = 3e-6


@dataclass(frozen=True, eq=False)
class Problem:
    """One epoch, ready for ART."""

    epoch: Epoch
    basis: Any
    start: np.ndarray  # the first guess at the unknowns
    constraints: Any = None  # rows whose product with the solution should be 0


def node_assembler(neighbours: int, quadrature: str) -> Assembler:
    """Design matrices on each problem's node mesh, over the curved Earth."""

    def assemble(problems: Sequence[Problem], origins: list[Any], directions: list[Any], backend: str) -> list[Any]:
        meshes, scale_heights = [p.basis.mesh for p in problems], [p.epoch.scale_height_m for p in problems]
        return design_matrices(
            origins,
            directions,
            meshes,
            neighbours,
            quadrature,
            scale_heights,
            radius=EFFECTIVE_RADIUS_M,
            backend=backend,
        )

    return assemble


def solve_by_art(problems: Sequence[Problem], assemble: Assembler, settings: Settings) -> list[Solution]:
    """Sweep in PND order from the first guess, never below 0.

    Columns are scaled so that a ray's misfit changes the field along it in proportion to the first guess.
    Unscaled, it would go to the long, dry path through the top layers.
    """

    def solve(run: Any, problems: Sequence[Problem]) -> list[Solution]:
        rays = [problem.epoch.rays for problem in problems]
        designs = assemble(
            problems, [run.put(ray.origins) for ray in rays], [run.put(ray.directions) for ray in rays], run.name
        )
        delays = [run.put(PPM * ray.delays_m) for ray in rays]
        crossed = [to_host(run.xp.bincount(design.indices, minlength=design.shape[1])) > 0 for design in designs]
        systems = [_system(*parts, run) for parts in zip(problems, designs, delays, crossed, strict=True)]
        matrices, right_sides, starts, scales = zip(*systems, strict=True)
        options = settings.sweeps, settings.relaxation, "pnd", settings.block_size, None, (0.0, None)
        gain = settings.min_improvement or None
        results = art_batch(
            matrices, right_sides, starts, *options, column_scale=scales, min_improvement=gain, backend=run.name
        )
        return [
            Solution(
                Field(problem.basis, to_host(result.x), problem.epoch.scale_height_m),
                Field(problem.basis, touched.astype(float), np.inf),
                to_host(delay - design @ result.x) / PPM,
                to_host(delay - design @ start) / PPM,
                result.backend,
            )
            for problem, design, delay, touched, start, result in zip(
                problems, designs, delays, crossed, starts, results, strict=True
            )
        ]

    def solve_all(run: Any) -> list[Solution]:
        batches = run.batches([_BYTES_PER_RAY * count for count in ray_counts])
        return [solution for batch in batches for solution in solve(run, problems[batch])]

    ray_counts = [len(problem.epoch.rays) for problem in problems]
    return dispatch(settings.backend, (), _CPU_SECONDS_PER_RAY * sum(ray_counts), solve_all)


def _system(problem: Problem, design: Any, delays: Any, crossed: np.ndarray, run: Any) -> tuple[Any, ...]:
    start = problem.start
    scale = np.sqrt((start + 1e-3 * start.max()) / problem.basis.depths_m)
    if problem.constraints is not None:
        # A constraint on an unknown that no ray touches would only pull the others towards its first guess.
        constraints = problem.constraints[abs(problem.constraints) @ ~crossed == 0]
        sparse = sparse_module(on_device(design))
        design = sparse.vstack([design, sparse.csr_matrix(constraints)], format="csr")
        delays = run.xp.concatenate([delays, run.xp.zeros(constraints.shape[0])])
    return design, delays, run.put(start), run.put(scale)
