"""The multiplicative algebraic reconstruction technique."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import Array, array_module, on_callers_device, to_host
from gnss_tomo_gpu.compute.solvers.checked_system import Bounds, CheckedMatrix, Order, checked_system
from gnss_tomo_gpu.compute.solvers.prepared import PreparedMatrix
from gnss_tomo_gpu.compute.solvers.row_action import (
    ArtResult,
    EachOrNone,
    Problem,
    checked_schedule,
    problems_of,
    solve_problems,
)
from gnss_tomo_gpu.compute.solvers.system import Schedule, System
from gnss_tomo_gpu.compute.sparse import Csr, Matrix
from gnss_tomo_gpu.errors import InputError

_MOST_ORDERS_APART = {"float32": 15, "float64": 30}  # of x0 and the solution; beyond, products underflow


@on_callers_device
def mart(
    A: Matrix | PreparedMatrix,
    b: ArrayLike,
    x0: ArrayLike | None = None,
    sweeps: int = 100,
    relaxation: float = 0.2,
    order: Order = "pnd",
    block_size: int = 1,
    tol: float | None = None,
    bounds: Bounds | None = None,
    *,
    column_scale: ArrayLike | None = None,
    min_improvement: float | None = None,
    seed: int = 0,
    backend: str = "auto",
) -> ArtResult:
    """Solve A x = b for x ≥ 0 by rescaling along one row after another: xⱼ ×= (bᵢ / aᵢ·x) ^ (λ aᵢⱼ / maxⱼ aᵢⱼ).

    This is MART (Gordon, Bender and Herman 1970), with each row scaled to a largest entry of 1. If the system has a
    non-negative solution, it converges to the one that is nearest to x0 in relative entropy.

    Parameters
    ----------
    A : (m, n) sparse matrix, array or `PreparedMatrix`
        With no negative entry. Empty rows are skipped.
    b : (m,) or (m, r) array
        Above 0, except in empty rows.
    x0 : (n,) or (n, r) array, optional
        The first guess, not negative; a zero stays zero. By default the constant for which A x0 has the sum of b.
    relaxation : float
        λ, above 0 and at most 1.
    block_size : int
        This many successive rows take their ratios from the same x, and their factors are multiplied. maxⱼ aᵢⱼ
        becomes maxⱼ sⱼ aᵢⱼ, where sⱼ rows of the block have a non-zero in column j.
    column_scale : (n,) array, optional
        Above 0. The steps are made in x / column_scale, so an unknown's exponent grows with its scale.
    sweeps, order, tol, bounds, min_improvement, seed, backend
        As in `art`.

    Returns
    -------
    ArtResult
    """
    problem = Problem(A, b, x0, order, column_scale, noise=None, position=0, batch_size=1)
    schedule = checked_schedule(sweeps, relaxation, block_size, tol, min_improvement)
    return _solve([problem], schedule, bounds, seed, backend)[0]


@on_callers_device
def mart_batch(
    matrices: Sequence[Matrix | PreparedMatrix],
    right_sides: Sequence[ArrayLike],
    x0: EachOrNone = None,
    sweeps: int = 100,
    relaxation: float = 0.2,
    order: Order | Sequence[ArrayLike] = "pnd",
    block_size: int = 1,
    tol: float | None = None,
    bounds: Bounds | None = None,
    *,
    column_scale: EachOrNone = None,
    min_improvement: float | None = None,
    seed: int = 0,
    backend: str = "auto",
) -> list[ArtResult]:
    """`mart` on many systems of any sizes, side by side. The arguments are given as to `art_batch`."""
    problems = problems_of(matrices, right_sides, x0, order, column_scale)
    schedule = checked_schedule(sweeps, relaxation, block_size, tol, min_improvement)
    return _solve(problems, schedule, bounds, seed, backend)


def _solve(
    problems: Sequence[Problem], schedule: Schedule, bounds: Bounds | None, seed: int, backend: str
) -> list[ArtResult]:
    seed = checks.integer("seed", seed, at_least=0)
    if schedule.relaxation > 1:
        raise InputError(f"relaxation must be at most 1 for MART, which may diverge beyond; not {schedule.relaxation}")

    def check(matrix: CheckedMatrix, problem: Problem) -> System:
        return _positive_system(matrix, problem, bounds, seed)

    return solve_problems(problems, check, schedule._replace(multiplicative=True), bounds, backend)


def _positive_system(matrix: CheckedMatrix, problem: Problem, bounds: Bounds | None, seed: int) -> System:
    if matrix.has_noise:
        raise InputError("this matrix was prepared with noise, which only art takes")
    if matrix.sizes.has_negative_entries:
        raise InputError("A has negative entries, which MART cannot take; use art")
    system = checked_system(matrix, problem.right_side, problem.start, problem.order, bounds, seed)
    xp = array_module(system.start)
    is_used = xp.asarray(_rows_in_use(system.matrix))
    is_unusable = is_used & (system.right_sides <= 0).any(axis=1)
    checks.refuse_any(is_unusable, "b[{}] must be above 0 for MART; leave that row out, or use art")
    if system.bounds is not None:
        checks.refuse_any(system.bounds[1] < 0, "the upper bound of column {} is negative, which MART cannot meet")

    start, level = system.start, _level(system, is_used, matrix.sizes.largest_entry)
    if problem.start is None:
        start = xp.zeros(start.shape, start.dtype) + xp.asarray(level, start.dtype)
        if system.bounds is not None:
            start = xp.minimum(xp.maximum(start, system.bounds[0][:, None]), system.bounds[1][:, None])
    checks.refuse_any(start.min(axis=1) < 0, "x0[{}] must not be negative for MART")
    if matrix.sizes.largest_entry:
        _require_within_reach(to_host(start.max(axis=0)), level)
    return system._replace(start=start)


def _require_within_reach(largest: np.ndarray, level: np.ndarray) -> None:
    if not largest.all():
        raise InputError("the first guess, within its bounds, is zero everywhere, and MART only multiplies it")
    orders_apart = np.abs(np.log10(largest) - np.log10(level))
    if orders_apart.max() > _MOST_ORDERS_APART[largest.dtype.name]:
        side = orders_apart.argmax()
        sizes = f"the first guess reaches {largest[side]:.0e}, and the solution is of the order of {level[side]:.0e}"
        raise InputError(f"{sizes}, which is too far for MART in {largest.dtype}; rescale x0, or leave it out")


def _rows_in_use(matrix: Csr) -> Array:
    """(m,): whether a row has an entry that is not zero."""
    xp, starts = array_module(matrix.values), matrix.row_starts
    if not matrix.values.all():
        starts = xp.concatenate([xp.zeros(1, np.int64), xp.cumsum(matrix.values != 0)])[starts]
    return starts[1:] > starts[:-1]


def _level(system: System, is_used: Array, largest_entry: float) -> np.ndarray:
    """(r,), on the host: the constant x that gives the sum of b. With no entries at all it is 1."""
    dtype = system.start.dtype
    if not largest_entry:
        return np.ones(system.start.shape[1])
    sides = system.right_sides.astype(np.float64) * is_used[:, None]
    count = len(system.matrix.values)  # dividing by it first keeps the sums finite
    mean_entry = float((system.matrix.values / count).sum(dtype=np.float64))
    with np.errstate(over="ignore", under="ignore", divide="ignore"):
        level = to_host((sides / count).sum(axis=0)) / mean_entry
    if not ((level > np.finfo(dtype).tiny) & (level < np.finfo(dtype).max)).all():
        raise InputError(f"the solution is of an order that {dtype} cannot hold; rescale A or b")
    return level
