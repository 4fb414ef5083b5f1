"""ART for many epochs at once. On a GPU, the matrices are built and solved there and never leave."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gnss_tomo_gpu.compute.arrays import on_device, to_host
from gnss_tomo_gpu.compute.design import design_matrices
from gnss_tomo_gpu.compute.dispatch import dispatch
from gnss_tomo_gpu.compute.kaczmarz import art_batch
from gnss_tomo_gpu.compute.node_mesh import NodeMesh
from gnss_tomo_gpu.compute.sparse import sparse_module
from gnss_tomo_gpu.inversion.epoch import Epoch, Solution
from gnss_tomo_gpu.inversion.rays import PPM
from gnss_tomo_gpu.mesh.field import Basis, Field
from gnss_tomo_gpu.physics.bending import EFFECTIVE_RADIUS_M
from gnss_tomo_gpu.settings import Settings

Assembler = Callable[[list[Any], list[Any], str], list[Any]]
"""Origins and directions for each epoch, and a back end, to a design matrix for each."""


@dataclass(frozen=True, eq=False)
class Problem:
    """One epoch, ready for ART."""

    epoch: Epoch
    basis: Basis
    start: np.ndarray  # the first guess at the unknowns
    constraints: Any = None  # rows whose product with the solution should be 0
    frozen: np.ndarray | None = None  # a mask of the unknowns that stay at 0


def node_assembler(epochs: Sequence[Epoch], meshes: Sequence[NodeMesh], neighbours: int, quadrature: str) -> Assembler:
    """Design matrices on node meshes, over the curved Earth."""
    scale_heights = [epoch.scale_height_m for epoch in epochs]
    return lambda origins, directions, backend: design_matrices(
        origins, directions, meshes, neighbours, quadrature, scale_heights, radius=EFFECTIVE_RADIUS_M, backend=backend
    )


def solve_by_art(problems: Sequence[Problem], assemble: Assembler, settings: Settings) -> list[Solution]:
    """Sweep in PND order from the first guess, never below 0.

    Columns are scaled so that a ray's misfit changes the field along it in proportion to the first guess.
    Unscaled, it would go to the long, dry path through the top layers.
    """

    def solve(run: Any) -> list[Solution]:
        rays = [problem.epoch.rays for problem in problems]
        designs = assemble([run.put(ray.origins) for ray in rays], [run.put(ray.directions) for ray in rays], run.name)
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

    ray_sweeps = settings.sweeps * sum(len(problem.epoch.rays) for problem in problems)
    worth_a_gpu = len(problems) * settings.block_size >= 16
    return dispatch(settings.backend, (), 5e-8 * ray_sweeps * worth_a_gpu, solve)


def _system(problem: Problem, design: Any, delays: Any, crossed: np.ndarray, run: Any) -> tuple[Any, ...]:
    start = problem.start
    scale = np.sqrt((start + 1e-3 * start.max()) / problem.basis.depths_m)
    if problem.frozen is not None:
        start, scale = np.where(problem.frozen, 0.0, start), np.where(problem.frozen, 1e-100, scale)
    if problem.constraints is not None:
        # A constraint on an unknown that no ray touches would only pull the others towards its first guess.
        constraints = problem.constraints[abs(problem.constraints) @ ~crossed == 0]
        sparse = sparse_module(on_device(design))
        design = sparse.vstack([design, sparse.csr_matrix(constraints)], format="csr")
        delays = run.xp.concatenate([delays, run.xp.zeros(constraints.shape[0])])
    return design, delays, run.put(start), run.put(scale)
