"""How the package compiles with Numba."""

import hashlib
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from gnss_tomo_gpu.notices import warn

Function = TypeVar("Function", bound=Callable[..., object])


@cache
def source_digest(module: str) -> str:
    """Of a module and of all the compiled modules of the package that it imports."""
    source = Path(str(sys.modules[module].__file__)).read_text("utf-8")
    if not re.search(r"^(from|import) (numba|gnss_tomo_gpu.compute.runtime.jit)", source, re.MULTILINE):
        return ""
    imported = re.findall(r"^from (gnss_tomo_gpu\S+) import", source, re.MULTILINE)
    return hashlib.sha256("".join([source, *map(source_digest, imported)]).encode()).hexdigest()


def cached_on_disk(jit: Callable[..., Any], function: Callable[..., Any], **options: object) -> Any:
    """A function compiled by ``numba.njit`` or ``cuda.jit``, whose code is kept between runs."""
    # Numba watches only a kernel's own file, so an edit to the maths that it inlines would leave stale code in use.
    # Under a new name it is a new function.
    function.__qualname__ = f"{function.__name__}_{source_digest(function.__module__)[:8]}"
    try:
        return jit(cache=True, **options)(function)
    except RuntimeError:
        warn("No folder can hold compiled kernels, so every run compiles. Set NUMBA_CACHE_DIR.", UserWarning)
        return jit(**options)(function)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function for the CPU. It releases the GIL and is cached on disk."""
    return cached_on_disk(numba.njit, function, nogil=True, error_model="numpy")


def inlined(function: Callable[..., Any]) -> Any:
    """Mark maths that is pasted into its caller, and so compiles for whichever target the caller does."""
    return numba.njit(inline="always", error_model="numpy")(function)


def routine(function: Function) -> Function:
    """Mark a part of a kernel. Python never calls it, which spares most of the compiling."""
    return cast(Function, register_jitable(error_model="numpy")(function))


def helper(function: Function) -> Function:
    """A `routine` that is small enough to be pasted into its callers."""
    return cast(Function, register_jitable(error_model="numpy", forceinline=True)(function))
