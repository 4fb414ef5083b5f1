"""What is timed: each kernel on arrays that are already where it runs, and a whole solve from a table."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.benchmark.workloads import HEIGHTS, SCALE_HEIGHT_M, Workload
from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.runtime.backend import Arrays, Backend, Rays, Types
from gnss_tomo_gpu.compute.shared.integrals import GridRays, Volume
from gnss_tomo_gpu.compute.shared.rows import MeshStack
from gnss_tomo_gpu.compute.solvers.stacking import stacked
from gnss_tomo_gpu.compute.solvers.system import Schedule, System
from gnss_tomo_gpu.compute.sparse import Csr
from gnss_tomo_gpu.run.solve import solve

SWEEPS = 20
_NEIGHBOURS = 4
_DOUBLE = Types(np.dtype(np.float64))
_PLANES = MeshStack(np.array([0, len(HEIGHTS)]), HEIGHTS.copy(), np.array([SCALE_HEIGHT_M]))


class Job(NamedTuple):
    """``call(back_end, *inputs)`` gives the results."""

    call: Callable[..., Arrays]
    inputs: Arrays = ()
    passes: int = 1  # over its inputs; 0 where the bytes that it moves are not known
    tolerance: float = 1e-9  # of the largest value, against the CPU


def _repeated(array: np.ndarray, epochs: int) -> np.ndarray:
    return np.concatenate([array] * epochs)


def _intersection(case: Workload, epochs: int) -> Job:
    def call(run: Backend, origins: Array, directions: Array) -> Arrays:
        return run.intersect(origins, directions, HEIGHTS[1:], 0.0, _DOUBLE)

    return Job(call, (_repeated(case.origins, epochs), _repeated(case.directions, epochs)))


def _weights(case: Workload, epochs: int) -> Job:
    def call(run: Backend, points: Array) -> Arrays:
        return run.idw(points, case.mesh.index, _NEIGHBOURS, 1.0, _DOUBLE)

    points = case.origins[:, :2] + SCALE_HEIGHT_M * case.directions[:, :2] / case.directions[:, 2:]
    return Job(call, (_repeated(points, epochs),))


def _idw_rows(run: Backend, rays: Rays, case: Workload) -> Arrays:
    return run.assemble(rays, _PLANES, case.mesh.index, _NEIGHBOURS, 5, _DOUBLE, case.mesh.axes)


def _bilinear_rows(run: Backend, rays: Rays, case: Workload) -> Arrays:
    return run.assemble_bilinear(rays, _PLANES, case.mesh.axes, 5, _DOUBLE.result)


def _voxel_rows(run: Backend, rays: Rays, case: Workload) -> Arrays:
    return run.trace_voxels(rays, (*case.mesh.axes, _PLANES.heights), _DOUBLE.result)


def _matrix(rows: Callable[[Backend, Rays, Workload], Arrays], case: Workload, epochs: int) -> Job:
    def call(run: Backend, origins: Array, directions: Array, meshes: Array) -> Arrays:
        return rows(run, Rays(origins, directions, meshes, 0.0), case)

    origins, directions = _repeated(case.origins, epochs), _repeated(case.directions, epochs)
    return Job(call, (origins, directions, np.zeros(len(origins), np.int32)))


def _integrals(case: Workload, epochs: int) -> Job:
    east, north = case.mesh.axes
    cells_a_metre = 1 / np.array([east[1] - east[0], north[1] - north[0]])
    feet = np.column_stack([(case.origins[:, :2] - [east[0], north[0]]) * cells_a_metre, case.origins[:, 2]])
    metrics = np.tile([*cells_a_metre, 0.0], (len(feet), 1))
    values = np.random.default_rng(0).random((len(north), len(east), len(HEIGHTS)), np.float32)

    def call(run: Backend, origins: Array, directions: Array, metrics: Array, values: Array) -> Arrays:
        return (run.integrate(GridRays(origins, directions, metrics, 0.0), Volume(_PLANES.heights, values, values)),)

    return Job(call, (*(_repeated(array, epochs) for array in (feet, case.directions, metrics)), values))


def _art(block_size: int, case: Workload, epochs: int) -> Job:
    own = case.matrix
    matrix = Csr(own.data, own.indices, own.indptr, own.shape)
    system = System(matrix, case.delays[:, None], np.zeros((own.shape[1], 1)), case.order, None, None)
    stack = stacked([system] * epochs, np)
    schedule = Schedule(SWEEPS, 0.2, block_size, None, None)

    def call(run: Backend, values: Array, columns: Array, row_starts: Array) -> Arrays:
        whole = stack.whole._replace(matrix=Csr(values, columns, row_starts, stack.whole.matrix.shape))
        outcomes = run.solve_stack(stack._replace(whole=whole), schedule)
        return (run.xp.concatenate([outcome.x for outcome in outcomes]),)

    return Job(call, stack.whole.matrix[:3], passes=SWEEPS)


def _whole_solve(method: str, case: Workload, epochs: int) -> Job:
    slants = case.slants(epochs, mapped=method == "optimal")

    def call(run: Backend) -> Arrays:
        return (solve(slants, method, geoid=0, backend=run.name)["wet_refractivity"].to_numpy(),)

    return Job(call, passes=0, tolerance=1e-4)  # a result is stored in float32


KINDS = {
    "intersection": "intersect",
    "IDW weights": "idw",
    "design matrix": "node_rows",
    "bilinear matrix": "bilinear_rows",
    "voxel paths": "voxel_rows",
    "ray integrals": "ray_integrals",
    "ART": "art",
    "ART, blocks of 256": "art_blocks",
    "whole solve, idw": "solve idw",
    "whole solve, optimal": "solve optimal",
}
"""What ``auto`` calls each job."""

JOBS: dict[str, Callable[[Workload, int], Job]] = {
    "intersection": _intersection,
    "IDW weights": _weights,
    "design matrix": partial(_matrix, _idw_rows),
    "bilinear matrix": partial(_matrix, _bilinear_rows),
    "voxel paths": partial(_matrix, _voxel_rows),
    "ray integrals": _integrals,
    "ART": partial(_art, 1),
    "ART, blocks of 256": partial(_art, 256),
    "whole solve, idw": partial(_whole_solve, "idw"),
    "whole solve, optimal": partial(_whole_solve, "optimal"),
}
