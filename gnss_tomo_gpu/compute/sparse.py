"""Bring any matrix to checked, canonical CSR arrays."""

from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import Array, array_module, on_device
from gnss_tomo_gpu.compute.runtime.jit import compiled
from gnss_tomo_gpu.errors import InputError

Sparse: TypeAlias = scipy.sparse.csr_matrix
"""SciPy's, or that of cupyx, which has the same interface."""
Matrix: TypeAlias = Sparse | scipy.sparse.sparray | scipy.sparse.spmatrix | ArrayLike
"""Sparse in any format, or dense."""


class Csr(NamedTuple):
    """A matrix with sorted columns and no duplicates, on the host or on a device."""

    values: Array
    columns: Array
    row_starts: Array
    shape: tuple[int, int]


def sparse_module(on_gpu: bool) -> ModuleType:
    """``cupyx.scipy.sparse`` or ``scipy.sparse``."""
    if on_gpu:
        import cupyx.scipy.sparse

        return cupyx.scipy.sparse
    return scipy.sparse


def csr_matrix(csr: Csr) -> Sparse:
    """The SciPy or cupyx matrix that shares the arrays."""
    row_starts = csr.row_starts.astype(np.int32, copy=False) if len(csr.values) < 2**31 else csr.row_starts
    if on_device(csr.values):
        matrix = sparse_module(on_gpu=True).csr_matrix((*csr[:2], row_starts), shape=csr.shape)
    else:  # SciPy's constructor would copy arrays that are a small part of a larger one
        matrix = scipy.sparse.csr_matrix(csr.shape, dtype=csr.values.dtype)
        matrix.data, matrix.indptr = csr.values, row_starts
        matrix.indices = csr.columns.astype(row_starts.dtype, copy=False)
    matrix.has_canonical_format = True
    return matrix


def used_columns(csr: Csr) -> Array:
    """A mask (n,) of the columns that hold an entry."""
    used = array_module(csr.columns).zeros(csr.shape[1], bool)
    if on_device(used):
        used[csr.columns] = True
    else:
        _mark(csr.columns, used)
    return used


@compiled
def _mark(columns: np.ndarray, used: np.ndarray) -> None:
    for column in columns:
        used[np.uint32(column)] = True


def canonical_csr(name: str, matrix: Any) -> Csr:
    """Of a sparse or dense matrix. Its structure is checked first, since converting a broken one can crash."""
    sparse = sparse_module(on_device(matrix))
    if hasattr(matrix, "matvec") and not hasattr(matrix, "tocsr"):
        raise InputError(
            f"{name} is a LinearOperator, but ART needs the rows themselves: give a sparse or dense matrix"
        )
    if not sparse.issparse(matrix):
        matrix = checks.real_array(name, matrix)
    if matrix.ndim != 2:
        raise InputError(f"{name} must be a matrix, not of shape {matrix.shape}")
    if matrix.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, not {matrix.dtype}")
    if max(matrix.shape) >= 2**28:
        raise InputError(f"{name} has shape {matrix.shape}; the limit is {2**28 - 1} rows and columns")
    if not sparse.issparse(matrix):
        checks.require_finite(name, matrix)
        matrix = sparse.csr_matrix(matrix if matrix.dtype == np.float32 else matrix.astype(np.float64))
    _check_structure(name, matrix)
    if matrix.format != "csr":
        matrix = matrix.tocsr()
        _check_structure(name, matrix)
    csr = _arrays(matrix)
    if not _is_canonical(csr):
        # Built anew, because a matrix's cached flags go stale when its arrays are edited.
        matrix = sparse.csr_matrix((csr.values.astype(_summable(csr.values)), *csr[1:3]), shape=csr.shape, copy=True)
        matrix.sum_duplicates()
        csr = _arrays(matrix)
    return csr


def _summable(values: Array) -> type:
    return np.float32 if values.dtype == np.float32 else np.float64


def _arrays(matrix: Sparse) -> Csr:
    count = int(matrix.indptr[-1])
    return Csr(checks.at_most_double(matrix.data[:count]), matrix.indices[:count], matrix.indptr, matrix.shape)


def _check_structure(name: str, matrix: Sparse) -> None:
    rows, columns = matrix.shape
    if matrix.format == "coo":
        if not len(matrix.row) == len(matrix.col) == len(matrix.data):
            raise InputError(f"{name}.row, {name}.col and {name}.data differ in length")
        _check_range(f"{name}.row", matrix.row, rows)
        _check_range(f"{name}.col", matrix.col, columns)
    elif matrix.format in ("csr", "csc", "bsr"):
        if matrix.format == "bsr":
            rows, columns = rows // matrix.blocksize[0], columns // matrix.blocksize[1]
        major, minor = (columns, rows) if matrix.format == "csc" else (rows, columns)
        starts = matrix.indptr
        if starts.shape != (major + 1,) or starts[0] != 0 or starts[-1] > min(len(matrix.indices), len(matrix.data)):
            raise InputError(f"{name}.indptr must have {major + 1} values, from 0 to the number of stored entries")
        checks.refuse_any(starts[1:] < starts[:-1], f"{name}.indptr falls after position {{}}")
        _check_range(f"{name}.indices", matrix.indices[: int(starts[-1])], minor)


def _check_range(name: str, indices: Array, count: int) -> None:
    if indices.dtype.kind not in "iu":
        raise InputError(f"{name} must hold integers, not {indices.dtype}")
    if indices.size and (indices.min() < 0 or indices.max() >= count):
        checks.refuse_any((indices < 0) | (indices >= count), f"{name}[{{}}] is outside the matrix, 0 to {count - 1}")


def _is_canonical(csr: Csr) -> bool:
    xp = array_module(csr.columns)
    rising = xp.ones(len(csr.columns) + 1, bool)
    xp.greater(csr.columns[1:], csr.columns[:-1], out=rising[1:-1])
    rising[csr.row_starts] = True
    return bool(rising.all())
