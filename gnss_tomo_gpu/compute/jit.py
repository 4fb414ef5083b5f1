"""How the package compiles with Numba."""

import hashlib
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba


@cache
def _shared_source_digest() -> str:
    folder = Path(__file__).parent
    sources = [Path(__file__), folder / "cpu" / "simd.py", *sorted(folder.glob("shared/*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def cache_on_disk(dispatcher: Any) -> Any:
    """Keep a CPU or CUDA function's compiled code between runs."""
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        warnings.warn("No folder can hold compiled kernels, so every run compiles. Set NUMBA_CACHE_DIR.", stacklevel=1)
        return dispatcher
    # Numba watches only a kernel's own file, so an edit to the maths that it inlines would leave stale code in use.
    own_key = dispatcher._cache._index_key
    dispatcher._cache._index_key = lambda *arguments: (*own_key(*arguments), _shared_source_digest())
    return dispatcher


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    return cache_on_disk(numba.njit(nogil=True, error_model="numpy", **options)(function))


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that may allocate. It releases the GIL and is cached on disk."""
    return _compile(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a hot loop over preallocated arrays. Reference counting is off: it would cost more than the maths."""
    return _compile(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Mark maths that is pasted into its caller, and so compiles for whichever target the caller does."""
    return numba.njit(inline="always", error_model="numpy")(function)
