"""Tell host arrays from device arrays, without importing CuPy."""

import sys
from typing import Any

import numpy as np


def on_device(*values: Any) -> bool:
    """Whether any value is a CuPy array or a cupyx sparse matrix."""
    cupy = sys.modules.get("cupy")
    return cupy is not None and any(
        isinstance(value, cupy.ndarray) or type(value).__module__.startswith("cupyx.") for value in values
    )


def array_module(*values: Any) -> Any:
    """CuPy if any value is on a device, and NumPy otherwise."""
    return sys.modules["cupy"] if on_device(*values) else np


def to_host(value: Any) -> Any:
    """The value, copied from its device if it is on one."""
    return value.get() if on_device(value) else value


def packed(array: Any, dtype: Any = np.float64) -> np.ndarray:
    """A contiguous, writeable host array, so that each kernel is compiled for one kind of array only."""
    host = np.ascontiguousarray(to_host(array), dtype)
    return host if host.flags.writeable and host.flags.aligned else host.copy()


def float_type(*arrays: Any) -> np.dtype:
    """float32 if every array is, and float64 otherwise."""
    return np.dtype(np.float32 if all(array.dtype == np.float32 for array in arrays) else np.float64)
