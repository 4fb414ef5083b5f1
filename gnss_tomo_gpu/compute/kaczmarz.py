"""The algebraic reconstruction technique: Kaczmarz's method, row by row or in blocks."""

import math
from collections.abc import Sequence, Sized
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import Array, array_module, float_type, on_callers_device, on_device, to_host
from gnss_tomo_gpu.compute.backend import Backend
from gnss_tomo_gpu.compute.cpu.small_systems import solve_if_small
from gnss_tomo_gpu.compute.dispatch import BACKENDS, dispatch
from gnss_tomo_gpu.compute.magnitudes import Exponents, within_range
from gnss_tomo_gpu.compute.ordering import row_order
from gnss_tomo_gpu.compute.sparse import Matrix, canonical_csr
from gnss_tomo_gpu.compute.system import Outcome, Schedule, System
from gnss_tomo_gpu.compute.threads import map_if_heavy, parallel_map
from gnss_tomo_gpu.compute.work import Work, art_occupies_a_gpu
from gnss_tomo_gpu.errors import InputError

Bounds = tuple[ArrayLike | None, ArrayLike | None]


@dataclass(frozen=True, eq=False)
class ArtResult:
    """A solved system."""

    x: Array
    """(n,), or (n, r) for r right-hand sides."""
    sweeps: int
    """Sweeps made."""
    residual_norm: float | np.ndarray
    """‖b − A x‖ over all rows: a float, or a NumPy array of one for each right-hand side."""
    stop_reason: str
    """One of "tolerance", "stalled" and "sweeps"."""
    backend: str
    """"cpu" or "cuda": where it ran."""


class _Problem(NamedTuple):
    """One system, as it was given."""

    matrix: Matrix
    right_side: ArrayLike
    start: ArrayLike | None
    order: ArrayLike
    column_scale: ArrayLike | None

    def solve_if_small(self, schedule: Schedule, seed: int) -> Outcome | None:
        if self.column_scale is not None:
            return None
        return solve_if_small(self.matrix, self.right_side, self.start, self.order, schedule, seed)


def art(
    A: Matrix,
    b: ArrayLike,
    x0: ArrayLike | None = None,
    sweeps: int = 100,
    relaxation: float = 0.2,
    order: str | ArrayLike = "pnd",
    block_size: int = 1,
    tol: float | None = None,
    bounds: Bounds | None = None,
    *,
    column_scale: ArrayLike | None = None,
    min_improvement: float | None = None,
    seed: int = 0,
    backend: str = "auto",
) -> ArtResult:
    """Solve A x = b by projecting onto one row after another: x += λ (bᵢ − aᵢ·x) aᵢ / ‖aᵢ‖² (Kaczmarz 1937).

    Parameters
    ----------
    A : (m, n) sparse matrix or array
        Empty rows are skipped.
    b : (m,) or (m, r) array
    x0 : (n,) or (n, r) array, optional
        The first guess; zero by default. It is clipped to the bounds.
    sweeps : int
        The most passes through the rows.
    relaxation : float
        λ, between 0 and 2.
    order : "pnd", "natural", "random" or an array of rows
        The same for every sweep. "pnd" sorts the rows by falling b (its first column) and applies `pnd_order`.
        An array may repeat rows or leave some out.
    block_size : int
        This many successive rows take their residuals from the same x, and their updates are added. ‖aᵢ‖² becomes
        Σⱼ sⱼ aᵢⱼ², where sⱼ rows of the block have a non-zero in column j (BICAV: Censor, Gordon and Gordon 2001).
        1 is plain ART.
    tol : float, optional
        Stop before a sweep once ‖b − A x‖ ≤ tol ‖b‖, for every right-hand side.
    bounds : (lower, upper), optional
        Each None, a number or (n,). x is clipped after every block.
    column_scale : (n,) array, optional
        The expected size of each unknown's correction, above 0. The projections are made in x / column_scale.
    min_improvement : float, optional
        Stop after a sweep that lowers ‖b − A x‖ by no more than this fraction, for every right-hand side. On noisy,
        ill-posed systems the error soon grows again, so stopping early is what regularises ART.
    seed : int
        Of the "random" order.
    backend : "auto", "cpu" or "cuda"

    Returns
    -------
    ArtResult
        x is float32 if A and b are.
    """
    arguments = sweeps, relaxation, order, block_size, tol, bounds
    options: dict[str, Any] = {"min_improvement": min_improvement, "seed": seed, "backend": backend}
    return art_batch([A], [b], [x0], *arguments, column_scale=[column_scale], **options)[0]


@on_callers_device
def art_batch(
    matrices: Sequence[Matrix],
    right_sides: Sequence[ArrayLike],
    x0: Sequence[ArrayLike | None] | None = None,
    sweeps: int = 100,
    relaxation: float = 0.2,
    order: str | ArrayLike | Sequence[ArrayLike] = "pnd",
    block_size: int = 1,
    tol: float | None = None,
    bounds: Bounds | None = None,
    *,
    column_scale: Sequence[ArrayLike | None] | None = None,
    min_improvement: float | None = None,
    seed: int = 0,
    backend: str = "auto",
) -> list[ArtResult]:
    """`art` on many systems of any sizes, side by side. Each result is what `art` gives for that system.

    ``matrices``, ``right_sides``, ``x0`` and ``column_scale`` hold one item a system. ``order`` is one for all, or
    a list of one array a system. The other arguments apply to every system.
    """
    if not hasattr(matrices, "__len__") or hasattr(matrices, "tocsr"):
        raise InputError("matrices must be a list of matrices; for one system use art")
    count, seed = len(matrices), checks.integer("seed", seed, at_least=0)
    schedule = Schedule(
        checks.integer("sweeps", sweeps, at_least=0),
        checks.number("relaxation", relaxation, below=2.0),
        checks.integer("block_size", block_size, at_least=1),
        None if tol is None else checks.number("tol", tol, or_equal=True),
        None if min_improvement is None else checks.number("min_improvement", min_improvement, below=1, or_equal=True),
    )
    one_order_each = isinstance(order, list | tuple) and len(order) > 0 and hasattr(order[0], "__len__")
    given: dict[str, object] = {
        "right_sides": right_sides,
        "x0": [None] * count if x0 is None else x0,
        "order": order if one_order_each else [order] * count,
        "column_scale": [None] * count if column_scale is None else column_scale,
    }
    for name, items in given.items():
        if not isinstance(items, Sized) or len(items) != count:
            raise InputError(f"{name} must hold one item for each of the {count} matrices")
    columns = cast(list[Sequence[ArrayLike]], list(given.values()))
    problems = [_Problem(*problem) for problem in zip(matrices, *columns, strict=True)]

    inputs = [item for problem in problems for item in problem]
    on_host = not on_device(*inputs, *(bounds if isinstance(bounds, tuple | list) else ()))  # a stream is its thread's
    results: dict[int, ArtResult] = {}
    if bounds is None and checks.choice("backend", backend, BACKENDS) != "cuda" and on_host:
        quick = parallel_map(lambda problem: problem.solve_if_small(schedule, seed), problems)
        results = {position: _result(outcome, True, "cpu") for position, outcome in enumerate(quick) if outcome}

    def checked(position: int) -> tuple[System, Exponents]:
        with checks.naming("system", position, count):
            return within_range(_checked_system(*problems[position], bounds=bounds, seed=seed))

    rest = sorted(set(range(count)) - set(results))
    scaled = map_if_heavy(checked, rest, heavy=on_host)
    systems = [system for system, _ in scaled]

    def solve(run: Backend) -> tuple[str, list[Outcome]]:
        return run.name, run.solve_systems(systems, schedule)

    name, outcomes = dispatch(backend, inputs, _work(systems, schedule), solve)
    for position, (_, exponents), outcome in zip(rest, scaled, outcomes, strict=True):
        one_side = checks.real_array("b", right_sides[position]).ndim == 1
        results[position] = _result(exponents.undo(outcome), one_side, name)
    return [results[position] for position in range(count)]


def _work(systems: Sequence[System], schedule: Schedule) -> Work:
    entries = [len(system.matrix.values) for system in systems]
    suits_a_gpu = art_occupies_a_gpu([count * schedule.bytes_an_entry for count in entries], schedule.block_size)
    return Work(1e-9 * schedule.sweeps * sum(entries) if suits_a_gpu else 0.0, ("art",))


def _checked_system(
    A: Matrix, b: ArrayLike, x0: ArrayLike | None, order: Any, column_scale: ArrayLike | None, *, bounds: Any, seed: int
) -> System:
    matrix, b = canonical_csr("A", A), checks.real_array("b", b)
    (rows, columns), dtype, xp = matrix.shape, float_type(matrix.values, b), array_module(A, b, x0)
    if b.ndim not in (1, 2) or len(b) != rows or 0 in b.shape[1:]:
        raise InputError(f"b must have shape ({rows},) or ({rows}, r), to match A; not {b.shape}")
    checks.require_finite("b", b)
    right_sides = xp.asarray(b if b.ndim == 2 else b[:, None], dtype)

    def vector(name: str, values: Any, *shapes: tuple[int, ...]) -> Any:
        array = checks.real_array(name, values)
        if array.shape not in shapes:
            raise InputError(f"{name} must have shape {' or '.join(map(str, shapes))}, to match A; not {array.shape}")
        return xp.asarray(array if xp is not np else to_host(array), dtype)

    start = xp.zeros((columns, right_sides.shape[1]), dtype)
    if x0 is not None:
        x0 = vector("x0", x0, *dict.fromkeys([(columns,), (columns, *b.shape[1:])]))
        checks.require_finite("x0", x0)
        start += x0 if x0.ndim == 2 else x0[:, None]
    if column_scale is not None:
        column_scale = vector("column_scale", column_scale, (columns,))
        checks.require_finite("column_scale", column_scale)
        checks.refuse_any(column_scale <= 0, "column_scale[{}] must be above 0")
    if bounds is not None:
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise InputError("bounds must be a pair (lower, upper); either may be None")
        lower, upper = (
            xp.zeros(columns, dtype) + vector("a bound", default if bound is None else bound, (), (columns,))
            for bound, default in zip(bounds, (-math.inf, math.inf), strict=True)
        )
        usable = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
        checks.refuse_any(~usable, "the bounds of column {} are NaN or admit no value")
        start, bounds = xp.minimum(xp.maximum(start, lower[:, None]), upper[:, None]), (lower, upper)
    return System(matrix, right_sides, start, row_order(order, right_sides[:, 0], seed), column_scale, bounds)


def _result(outcome: Outcome, one_side: bool, backend: str) -> ArtResult:
    x, sweeps, norms, stop_reason = outcome
    if not np.isfinite(norms).all():
        raise InputError(f"the system overflows {x.dtype}; rescale A and b")
    if one_side:
        return ArtResult(x[:, 0], sweeps, float(norms[0]), stop_reason, backend)
    return ArtResult(x, sweeps, norms, stop_reason, backend)
