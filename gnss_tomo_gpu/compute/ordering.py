"""The order in which ART takes the rows."""

from functools import lru_cache
from typing import Any

import numpy as np

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import array_module
from gnss_tomo_gpu.errors import InputError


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


def row_order(order: Any, observations: Any, seed: int) -> Any:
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


def _falling(values: Any) -> Any:
    return (-values).argsort(kind="stable")
