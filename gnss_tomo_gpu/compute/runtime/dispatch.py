"""Choose the back end for a call."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import array_module, on_device
from gnss_tomo_gpu.compute.cpu.backend import CpuBackend
from gnss_tomo_gpu.compute.cuda import availability, failures
from gnss_tomo_gpu.compute.runtime.backend import Backend
from gnss_tomo_gpu.compute.runtime.findings import note_compiled
from gnss_tomo_gpu.compute.runtime.race import Race
from gnss_tomo_gpu.compute.runtime.work import Work
from gnss_tomo_gpu.errors import BackendError, BackendWarning
from gnss_tomo_gpu.notices import warn

Result = TypeVar("Result")

BACKENDS = ("auto", "cpu", "cuda")


@dataclass
class _History:
    """What ``auto`` remembers within a process."""

    has_share_of_a_gpu: bool = True
    races: dict[str, Race] = field(default_factory=dict)  # of the kernels
    compiled: set[str] = field(default_factory=set)
    reported: set[str] = field(default_factory=set)


_history = _History()


def dispatch(
    backend: str,
    inputs: Sequence[object],
    job: Work,
    call: Callable[[Backend], Result],
    *,
    resident: bool = False,
    is_held: bool = False,
    race: Race | None = None,
) -> Result:
    """Run ``call(back_end)``. Results go to where the ``inputs`` are; with ``resident``, they stay where they are made.

    ``auto`` takes the GPU if the inputs are on it, if a matrix ``is_held`` there, or if the ``race`` says so: by
    default, that of the job's kind in this process. Should anything fail there, the CPU does the call, with one
    warning for each kind of failure.
    """
    checks.choice("backend", backend, BACKENDS)
    is_on_device = on_device(*inputs)
    on_gpu = partial(_on_gpu, job, call, keep_on_device=resident or is_on_device)
    on_cpu = partial(call, CpuBackend(array_module(*inputs)))
    if backend != "auto":
        return on_gpu() if backend == "cuda" else on_cpu()
    if is_there := is_on_device or is_held:
        job = job._replace(size=0.0)  # its launches may outlast the call, so that is not timed
    race = race or _history.races.setdefault(job.kind, Race(job.kind, cpu_s_a_unit=1.0))
    if not (is_there or (race.is_worth_a_look(job) and may_use_a_gpu() and race.wants_gpu(job))):
        return _timed(on_cpu, job, race.note_cpu)
    try:
        return _timed(on_gpu, job, race.note_gpu)
    except Exception as error:
        is_foreseen = isinstance(error, BackendError)
        cause = str(error) if is_foreseen else f"The CUDA path failed: {failures.describe(error)}"
        may_pass = failures.is_out_of_memory(error.__cause__ or error)
    result = on_cpu()  # an error of the data is raised here too, and so is not blamed on the GPU
    race.is_abandoned = not may_pass
    if (kind := cause.partition("(")[0]) not in _history.reported:
        _history.reported.add(kind)
        warn(f"Using the CPU. {cause}", BackendWarning)
    return result


def leave_gpus_to_others() -> None:
    """Keep ``auto`` on the CPU in this process."""
    _history.has_share_of_a_gpu = False


def may_use_a_gpu() -> bool:
    """Under ``auto``, as far as can be told without touching CUDA."""
    return _history.has_share_of_a_gpu and availability.cupy_installed()


def _timed(call: Callable[[], Result], job: Work, note: Callable[[Work, float], None]) -> Result:
    started = time.perf_counter()
    result = call()
    if job.size:
        note(job, time.perf_counter() - started)
    return result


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
    if job.kind and job.kind not in _history.compiled:
        _history.compiled.add(job.kind)
        note_compiled(job.kind)
    return result
