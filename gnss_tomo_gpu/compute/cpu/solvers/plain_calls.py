"""The commonest call of ART, checked and solved in compiled code, since Python's share would outweigh a few sweeps.

It is one float64 right-hand side, a fixed number of sweeps, no blocks and no bounds. Whatever is unusual or faulty
is left to the general path, which solves it or explains it.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute.cpu.simd import aligned_zeros
from gnss_tomo_gpu.compute.cpu.solvers import art, small_systems
from gnss_tomo_gpu.compute.cpu.solvers.csr_sweeps import ROWS_AHEAD, CsrRows, CsrSweep, subtract_product, sweep_csr
from gnss_tomo_gpu.compute.cpu.solvers.packing import PackedMatrix, Windows
from gnss_tomo_gpu.compute.cpu.solvers.projections import Additive, step_of
from gnss_tomo_gpu.compute.cpu.solvers.sweeps import sweep_rows
from gnss_tomo_gpu.compute.runtime.jit import compiled
from gnss_tomo_gpu.compute.solvers.ordering import row_order
from gnss_tomo_gpu.compute.solvers.system import Outcome, Prepared, Schedule
from gnss_tomo_gpu.compute.sparse import Sparse

SMALLEST, LARGEST = 1e-70, 1e70  # the general path rescales any other system


def solve_if_plain(
    A: Sparse | Prepared, b: ArrayLike, x0: ArrayLike | None, order: str | ArrayLike, schedule: Schedule, seed: int
) -> Outcome | None:
    """A is a user's CSR matrix, unchecked; or a prepared one that has no scale and is within range."""
    if schedule.block_size > 1 or schedule.monitored:
        return None
    rows, columns = A.matrix.shape if isinstance(A, Prepared) else A.shape
    if not (0 < rows < 2**28 and columns < 2**28 and _is_vector(b, np.float64, rows)):
        return None
    is_small = isinstance(order, str) and small_systems.suits(rows, columns, schedule.sweeps)
    if not (isinstance(A, Prepared) or is_small or schedule.sweeps < art.SWEEPS_TO_REPAY_PACKING):
        return None
    if x0 is not None and not _is_vector(x0, np.float64, columns):
        return None
    if not isinstance(order, str) and not _is_vector(order, np.int64, rows):
        return None

    b, x = np.asarray(b), np.zeros(columns) if x0 is None else np.array(x0)
    places = row_order(order, b, seed) if isinstance(order, str) else np.asarray(order)
    if not _are_sound_vectors(b, x, places):
        return None
    if isinstance(A, Prepared):
        norm = _solve_prepared(A, b, places, schedule, x)
    else:
        norm = _solve_csr(A, b, places, schedule, x, is_small)
    return Outcome(x[:, None], schedule.sweeps, np.array([norm]), "sweeps") if math.isfinite(norm) else None


def _is_vector(array: object, dtype: type, length: int) -> bool:
    return type(array) is np.ndarray and array.dtype == dtype and array.shape == (length,) and array.flags.carray


def _solve_csr(A: Sparse, b: np.ndarray, order: np.ndarray, schedule: Schedule, x: np.ndarray, is_small: bool) -> float:
    """Update x and return the residual norm; or NaN if the system is not for this path."""
    values, columns, row_starts = A.data, A.indices, A.indptr
    if not (_is_vector(values, np.float64, len(columns)) and _is_vector(columns, np.int32, len(values))):
        return math.nan
    if not (_is_vector(row_starts, np.int32, len(b) + 1) and _is_sound_csr(columns, row_starts, len(x))):
        return math.nan
    if (is_small or not schedule.sweeps) and not _are_in_range(values):  # a sweep checks that by itself
        return math.nan
    solve = small_systems.solve if is_small else _sweep_as_it_stands
    return float(solve(values, columns, row_starts, b, order, schedule.sweeps, schedule.relaxation, x))


def _solve_prepared(A: Prepared, b: np.ndarray, order: np.ndarray, schedule: Schedule, x: np.ndarray) -> float:
    """Update x and return the residual norm; or NaN if the matrix was not packed here in float64."""
    packed, (values, columns, row_starts, _) = A.packed, A.matrix
    if not isinstance(packed, PackedMatrix) or values.dtype != np.float64:
        return math.nan
    layout = packed.layout
    if not layout.fills_its_windows:
        return float(
            _sweep_as_it_stands(values, columns, row_starts, b, order, schedule.sweeps, schedule.relaxation, x)
        )
    if x.any():
        b = b.copy()
        subtract_product(CsrRows(values, columns, row_starts), 0, x, b)
    y = aligned_zeros(layout.size)
    gains = schedule.relaxation * packed.inverse_squared_norms
    norm = _sweep_packed(*packed.windows, layout.row_starts, gains, b, order, schedule.sweeps, y)
    x += y.take(layout.positions)
    return float(norm)


@compiled
def _are_sound_vectors(b: np.ndarray, x: np.ndarray, order: np.ndarray) -> bool:
    sound, has_size = True, False
    for at in range(len(b)):
        sound &= (abs(b[at]) < LARGEST) & (order[at] >= 0) & (order[at] < len(b))
        has_size |= abs(b[at]) > SMALLEST
    for at in range(len(x)):
        sound &= abs(x[at]) < LARGEST
    return sound and has_size


@compiled
def _are_in_range(values: np.ndarray) -> bool:
    """The long loops of checks count faults, so that they become vectors."""
    faults = 0
    for entry in range(len(values)):
        size = abs(values[entry])
        faults += (size != 0) & ~((size > SMALLEST) & (size < LARGEST))
    return faults == 0


@compiled
def _is_sound_csr(columns: np.ndarray, row_starts: np.ndarray, column_count: int) -> bool:
    """Whether it is whole and canonical."""
    if row_starts[0] != 0 or row_starts[-1] != len(columns) or not len(columns):
        return False
    later, most, falls = columns[1:], np.uint32(columns[0]), np.int32(0)
    for entry in range(len(later)):
        most = max(most, np.uint32(later[entry]))  # which a negative column is too
        falls = np.int32(falls + np.int32(later[entry] <= columns[entry]))
    for row in range(1, len(row_starts)):
        start = row_starts[row]
        if not row_starts[row - 1] <= start <= len(columns):
            return False
        if row_starts[row - 1] < start < len(columns):
            falls -= columns[start] <= columns[start - 1]  # a new row may start anywhere
    return bool(most < column_count and falls == 0)


@compiled
def _sweep_as_it_stands(
    values: np.ndarray,
    columns: np.ndarray,
    row_starts: np.ndarray,
    b: np.ndarray,
    order: np.ndarray,
    sweeps: int,
    relaxation: float,
    x: np.ndarray,
) -> float:
    matrix, residuals = CsrRows(values, columns, row_starts.astype(np.int64)), b.copy()
    gains = np.ones(len(order))  # which the empty rows keep
    sweep_csr(matrix, CsrSweep(order, b, relaxation, gains, np.empty(len(x))), None, None, (0, sweeps), x)
    if not SMALLEST**2 < gains.min() <= gains.max() < LARGEST**2:  # this checks the rows' sizes at no cost
        return math.nan
    subtract_product(matrix, 0, x, residuals)
    return math.sqrt(np.sum(residuals * residuals))


@compiled
def _sweep_packed(
    values: np.ndarray,
    offsets: np.ndarray,
    row_starts: np.ndarray,
    gains: np.ndarray,
    b: np.ndarray,
    order: np.ndarray,
    sweeps: int,
    y: np.ndarray,
) -> float:
    windows, count = Windows(values, offsets), len(b)
    rows = Additive(np.zeros(count + ROWS_AHEAD, np.int64), np.empty(count, np.int64), np.empty(count), np.empty(count))
    for place, row in enumerate(order):
        rows.begins[place], rows.ends[place] = row_starts[row], row_starts[row + 1]
        rows.targets[place], rows.gains[place] = b[row], gains[row]
    sweep_rows(rows, windows, None, sweeps, y)

    begins = np.concatenate((row_starts, np.zeros(ROWS_AHEAD, np.int64)))
    unit_gains = np.ones(count)  # with which a row's step is its residual
    return _norm_of_steps(Additive(begins, row_starts[1:], b, unit_gains), windows, y)


@compiled
def _norm_of_steps(rows: Additive, windows: Windows, y: np.ndarray) -> float:
    squares = 0.0
    for place in range(np.uint64(len(rows.gains))):
        step = step_of(rows, place, windows, y)[0]
        squares += step * step
    return math.sqrt(squares)
