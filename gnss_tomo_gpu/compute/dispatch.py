"""Choose the back end for a call."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from gnss_tomo_gpu.compute import checks, work
from gnss_tomo_gpu.compute.arrays import array_module, on_device
from gnss_tomo_gpu.compute.backend import Backend
from gnss_tomo_gpu.compute.cpu.backend import CpuBackend
from gnss_tomo_gpu.compute.cuda import availability, failures
from gnss_tomo_gpu.compute.work import Work
from gnss_tomo_gpu.errors import BackendError, BackendWarning

Result = TypeVar("Result")

BACKENDS = ("auto", "cpu", "cuda")


@dataclass
class _History:
    """What ``auto`` remembers within a process."""

    has_share_of_a_gpu: bool = True
    has_context: bool = False
    compiled: set[str] = field(default_factory=set)
    forgone_seconds: float = 0.0  # of CPU work that a started GPU could have had
    reported: set[str] = field(default_factory=set)


_history = _History()


def dispatch(
    backend: str, inputs: Sequence[object], job: Work, call: Callable[[Backend], Result], *, resident: bool = False
) -> Result:
    """Run ``call(back_end)``. Results go to where the ``inputs`` are; with ``resident``, they stay where they are made.

    ``auto`` tries the GPU if the inputs are on it or the work repays it. Should that fail, it warns once for each
    kind of failure and uses the CPU.
    """
    checks.choice("backend", backend, BACKENDS)
    if backend == "cuda" or (backend == "auto" and (on_device(*inputs) or _repays_a_gpu(job))):
        try:
            return _on_gpu(job, call, keep_on_device=resident or on_device(*inputs))
        except BackendError as error:
            if backend == "cuda":
                raise
            if (kind := str(error).partition("(")[0]) not in _history.reported:
                _history.reported.add(kind)
                warnings.warn(f"Using the CPU. {error}", BackendWarning, stacklevel=2)
    return call(CpuBackend(array_module(*inputs)))


def leave_gpus_to_others() -> None:
    """Keep ``auto`` on the CPU in this process."""
    _history.has_share_of_a_gpu = False


def _repays_a_gpu(job: Work) -> bool:
    """Once the CPU has done as much work as starting costs. Waiting that long at most doubles the time."""
    if job.cpu_seconds < work.WORTH_A_GPU_SECONDS or not _history.has_share_of_a_gpu:
        return False
    start_seconds = sum(work.START_SECONDS[kernel] for kernel in job.kernels if kernel not in _history.compiled)
    if not _history.has_context:
        start_seconds += work.CONTEXT_SECONDS
    if start_seconds:
        _history.forgone_seconds += job.cpu_seconds
    return _history.forgone_seconds >= start_seconds and availability.cupy_installed()


def _on_gpu(job: Work, call: Callable[[Backend], Result], keep_on_device: bool) -> Result:
    device = availability.usable_device()
    from gnss_tomo_gpu.compute.cuda.backend import CudaBackend
    from gnss_tomo_gpu.compute.cuda.self_check import require_passed

    try:
        result = call(CudaBackend(device, keep_on_device, partial(require_passed, device)))
    except Exception as error:
        if not failures.is_device_error(error):
            raise
        raise BackendError(f"CUDA failed: {failures.describe(error)}") from error
    if not (_history.has_context and _history.compiled.issuperset(job.kernels)):
        _history.has_context, _history.forgone_seconds = True, 0.0
        _history.compiled.update(job.kernels)
    return result
