"""Choose the back end for a call."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import array_module, on_device
from gnss_tomo_gpu.compute.cpu.backend import CpuBackend
from gnss_tomo_gpu.compute.cuda import availability
from gnss_tomo_gpu.errors import BackendError, BackendWarning, InputError

Result = TypeVar("Result")

BACKENDS = ("auto", "cpu", "cuda")
WORTH_A_GPU_SECONDS = 0.1  # of CPU work: an estimate of where transfers and launches stop mattering

_reported: set[str] = set()


def dispatch(backend: str, inputs: Sequence[Any], cpu_seconds: float, call: Callable[[Any], Result]) -> Result:
    """Run ``call(back_end)``. Results are delivered to where the ``inputs`` are: the host or a device.

    ``auto`` tries the GPU if the inputs are on it or the work is large. Should that fail, it warns once for each
    kind of failure and uses the CPU.
    """
    checks.choice("backend", backend, BACKENDS)
    worth_trying = on_device(*inputs) or (cpu_seconds >= WORTH_A_GPU_SECONDS and availability.cupy_installed())
    if backend == "cuda" or (backend == "auto" and worth_trying):
        try:
            return _on_gpu(call, keep_on_device=on_device(*inputs))
        except BackendError as error:
            if backend == "cuda":
                raise
            if (kind := str(error).partition("(")[0]) not in _reported:
                _reported.add(kind)
                warnings.warn(f"Using the CPU. {error}", BackendWarning, stacklevel=2)
    return call(CpuBackend(array_module(*inputs)))


def _on_gpu(call: Callable[[Any], Result], keep_on_device: bool) -> Result:
    device = availability.usable_device()
    from gnss_tomo_gpu.compute.cuda.backend import CudaBackend

    try:
        return call(CudaBackend(device, keep_on_device))
    except (InputError, BackendError):
        raise
    except Exception as error:
        raise BackendError(f"CUDA failed: {availability.describe(error)}") from error
