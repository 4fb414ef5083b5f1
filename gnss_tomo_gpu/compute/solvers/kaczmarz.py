"""The algebraic reconstruction technique: Kaczmarz's method, row by row or in blocks."""

from collections.abc import Sequence

import scipy.sparse
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import on_callers_device
from gnss_tomo_gpu.compute.cpu.solvers.plain_calls import LARGEST, SMALLEST, solve_if_plain
from gnss_tomo_gpu.compute.runtime.dispatch import BACKENDS
from gnss_tomo_gpu.compute.runtime.threads import parallel_map
from gnss_tomo_gpu.compute.solvers.checked_system import Bounds, CheckedMatrix, Order, checked_system
from gnss_tomo_gpu.compute.solvers.prepared import PreparedMatrix
from gnss_tomo_gpu.compute.solvers.row_action import (
    ArtResult,
    EachOrNone,
    Problem,
    checked_schedule,
    problems_of,
    result_of,
    solve_problems,
)
from gnss_tomo_gpu.compute.solvers.system import Prepared, Schedule, System
from gnss_tomo_gpu.compute.sparse import Matrix, Sparse


@on_callers_device
def art(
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
    noise: ArrayLike | None = None,
    min_improvement: float | None = None,
    seed: int = 0,
    backend: str = "auto",
) -> ArtResult:
    """Solve A x = b by projecting onto one row after another: x += λ (bᵢ − aᵢ·x) aᵢ / ‖aᵢ‖² (Kaczmarz 1937).

    Parameters
    ----------
    A : (m, n) sparse matrix, array or `PreparedMatrix`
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
    noise : number or (m,) array, optional
        The standard deviation of b, with column_scale (1 by default) as that of x0. x then converges to the least
        ‖(b − A x) / noise‖² + ‖(x − x0) / column_scale‖², and needs no early stop (Herman, Lent and Hurwitz 1980).
        ``tol`` and ``min_improvement`` then test the part of b − A x that is not yet put down to noise.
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
    problem = Problem(A, b, x0, order, column_scale, noise, position=0, batch_size=1)
    schedule = checked_schedule(sweeps, relaxation, block_size, tol, min_improvement)
    return _solve([problem], schedule, bounds, seed, backend)[0]


@on_callers_device
def art_batch(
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
    noise: ArrayLike | EachOrNone = None,
    min_improvement: float | None = None,
    seed: int = 0,
    backend: str = "auto",
) -> list[ArtResult]:
    """`art` on many systems of any sizes, side by side. Each result is what `art` gives for that system.

    ``matrices``, ``right_sides``, ``x0`` and ``column_scale`` hold one item a system. ``order`` and ``noise`` do so if
    they are lists, and are one for all if they are arrays. The other arguments apply to every system.
    """
    problems = problems_of(matrices, right_sides, x0, order, column_scale, noise)
    schedule = checked_schedule(sweeps, relaxation, block_size, tol, min_improvement)
    return _solve(problems, schedule, bounds, seed, backend)


def _solve(
    problems: Sequence[Problem], schedule: Schedule, bounds: Bounds | None, seed: int, backend: str
) -> list[ArtResult]:
    seed = checks.integer("seed", seed, at_least=0)
    checks.choice("backend", backend, BACKENDS)

    def try_plainly(problem: Problem) -> ArtResult | None:
        if backend == "cuda" or bounds is not None or (matrix := _plain_matrix(problem)) is None:
            return None
        outcome = solve_if_plain(matrix, problem.right_side, problem.start, problem.order, schedule, seed)
        return outcome and result_of(outcome, True, "cpu")

    def check(matrix: CheckedMatrix, problem: Problem) -> System:
        return checked_system(matrix, problem.right_side, problem.start, problem.order, bounds, seed)

    results = parallel_map(try_plainly, problems)
    rest = [problem for problem in problems if results[problem.position] is None]
    others = iter(solve_problems(rest, check, schedule, bounds, backend) if rest else ())
    return [result or next(others) for result in results]


def _plain_matrix(problem: Problem) -> Sparse | Prepared | None:
    """The matrix, if it is of a kind that `solve_if_plain` takes."""
    matrix = problem.matrix
    if problem.column_scale is not None or problem.noise is not None:
        return None
    if isinstance(matrix, PreparedMatrix):
        checked = matrix.checked
        is_in_range = checked.sizes.least_row > SMALLEST and checked.sizes.largest_entry < LARGEST
        return checked.rows if is_in_range and checked.rows.scale is None and not checked.has_noise else None
    is_csr = isinstance(matrix, scipy.sparse.csr_matrix | scipy.sparse.csr_array) and matrix.ndim == 2
    return matrix if is_csr else None
