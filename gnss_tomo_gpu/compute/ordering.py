"""The order in which ART takes the rows."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import Array, array_module
from gnss_tomo_gpu.errors import InputError

_FEW_KEYS = 256


def pnd_order(count: int) -> np.ndarray:
    """The prime-number-decomposition order of ``count`` rows, which keeps successive rows far apart.

    Counts in the mixed radix of the prime factors, smallest first, and reverses the digits (Herman and Meyer 1993;
    Ding, Zhang and Zhang 2017, Table 1). A prime has one digit and would give the identity, so the next composite
    is used and its surplus skipped.

    Returns
    -------
    (count,) int64 array
        A permutation of ``range(count)``.
    """
    return _pnd_order(checks.integer("count", count, at_least=0)).copy()


@lru_cache(maxsize=64)
def _pnd_order(count: int) -> np.ndarray:
    if count < 2:
        return np.arange(count, dtype=np.int64)
    padded = count
    while len(factors := _prime_factors(padded)) < 2:
        padded += 1
    order = np.arange(padded, dtype=np.int64).reshape(factors).ravel(order="F")
    return order[order < count]


def _prime_factors(number: int) -> list[int]:
    factors, divisor = [], 2
    while divisor * divisor <= number:
        if number % divisor:
            divisor += 1
        else:
            factors.append(divisor)
            number //= divisor
    return [*factors, number]


def row_order(order: str | ArrayLike, observations: Array, seed: int) -> Array:
    """The rows of one sweep, as int64, from a name or from row numbers."""
    count, xp = len(observations), array_module(observations)
    if isinstance(order, str):
        checks.choice("order", order, ("pnd", "natural", "random"))
        if order == "pnd":
            return _falling(observations)[xp.asarray(_pnd_order(count))]
        return xp.arange(count) if order == "natural" else xp.asarray(np.random.default_rng(seed).permutation(count))
    rows = checks.real_array("order", order)
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise InputError(f"order must be a name or a 1-D array of integers, not {rows.dtype} of shape {rows.shape}")
    checks.refuse_any((rows < 0) | (rows >= count), f"order[{{}}] is outside the matrix's rows, 0 to {count - 1}")
    return rows.astype(np.int64)


def _falling(values: Array) -> Array:
    """Equal values keep their order."""
    keys = -values
    if array_module(keys) is np and len(keys) > _FEW_KEYS:
        order = keys.argsort()  # vectorised, and several times quicker than the stable sort
        ranked = keys[order]
        if (ranked[1:] != ranked[:-1]).all():
            return order
    return keys.argsort(kind="stable")
