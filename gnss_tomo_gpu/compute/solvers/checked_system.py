"""Check the arguments of ART and MART, and bring them to the form that a back end takes."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import Array, array_module, float_type, to_host
from gnss_tomo_gpu.compute.solvers.magnitudes import MatrixSizes, matrix_sizes
from gnss_tomo_gpu.compute.solvers.ordering import row_order
from gnss_tomo_gpu.compute.solvers.system import Prepared, System
from gnss_tomo_gpu.compute.sparse import Csr, Matrix, canonical_csr
from gnss_tomo_gpu.errors import InputError

Bounds = tuple[ArrayLike | None, ArrayLike | None]
Order = str | ArrayLike


class CheckedMatrix(NamedTuple):
    """All that does not depend on b. With noise, each row has one more unknown, which follows those of the caller."""

    rows: Prepared
    sizes: MatrixSizes
    shape: tuple[int, int]  # as given

    @property
    def has_noise(self) -> bool:
        """Whether there are such unknowns."""
        return self.rows.matrix.shape != self.shape


def checked_matrix(A: Matrix, column_scale: ArrayLike | None, noise: ArrayLike | None) -> CheckedMatrix:
    """Its arrays may be the caller's own."""
    matrix, scale = canonical_csr("A", A), None
    rows, columns = shape = matrix.shape
    xp = array_module(matrix.values)
    if column_scale is not None:
        scale = _vector("column_scale", column_scale, matrix.values, np.dtype(float), (columns,))
        checks.require_finite("column_scale", scale)
        checks.refuse_any(scale <= 0, "column_scale[{}] must be above 0")
    if noise is not None:
        deviations = xp.zeros(rows) + _vector("noise", noise, matrix.values, np.dtype(float), (), (rows,))
        checks.require_finite("noise", deviations, float(np.finfo(float_type(matrix.values)).max))
        checks.refuse_any(deviations < 0, "noise[{}] must not be negative: it is a standard deviation")
        matrix = _with_noise(matrix, deviations)
        scale = None if scale is None else xp.concatenate([scale, xp.ones(rows)])
    return CheckedMatrix(Prepared(matrix, scale), matrix_sizes(matrix, scale), shape)


def checked_system(
    matrix: CheckedMatrix, b: ArrayLike, x0: ArrayLike | None, order: Order, bounds: Bounds | None, seed: int
) -> System:
    """Its dense arrays are float32 if A and b are."""
    (rows, columns), prepared, b = matrix.shape, matrix.rows, checks.real_array("b", b)
    if b.ndim not in (1, 2) or len(b) != rows or 0 in b.shape[1:]:
        raise InputError(f"b must have shape ({rows},) or ({rows}, r), to match A; not {b.shape}")
    checks.require_finite("b", b)
    xp, dtype = array_module(prepared.matrix.values, b, x0), float_type(prepared.matrix.values, b)
    right_sides = xp.asarray(b if b.ndim == 2 else b[:, None], dtype)

    start = xp.zeros((prepared.matrix.shape[1], right_sides.shape[1]), dtype)
    if x0 is not None:
        guess = _vector("x0", x0, start, dtype, *dict.fromkeys([(columns,), (columns, *b.shape[1:])]))
        checks.require_finite("x0", guess)
        start[:columns] = guess if guess.ndim == 2 else guess[:, None]
    limits = None if bounds is None else _checked_bounds(bounds, columns, start)
    if limits is not None:
        start = xp.minimum(xp.maximum(start, limits[0][:, None]), limits[1][:, None])
    scale = None if prepared.scale is None else _scale_as(xp.asarray(prepared.scale), dtype)
    sweep = row_order(order, right_sides[:, 0], seed)
    return System(prepared.matrix, right_sides, start, sweep, scale, limits, prepared.packed)


def _vector(name: str, values: ArrayLike, beside: Array, dtype: np.dtype, *shapes: tuple[int, ...]) -> Array:
    """On the host or the device, as ``beside`` is."""
    array, xp = checks.real_array(name, values), array_module(beside)
    if array.shape not in shapes:
        raise InputError(f"{name} must have shape {' or '.join(map(str, shapes))}, to match A; not {array.shape}")
    return xp.asarray(array if xp is not np else to_host(array), dtype)


def _scale_as(scale: Array, dtype: np.dtype) -> Array:
    if dtype == np.float32:
        limits = np.finfo(dtype)
        checks.refuse_any((scale < limits.tiny) | (scale > limits.max), "column_scale[{}] does not fit in float32")
    return scale.astype(dtype, copy=False)


def _checked_bounds(bounds: Bounds, columns: int, start: Array) -> tuple[Array, Array]:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError("bounds must be a pair (lower, upper); either may be None")
    xp = array_module(start)
    lower, upper = xp.full(len(start), -math.inf, start.dtype), xp.full(len(start), math.inf, start.dtype)
    for limits, bound in zip((lower, upper), bounds, strict=True):
        if bound is not None:
            limits[:columns] = _vector("a bound", bound, start, start.dtype, (), (columns,))
    usable = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
    checks.refuse_any(~usable, "the bounds of column {} are NaN or admit no value")
    return lower, upper


def _with_noise(matrix: Csr, deviations: Array) -> Csr:
    """[A, diag(deviations)], whose solution of least norm is the damped one (Herman, Lent and Hurwitz 1980)."""
    xp, (rows, columns) = array_module(matrix.values), matrix.shape
    row_starts = matrix.row_starts.astype(np.int64) + xp.arange(rows + 1)
    added, count = row_starts[1:] - 1, len(matrix.values) + rows
    is_given = xp.ones(count, bool)
    is_given[added] = False
    values, numbers = xp.empty(count, float_type(matrix.values)), xp.empty(count, np.int32)
    values[is_given], numbers[is_given] = matrix.values, matrix.columns
    values[added], numbers[added] = deviations, columns + xp.arange(rows)
    return Csr(values, numbers, row_starts, (rows, columns + rows))
