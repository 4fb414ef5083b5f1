"""Stacks of small factorisations by LAPACK.

NumPy's own calls refuse a whole stack for one bad matrix, and SciPy's hold the GIL. So these call SciPy's LAPACK
through ctypes. LAPACK sees each matrix transposed, so its upper triangle is our lower one.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba.extending import get_cython_function_address

from gnss_tomo_gpu.compute.backend import Eigenvectors, Factors

_UPPER, _LOWER, _NOT_UNIT, _VECTORS = b"U", b"L", b"N", b"V"


@cache
def _routine(name: str, arguments: int) -> Callable[..., None]:
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)
    return prototype(get_cython_function_address("scipy.linalg.cython_lapack", name))


def _integer(value: int) -> object:
    return ctypes.byref(ctypes.c_int(value))


def invert(matrices: np.ndarray) -> Factors:
    """See `Backend.invert`."""
    lower, sound = _after_cholesky(matrices, _routine("dpotri", 5), _UPPER)
    return Factors(np.where(np.tri(lower.shape[1], dtype=bool), lower, lower.swapaxes(1, 2)), sound)


def whiten(matrices: np.ndarray) -> Factors:
    """See `Backend.whiten`."""
    lower, sound = _after_cholesky(matrices, _routine("dtrtri", 6), _UPPER, _NOT_UNIT)
    return Factors(np.tril(lower), sound)


def _after_cholesky(matrices: np.ndarray, routine: Callable[..., None], *flags: bytes) -> Factors:
    """Factorise each matrix in place, and apply a routine to the factor. Only the lower triangles mean anything."""
    matrices = np.ascontiguousarray(matrices, np.float64)
    factorise, size, failure = _routine("dpotrf", 5), _integer(matrices.shape[1]), ctypes.c_int()
    first, sound = matrices.ctypes.data, np.empty(len(matrices), bool)
    for number in range(len(matrices)):
        arguments = size, first + number * matrices[0].nbytes, size, ctypes.byref(failure)
        factorise(_UPPER, *arguments)
        if not failure.value:
            routine(*flags, *arguments)
        sound[number] = not failure.value
    sound &= np.isfinite(matrices.diagonal(axis1=1, axis2=2)).all(axis=1)
    if not sound.all():
        matrices[~sound] = np.eye(matrices.shape[1])
    return Factors(matrices, sound)


def eigenvectors(matrices: np.ndarray, floor: float) -> Eigenvectors:
    """See `Backend.eigenvectors`."""
    found = [_leading(matrix, floor) for matrix in np.ascontiguousarray(matrices, np.float32)]
    counts = np.array([len(own) for own in found])
    vectors = np.zeros((len(found), counts.max(), matrices.shape[1]), np.float32)
    for padded, own in zip(vectors, found, strict=True):
        padded[: len(own)] = own
    return Eigenvectors(vectors, counts)


def _leading(matrix: np.ndarray, floor: float) -> np.ndarray:
    count, failure = len(matrix), ctypes.c_int()
    values = np.empty(count, np.float32)
    work = np.empty(1 + 70 * count + 2 * count**2, np.float32)
    integer_work = np.empty(3 + 5 * count, np.intc)
    _routine("ssyevd", 11)(
        _VECTORS,
        _LOWER,
        _integer(count),
        matrix.ctypes.data,
        _integer(count),
        values.ctypes.data,
        work.ctypes.data,
        _integer(len(work)),
        integer_work.ctypes.data,
        _integer(len(integer_work)),
        ctypes.byref(failure),
    )
    if failure.value:  # all the directions lose nothing
        return np.eye(count, dtype=np.float32)
    return matrix[values > floor][::-1]
