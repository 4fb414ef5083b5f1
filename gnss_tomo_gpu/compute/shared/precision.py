"""The shared maths in float32, from the same source.

In Numba a literal is a float64, and so is an integer times a float32. One such term would carry a whole kernel back
to float64. So the maths converts its integers with `real`, and `in_float32` narrows that and every constant.
"""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any, TypeAlias, cast

import numba
import numpy as np

from gnss_tomo_gpu.compute.runtime.jit import inlined

Real: TypeAlias = Any
"""A float or, on the CPU, a vector of them. Only Numba has a name for the second."""

real = cast(Callable[[float], float], numba.float64)
"""The type in which the maths computes."""


@cache
def in_float32(function: FunctionType) -> FunctionType:
    """A copy of a plain Python function, and of all the inlined ones that it calls, that computes in float32."""
    code = function.__code__
    narrow_code = code.replace(co_consts=tuple(map(_narrowed, code.co_consts)))
    used = {name: _narrowed(value) for name, value in function.__globals__.items() if name in code.co_names}
    return FunctionType(narrow_code, function.__globals__ | used, closure=function.__closure__)


def _narrowed(value: object) -> object:
    if value is real:
        return numba.float32
    if isinstance(value, float):
        return np.float32(value)
    if isinstance(value, tuple):
        return tuple(map(_narrowed, value))
    if source := getattr(value, "py_func", None):  # of a compiled function
        return inlined(in_float32(source))
    return value
