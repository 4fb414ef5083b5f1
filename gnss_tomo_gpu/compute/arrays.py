"""Tell host arrays from device arrays, without importing CuPy."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import wraps
from types import ModuleType
from typing import Any, ParamSpec, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from gnss_tomo_gpu.errors import InputError

Array: TypeAlias = np.ndarray
"""A NumPy array, or a CuPy one, which has the same interface."""

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_device(*values: object) -> bool:
    """Whether any value is a CuPy array or a cupyx sparse matrix."""
    cupy = sys.modules.get("cupy")
    if cupy is None:
        return False
    return any(isinstance(value, cupy.ndarray) or type(value).__module__.startswith("cupyx.") for value in values)


def array_module(*values: object) -> ModuleType:
    """CuPy if any value is on a device, and NumPy otherwise."""
    return sys.modules["cupy"] if on_device(*values) else np


def as_array(value: ArrayLike) -> Array:
    """A device array as it is, and anything else as a NumPy array."""
    return cast(Array, value) if on_device(value) else np.asarray(value)


def to_host(value: Any) -> Any:
    """The value, copied from its device if it is on one."""
    return value.get() if type(value) is not np.ndarray and on_device(value) else value


def copy_to_host(values: ArrayLike, target: np.ndarray) -> None:
    """Fill a contiguous array. Values on a device are cast there, and come straight into it."""
    if on_device(values):
        array_module(values).ascontiguousarray(values, target.dtype).reshape(target.shape).get(out=target)
    else:
        target[...] = np.reshape(to_host(values), target.shape)


def packed(array: ArrayLike, dtype: DTypeLike = np.float64) -> np.ndarray:
    """A contiguous, writeable host array, so that each kernel is compiled for one kind of array only."""
    host = np.ascontiguousarray(to_host(array), dtype)
    return host if host.flags.writeable and host.flags.aligned else host.copy()


def float_type(*arrays: Array) -> np.dtype:
    """float32 if every array is, and float64 otherwise."""
    return np.dtype(np.float32 if all(array.dtype == np.float32 for array in arrays) else np.float64)


def join(arrays: Sequence[Array]) -> Array:
    """Concatenate along the first axis: on a device if any part is there. A single part is not copied."""
    xp = array_module(*arrays)
    return arrays[0] if len(arrays) == 1 else xp.concatenate([xp.asarray(array) for array in arrays])


def appended(array: Array, more: Array) -> Array:
    """Joined to a 1-D array. If that is the start of a longer one, whose rest must be spare, it is not copied."""
    whole, length = array.base, len(array) + len(more)
    is_its_start = isinstance(whole, np.ndarray) and np.shares_memory(whole[:1], array[:1])
    if whole is None or not is_its_start or whole.dtype != array.dtype or len(whole) < length:
        return join([array, more])
    whole[len(array) : length] = more
    return whole[:length]


def on_callers_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make the device of the CuPy arguments the current one for the call. CuPy then uses its current stream."""

    @wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if sys.modules.get("cupy") is None:
            return function(*arguments, **options)
        devices = {device.id: device for device in _devices([*arguments, *options.values()], depth=2)}
        if len(devices) > 1:
            raise InputError(f"the arguments are on different GPUs: {sorted(devices)}")
        with next(iter(devices.values()), nullcontext()):
            return function(*arguments, **options)

    return wrapper


def _devices(value: Any, depth: int) -> Iterator[Any]:
    if on_device(value):
        yield (value.data if hasattr(value, "tocsr") else value).device
    elif hasattr(value, "held_values"):  # a prepared matrix
        yield from _devices(value.held_values, 0)
    elif depth and isinstance(value, list | tuple) and value and not isinstance(value[0], int | float):
        for item in value:
            yield from _devices(item, depth - 1)
