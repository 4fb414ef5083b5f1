"""Choose the back end for a call."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.cpu.backend import CpuBackend
from gnss_tomo_gpu.errors import InputError

Result = TypeVar("Result")

BACKENDS = ("auto", "cpu", "cuda")


def dispatch(backend: str, inputs: Sequence[Any], cpu_seconds: float, call: Callable[[Any], Result]) -> Result:
    """Run ``call(back_end)``."""
    if checks.choice("backend", backend, BACKENDS) == "cuda":
        raise InputError("this build has no CUDA back end")
    return call(CpuBackend)
