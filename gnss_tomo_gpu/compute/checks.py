"""Argument checks. The kernels check nothing, so all that reaches them passes through here first."""

import math
import numbers
from collections.abc import Collection, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute.arrays import Array, array_module
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.scalars import plain_scalar

LARGEST_COORDINATE = 1e15  # so that no squared distance overflows


def real_array(name: str, values: ArrayLike) -> Array:
    """The argument as an array of real numbers, on the device where it already is."""
    try:
        array = array_module(values).asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise InputError(f"{name} has masked values; remove or fill them")
    return at_most_double(array)


def at_most_double(array: Array) -> Array:
    """No kernel has a long double. One that overflows becomes infinite, and is refused as that."""
    if array.dtype.itemsize <= 8:
        return array
    with np.errstate(over="ignore"):
        return array.astype(np.float64)


def require_finite(name: str, array: Array, limit: float = math.inf) -> None:
    """Refuse NaN, infinity and magnitudes of ``limit`` or more, naming the first."""
    if array.size:
        finite_range(name, array, limit)


def finite_range(name: str, array: Array, limit: float = math.inf) -> tuple[float, float]:
    """The least and the greatest value of an array that is not empty, checked as by `require_finite`."""
    least, greatest = float(array.min()), float(array.max())
    if not (-limit < least and greatest < limit):
        first = int((~(abs(array.astype(np.float64)) < limit)).argmax())
        place = ", ".join(str(axis) for axis in np.unravel_index(first, array.shape))
        wanted = "finite" if limit == math.inf else f"finite and smaller than {limit:g}"
        raise InputError(f"{name}[{place}] is {float(array.ravel()[first])}; values must be {wanted}")
    return least, greatest


def coordinates(name: str, values: ArrayLike, width: int) -> Array:
    """A finite (n, width) array."""
    array = real_array(name, values)
    if array.shape == (0,):
        array = array.reshape(0, width)
    if array.ndim != 2 or array.shape[1] != width:
        raise InputError(f"{name} must have shape (n, {width}), not {array.shape}")
    require_finite(name, array, LARGEST_COORDINATE)
    return array


def rays(origins: ArrayLike, directions: ArrayLike) -> tuple[Array, Array]:
    """Matching (m, 3) origins and directions, none of zero length."""
    origins, directions = coordinates("origins", origins, 3), coordinates("directions", directions, 3)
    if len(origins) != len(directions):
        raise InputError(f"there are {len(origins)} origins but {len(directions)} directions")
    refuse_any(squared_lengths(directions) < 1e-200, "directions[{}] has no length")
    return origins, directions


def squared_lengths(directions: Array) -> Array:
    """Of (m, 3) vectors, in float64."""
    east, north, up = directions.astype(np.float64, copy=False).T
    return east * east + north * north + up * up


def refuse_any(faulty: Array, message: str) -> None:
    """Raise if any element is true. The message takes the position of the first."""
    if faulty.any():
        raise InputError(message.format(int(faulty.argmax())))


def increasing(name: str, values: ArrayLike, at_least: int = 0) -> Array:
    """A finite, strictly increasing 1-D array."""
    array = real_array(name, values)
    if array.ndim != 1:
        raise InputError(f"{name} must be one-dimensional, not of shape {array.shape}")
    if len(array) < at_least:
        raise InputError(f"{name} needs at least {at_least} values, not {len(array)}")
    require_finite(name, array, LARGEST_COORDINATE)
    refuse_any(array[1:] <= array[:-1], f"{name} must be strictly increasing, but the value after {name}[{{}}] is not")
    return array


def integer(name: str, value: object, at_least: int) -> int:
    """A whole number of at least a given size."""
    value = plain_scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < at_least:
        raise InputError(f"{name} must be an integer of at least {at_least}, not {value!r}")
    return int(value)


def number(name: str, value: object, above: float = 0.0, below: float = math.inf, *, or_equal: bool = False) -> float:
    """A number strictly between two limits; ``or_equal`` admits the lower one."""
    value = plain_scalar(value)
    if not isinstance(value, numbers.Real) or not (above < float(value) < below or (or_equal and value == above)):
        low = f"{'at least' if or_equal else 'above'} {above:g}"
        high = "finite" if below == math.inf else f"below {below:g}"
        raise InputError(f"{name} must be a number, {low} and {high}, not {value!r}")
    return float(value)


def choice(name: str, value: object, options: Collection[str]) -> str:
    """One of a few names."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(options)}; not {value!r}")
    return value


def curvature(radius: object) -> float:
    """1 / radius, or 0 for flat planes."""
    return 0.0 if radius is None else 1.0 / number("radius", radius)


@contextmanager
def naming(kind: str, position: int, count: int) -> Iterator[None]:
    """Say which item of a batch an error is about."""
    try:
        yield
    except InputError as error:
        if count == 1:
            raise
        raise InputError(f"{kind} {position}: {error}") from None
