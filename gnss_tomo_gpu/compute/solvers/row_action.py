"""What ART and MART share: take a batch of systems as a user gives them, and solve them on a back end."""

from collections.abc import Callable, Sequence, Sized
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import Array, array_module, on_device, to_host
from gnss_tomo_gpu.compute.runtime.backend import Backend
from gnss_tomo_gpu.compute.runtime.dispatch import dispatch
from gnss_tomo_gpu.compute.runtime.threads import map_if_heavy
from gnss_tomo_gpu.compute.runtime.work import Work, art_kind, art_occupies_a_gpu
from gnss_tomo_gpu.compute.solvers.checked_system import Bounds, CheckedMatrix, Order, checked_matrix
from gnss_tomo_gpu.compute.solvers.magnitudes import Exponents, within_range
from gnss_tomo_gpu.compute.solvers.prepared import PreparedMatrix
from gnss_tomo_gpu.compute.solvers.system import Outcome, Schedule, System
from gnss_tomo_gpu.compute.sparse import Matrix, csr_matrix
from gnss_tomo_gpu.errors import InputError

EachOrNone = Sequence[ArrayLike | None] | None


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


class Problem(NamedTuple):
    """One system, as it was given, and its position among so many."""

    matrix: Matrix | PreparedMatrix
    right_side: ArrayLike
    start: ArrayLike | None
    order: Order
    column_scale: ArrayLike | None
    noise: ArrayLike | None
    position: int
    batch_size: int

    def checked_matrix(self) -> CheckedMatrix:
        """With its scale and noise."""
        if not isinstance(self.matrix, PreparedMatrix):
            return checked_matrix(self.matrix, self.column_scale, self.noise)
        if self.column_scale is not None or self.noise is not None:
            raise InputError("column_scale and noise are part of a prepared matrix; give them to prepare_matrix")
        return self.matrix.checked


class _Checked(NamedTuple):
    matrix: CheckedMatrix
    scaled: System
    exponents: Exponents


def problems_of(
    matrices: Sequence[Matrix | PreparedMatrix],
    right_sides: Sequence[ArrayLike],
    x0: EachOrNone,
    order: Order | Sequence[ArrayLike],
    column_scale: EachOrNone,
    noise: ArrayLike | EachOrNone = None,
) -> list[Problem]:
    """From the lists that a batch is given as."""
    if not hasattr(matrices, "__len__") or hasattr(matrices, "tocsr"):
        raise InputError("matrices must be a list of matrices; for one system use art or mart")
    count = len(matrices)
    one_order_each = isinstance(order, list | tuple) and len(order) > 0 and hasattr(order[0], "__len__")
    columns = [
        _one_each("right_sides", right_sides, count),
        _one_each("x0", [None] * count if x0 is None else x0, count),
        _one_each("order", order if one_order_each else [order] * count, count),
        _one_each("column_scale", [None] * count if column_scale is None else column_scale, count),
        _one_each("noise", noise if isinstance(noise, list | tuple) else [noise] * count, count),
    ]
    return list(map(Problem._make, zip(matrices, *columns, range(count), [count] * count, strict=True)))


def _one_each(name: str, items: object, count: int) -> Sequence[object]:
    if not isinstance(items, Sized) or len(items) != count:
        raise InputError(f"{name} must hold one item for each of the {count} matrices")
    return items  # type: ignore[return-value]  # an array is not a Sequence, and serves as one


def checked_schedule(
    sweeps: int, relaxation: float, block_size: int, tol: float | None, min_improvement: float | None
) -> Schedule:
    """For ART."""
    return Schedule(
        checks.integer("sweeps", sweeps, at_least=0),
        checks.number("relaxation", relaxation, below=2.0),
        checks.integer("block_size", block_size, at_least=1),
        None if tol is None else checks.number("tol", tol, or_equal=True),
        None if min_improvement is None else checks.number("min_improvement", min_improvement, below=1, or_equal=True),
    )


def solve_problems(
    problems: Sequence[Problem],
    check: Callable[[CheckedMatrix, Problem], System],
    schedule: Schedule,
    bounds: Bounds | None,
    backend: str,
) -> list[ArtResult]:
    """One result a problem."""

    def checked(problem: Problem) -> _Checked:
        with checks.naming("system", problem.position, problem.batch_size):
            matrix = problem.checked_matrix()
            return _Checked(matrix, *within_range(check(matrix, problem), matrix.sizes))

    def solve(run: Backend) -> tuple[str, list[Outcome]]:
        return run.name, run.solve_systems(systems, schedule)

    limits = bounds if isinstance(bounds, tuple | list) else ()
    on_host = not on_device(*_inputs(problems), *limits) and not _held_on_a_gpu(problems)
    items = map_if_heavy(checked, problems, heavy=on_host)  # a GPU's stream belongs to its thread
    systems = [item.scaled for item in items]
    if backend == "auto" and on_host and any(isinstance(problem.matrix, PreparedMatrix) for problem in problems):
        backend = "cpu"
    work = _work(systems, schedule)
    name, outcomes = dispatch(backend, _inputs(problems), work, solve, is_held=_held_on_a_gpu(problems))

    results = []
    for problem, item, scaled in zip(problems, items, outcomes, strict=True):
        outcome = item.exponents.undo(scaled)
        if item.matrix.has_noise:
            outcome = _without_noise(outcome, item)
        results.append(result_of(outcome, checks.real_array("b", problem.right_side).ndim == 1, name))
    return results


def result_of(outcome: Outcome, one_side: bool, backend: str) -> ArtResult:
    """As a user gets it."""
    x, sweeps, norms, stop_reason = outcome
    if not np.isfinite(norms).all():
        raise InputError(f"the system overflows {x.dtype}; rescale A and b")
    if one_side:
        return ArtResult(x[:, 0], sweeps, float(norms[0]), stop_reason, backend)
    return ArtResult(x, sweeps, norms, stop_reason, backend)


def _inputs(problems: Sequence[Problem]) -> list[object]:
    return [item for problem in problems for item in problem]


def _held_on_a_gpu(problems: Sequence[Problem]) -> bool:
    return any(isinstance(problem.matrix, PreparedMatrix) and problem.matrix.backend == "cuda" for problem in problems)


def _work(systems: Sequence[System], schedule: Schedule) -> Work:
    entries = [len(system.matrix.values) for system in systems]
    suits_a_gpu = art_occupies_a_gpu([count * schedule.bytes_an_entry for count in entries], schedule.block_size)
    return Work(1e-9 * schedule.sweeps * sum(entries) if suits_a_gpu else 0.0, art_kind(schedule.block_size))


def _without_noise(outcome: Outcome, item: _Checked) -> Outcome:
    """The caller's own unknowns, and the residuals that they leave."""
    system, columns = item.scaled, item.matrix.shape[1]
    xp = array_module(system.matrix.values)

    def beside_matrix(array: Array) -> Array:
        return xp.asarray(array if xp is not np else to_host(array)).astype(np.float64)

    x = xp.ldexp(beside_matrix(outcome.x), np.int32(-item.exponents.x))
    x[columns:] = 0
    residuals = beside_matrix(system.right_sides) - csr_matrix(system.matrix) @ x
    norms = np.ldexp(np.sqrt(to_host((residuals * residuals).sum(axis=0))), item.exponents.b)
    return outcome._replace(x=outcome.x[:columns].copy(), residual_norms=norms)
