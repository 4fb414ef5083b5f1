"""Stacks of small factorisations by cuSOLVER and cuBLAS."""

from types import ModuleType

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.backend import Eigenvectors, Factors


def whiten(xp: ModuleType, matrices: Array) -> Factors:
    """See `Backend.whiten`."""
    from cupyx.scipy.linalg import solve_triangular

    identity = xp.eye(matrices.shape[1])
    lower = xp.linalg.cholesky(matrices)
    # CuPy does not say which matrices failed. Their factors stop short, and so do not give the diagonal back.
    diagonal = matrices.diagonal(axis1=1, axis2=2)
    fits = abs((lower * lower).sum(axis=2) - diagonal) <= 1e-9 * diagonal
    sound = (fits & (lower.diagonal(axis1=1, axis2=2) > 0)).all(axis=1)
    lower = xp.where(sound[:, None, None], lower, identity)
    return Factors(solve_triangular(lower, identity + xp.zeros((len(lower), 1, 1)), lower=True), sound)


def invert(xp: ModuleType, matrices: Array) -> Factors:
    """See `Backend.invert`."""
    whiteners, sound = whiten(xp, matrices)
    return Factors(whiteners.swapaxes(1, 2) @ whiteners, sound)


def eigenvectors(xp: ModuleType, matrices: Array, floor: float) -> Eigenvectors:
    """See `Backend.eigenvectors`."""
    values, columns = xp.linalg.eigh(matrices)
    wanted = values[:, ::-1] > np.float32(floor)
    counts = to_host(wanted.sum(axis=1))
    vectors = columns.swapaxes(1, 2)[:, ::-1] * wanted[:, :, None]
    return Eigenvectors(vectors[:, : counts.max()], counts)
