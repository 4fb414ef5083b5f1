"""The order in which ART takes the rows."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import Array, array_module
from gnss_tomo_gpu.errors import InputError

_FEW_KEYS = 512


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
    keys = 0.0 - values  # which leaves no negative zero
    if array_module(keys) is not np or len(keys) <= _FEW_KEYS:
        return keys.argsort(kind="stable")
    order = _nearly_rising(keys)
    ranked = keys[order]
    return order[ranked.argsort(kind="stable")] if (ranked[1:] < ranked[:-1]).any() else order


def _nearly_rising(keys: np.ndarray) -> np.ndarray:
    """The order of the keys' leading bits. NumPy sorts integers several times faster than it finds an order."""
    position_bits = (1 << len(keys).bit_length()) - 1
    integers = keys.astype(np.float64).view(np.int64)
    integers ^= (integers >> 63) & np.iinfo(np.int64).max  # so that negative ones rise with their floats too
    integers &= ~position_bits
    integers |= np.arange(len(keys))
    integers.sort()
    return integers & position_bits
