"""Small problems that each kernel must solve on a GPU, at its first use there, before it is trusted."""

import copy
import threading
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse

from gnss_tomo_gpu.compute.cpu.backend import CpuBackend
from gnss_tomo_gpu.compute.cuda import failures
from gnss_tomo_gpu.compute.cuda.backend import CudaBackend, Variant
from gnss_tomo_gpu.compute.cuda.device import Device
from gnss_tomo_gpu.compute.geometry.node_mesh import NodeMesh
from gnss_tomo_gpu.compute.kriging.sample import IN_FLOAT64, Sample
from gnss_tomo_gpu.compute.runtime.backend import Arrays, Backend, Rays, Subsets, Types
from gnss_tomo_gpu.compute.shared.integrals import GridRays, Volume
from gnss_tomo_gpu.compute.shared.rows import MeshStack
from gnss_tomo_gpu.compute.solvers.system import Schedule, System
from gnss_tomo_gpu.compute.sparse import Csr
from gnss_tomo_gpu.errors import BackendError

_TOLERANCES = {"float64": 1e-9, "float32": 1e-4}  # of the largest value
_RAY_COUNT = 70  # more than two warps
_SWEEPS, _RELAXATION, _BOUND = 2, 0.9, 0.4

# Each way of sweeping: a block size, and the limits of a device that lead to it.
_ART_PATHS: dict[str, tuple[int, dict[str, int]]] = {
    "in shared memory": (1, {}),
    "in global memory": (1, {"shared_bytes": 0}),
    "in blocks": (5, {}),
    "in parts of a sweep": (1, {"steps_a_launch": 40}),
    "in blocks on the whole device": (12, {"steps_a_launch": 1}),
}

_lock = threading.Lock()


def require_passed(device: Device, variant: Variant) -> None:
    """Raise BackendError if the kernel cannot run on this GPU, or is wrong. A lack of memory is not remembered."""
    with _lock:
        if variant not in device.verdicts:
            device.verdicts[variant] = _verdict(device, variant)
    if fault := device.verdicts[variant]:
        raise BackendError(f"CUDA cannot be used: on a test problem, {fault}. {failures.REMEDY}")


def _verdict(device: Device, variant: Variant) -> str:
    find_faults = _art_faults if variant.kernel == "art" else _geometry_faults
    if variant.kernel.endswith("_kernel"):
        find_faults = _kriging_faults
    try:
        return next(find_faults(device, variant), "")
    except failures.DeviceError as error:
        if failures.is_out_of_memory(error):
            raise
        return failures.whole_cause(error)


def _unchecked(device: Device) -> CudaBackend:
    return CudaBackend(device, keep_on_device=False, vouch=lambda _: None)


def _differences(variant: Variant, found: Arrays, expected: Arrays, path: str = "") -> Iterator[str]:
    types = variant.types
    coarser = "float32" if "float32" in (types.result.name, types.precision) else "float64"
    what = f"the {coarser} kernel {variant.kernel} {path}".rstrip()
    for values, reference in zip(found, expected, strict=True):
        if values.shape != reference.shape:
            yield f"{what} gives {values.size} values, not {reference.size}"
            continue
        error = np.abs(values.astype(float) - reference).max() / np.abs(reference).max()
        if not error <= (_TOLERANCES[coarser] if reference.dtype.kind == "f" else 0):
            yield f"{what} is wrong by {error:.1e} of the largest value"


def _geometry_faults(device: Device, variant: Variant) -> Iterator[str]:
    problem = _geometry_problem(variant)
    return _differences(variant, problem(_unchecked(device)), problem(CpuBackend(np)))


def _kriging_faults(device: Device, variant: Variant) -> Iterator[str]:
    call = Sample().calls()[variant.kernel]
    types = Types(np.dtype(float if variant.kernel in IN_FLOAT64 else np.float32))
    named = Variant(variant.kernel.removesuffix("_kernel"), types)
    return _differences(named, tuple(call(_unchecked(device))), tuple(call(CpuBackend(np))))


def _geometry_problem(variant: Variant) -> Callable[[Backend], Arrays]:
    rng, types, k = np.random.default_rng(0), variant.types, variant.capacity
    origins, directions = rng.uniform(0, 900, (_RAY_COUNT, 3)), rng.uniform(0.2, 1, (_RAY_COUNT, 3))
    rays = Rays(origins, directions, np.zeros(_RAY_COUNT, np.int32), 1e-7)
    mesh = NodeMesh([0, 1000, 3000], rng.uniform(0, 5000, (3, k + 5, 2)))
    stack = MeshStack(np.array([0, 3]), mesh.heights.copy(), np.array([2000.0]))
    axis = np.linspace(0, 5000, 6)
    subsets = Subsets(rng.random((2, k + 5)) < [[1.0], [0.7]], np.arange(_RAY_COUNT) % 2)
    runs = np.array([0, 1, 40, _RAY_COUNT])
    on_grid = GridRays(origins / [200, 200, 1], directions, np.tile([1e-3, 1e-3, 1e-7], (_RAY_COUNT, 1)), 1e-7)
    volume = Volume(mesh.heights, *rng.random((2, 6, 7, 3)))
    problems: dict[str, Callable[[Backend], Arrays]] = {
        "intersect": lambda run: run.intersect(origins, directions, mesh.heights[1:], rays.curvature, types),
        "idw": lambda run: run.idw(origins[:, :2], mesh.index, k, 1.0, types, subsets),
        "reduce_runs": lambda run: (run.reduce_runs(origins.T, runs, "sum"), run.reduce_runs(origins.T, runs, "max")),
        "ray_integrals": lambda run: tuple(run.integrate(on_grid, volume)),
        "node_rows": lambda run: run.assemble(rays, stack, mesh.index, k, 5, types),
        "bilinear_rows": lambda run: run.assemble_bilinear(rays, stack, (axis, axis), 5, types.result),
        "voxel_rows": lambda run: run.trace_voxels(rays, (axis, axis, axis), types.result),
    }
    return problems[variant.kernel]


def _art_faults(device: Device, variant: Variant) -> Iterator[str]:
    """The rows are sparse, so a column passes from lane to lane. In dense ones, a missing barrier would not show."""
    rng, dtype, (rows, columns) = np.random.default_rng(0), variant.types.result, (24, 150)
    is_stored = rng.random((rows, columns)) < rng.uniform(0.1, 0.6, (rows, 1))
    dense = (is_stored * rng.uniform(0.5, 1, (rows, columns))).astype(dtype)
    right_sides = rng.uniform(-9, 9, (rows, 2)).astype(dtype)
    sparse = scipy.sparse.csr_matrix(dense)
    matrix = Csr(sparse.data, sparse.indices, sparse.indptr, sparse.shape)
    bounds = np.full(columns, -_BOUND, dtype), np.full(columns, _BOUND, dtype)
    system = System(matrix, right_sides, np.zeros((columns, 2), dtype), np.arange(rows), None, bounds)

    for path, (block_size, limits) in _ART_PATHS.items():
        limited = copy.copy(device)
        vars(limited).update(limits)
        schedule = Schedule(_SWEEPS, _RELAXATION, block_size, tolerance=1e-6, min_improvement=None)
        (outcome,) = _unchecked(limited).solve_systems([system], schedule)
        expected = _plain_art(dense.astype(float), right_sides, block_size)
        yield from _differences(variant, (outcome.x, outcome.residual_norms), expected, path)

    positive = System(matrix, abs(right_sides), np.ones((columns, 2), dtype), np.arange(rows), None, None)
    for block_size in (1, 5):
        schedule = Schedule(_SWEEPS, _RELAXATION, block_size, None, None, multiplicative=True)
        (outcome,) = _unchecked(device).solve_systems([positive], schedule)
        expected = (_plain_mart(dense.astype(float), positive.right_sides, block_size),)
        yield from _differences(variant, (outcome.x,), expected, "in its multiplicative form")


def _plain_art(matrix: np.ndarray, right_sides: np.ndarray, block_size: int) -> Arrays:
    """x and its residual norms."""
    x = np.zeros((matrix.shape[1], right_sides.shape[1]))
    for first in [*range(0, len(matrix), block_size)] * _SWEEPS:
        rows, targets = matrix[first : first + block_size], right_sides[first : first + block_size]
        norms = rows**2 @ (rows != 0).sum(axis=0)
        x = np.clip(x + _RELAXATION * rows.T @ ((targets - rows @ x) / norms[:, None]), -_BOUND, _BOUND)
    return x, np.linalg.norm(right_sides - matrix @ x, axis=0)


def _plain_mart(matrix: np.ndarray, right_sides: np.ndarray, block_size: int) -> np.ndarray:
    x = np.ones((matrix.shape[1], right_sides.shape[1]))
    for first in [*range(0, len(matrix), block_size)] * _SWEEPS:
        rows, targets = matrix[first : first + block_size], right_sides[first : first + block_size]
        sizes = (rows * (rows != 0).sum(axis=0)).max(axis=1)
        x = x * np.exp(_RELAXATION * rows.T @ (np.log(targets / (rows @ x)) / sizes[:, None]))
    return x
