"""How the package compiles with Numba."""

import hashlib
import re
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba


@cache
def _source_digest(module: str) -> str:
    """Of a module and of all the compiled modules of the package that it imports."""
    source = Path(str(sys.modules[module].__file__)).read_text("utf-8")
    if not re.search(r"^(from|import) (numba|gnss_tomo_gpu.compute.jit)", source, re.MULTILINE):
        return ""
    imported = re.findall(r"^from (gnss_tomo_gpu\S+) import", source, re.MULTILINE)
    return hashlib.sha256("".join([source, *map(_source_digest, imported)]).encode()).hexdigest()


def cache_on_disk(dispatcher: Any) -> Any:
    """Keep a CPU or CUDA function's compiled code between runs."""
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        warnings.warn("No folder can hold compiled kernels, so every run compiles. Set NUMBA_CACHE_DIR.", stacklevel=1)
        return dispatcher
    # Numba watches only a kernel's own file, so an edit to the maths that it inlines would leave stale code in use.
    own_key = dispatcher._cache._index_key
    dispatcher._cache._index_key = lambda *arguments: (
        *own_key(*arguments),
        _source_digest(dispatcher.py_func.__module__),
    )
    return dispatcher


def lacks_cached_code(dispatcher: Any) -> bool:
    """Whether a function has a cache on disk, and nothing in it."""
    files = getattr(dispatcher._cache, "_cache_file", None)
    return files is not None and not files._load_index()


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
