"""Time each job on each back end, once its results agree with the CPU's."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from gnss_tomo_gpu.benchmark.jobs import JOBS, KINDS, Job
from gnss_tomo_gpu.benchmark.workloads import Workload
from gnss_tomo_gpu.compute.arrays import to_host
from gnss_tomo_gpu.compute.cuda.availability import usable_device
from gnss_tomo_gpu.compute.runtime.backend import Arrays, Backend
from gnss_tomo_gpu.compute.runtime.dispatch import dispatch
from gnss_tomo_gpu.compute.runtime.findings import Finding
from gnss_tomo_gpu.compute.runtime.threads import parallel_map, spans
from gnss_tomo_gpu.compute.runtime.work import Work
from gnss_tomo_gpu.errors import BackendError

Result = TypeVar("Result")

COPY_BYTES = 2**28  # far more than most caches hold
_LEAST_ROUNDS, _MOST_ROUNDS, _ENOUGH_SECONDS = 2, 20, 0.5


@dataclass(frozen=True)
class Timing:
    """One job, at one size, on one back end. A job that failed has no times."""

    job: str
    epochs: int
    rays: int
    backend: str
    failure: str = ""
    difference: float | None = None  # from the CPU's results, over their largest
    first_call_s: float | None = None  # at the smallest size, it includes compiling or loading, and the self-check
    best_s: float | None = None
    transfers_s: float | None = None  # of the inputs and the results; a whole solve has them within its time
    bytes_moved: int | None = None  # at least: the inputs on each pass, and the results

    @property
    def total_s(self) -> float:
        return np.inf if self.best_s is None else self.best_s + (self.transfers_s or 0.0)


def time_jobs(case: Workload, epoch_counts: Sequence[int], backends: Sequence[str]) -> Iterator[Timing]:
    """Timings, as they come. The CPU is the first of the ``backends``, and the reference of the rest."""
    for name, make_job in JOBS.items():
        for epochs in epoch_counts:
            job = make_job(case, epochs)
            reference: Arrays | None = None
            for backend in backends:
                timing = Timing(name, epochs, epochs * case.network.rays, backend)
                try:
                    timing, results = _on(backend, partial(_time_job, timing, job, reference))
                except BackendError as error:
                    timing = replace(timing, failure=str(error))
                else:
                    reference = reference or results
                yield timing


def memory_bandwidth(backend: str) -> float:
    """Bytes a second, read and written, in a large copy."""

    def measure(run: Backend) -> float:
        source, target = run.xp.ones(COPY_BYTES // 8), run.xp.zeros(COPY_BYTES // 8)

        def copy(part: slice) -> None:
            target[part] = source[part]

        parts = spans(len(source), smallest=2**20) if run.name == "cpu" else [slice(None)]
        return 2 * COPY_BYTES / _best_seconds(run, lambda: parallel_map(copy, parts))

    return _on(backend, measure)


def gpu_wins_from(timings: Sequence[Timing], job: str) -> int | None:
    """The fewest rays from which the GPU, with its transfers, is faster at every size; None if not at the largest."""
    seconds = {(timing.rays, timing.backend): timing.total_s for timing in timings if timing.job == job}
    fewest = None
    for rays in sorted({rays for rays, _ in seconds}, reverse=True):
        if seconds.get((rays, "cuda"), np.inf) >= seconds[rays, "cpu"]:
            break
        fewest = rays
    return fewest


def findings_of(timings: Sequence[Timing]) -> list[Finding]:
    """For ``auto``: each job and size that both back ends ran."""
    seconds = {(timing.job, timing.epochs, timing.backend): timing.total_s for timing in timings if not timing.failure}
    return [
        Finding(KINDS[job], epochs if KINDS[job].startswith("solve") else 1, seconds[job, epochs, "cpu"], gpu_s)
        for (job, epochs, backend), gpu_s in seconds.items()
        if backend == "cuda"
    ]


def _on(backend: str, call: Callable[[Backend], Result]) -> Result:
    return dispatch(backend, (), Work(0.0), call, resident=True)


def _time_job(timing: Timing, job: Job, reference: Arrays | None, run: Backend) -> tuple[Timing, Arrays]:
    def upload() -> Arrays:
        return tuple(run.put(array, array.dtype) for array in job.inputs)

    inputs, started = upload(), time.perf_counter()
    outputs = job.call(run, *inputs)
    _wait(run)
    first_call_s = time.perf_counter() - started

    results = tuple(map(to_host, outputs))
    if reference is not None:
        difference = max(map(_difference, results, reference))
        if difference > job.tolerance:
            return replace(timing, failure=f"its results differ from the CPU's by {difference:.1e}"), results
        timing = replace(timing, difference=difference)

    timing = replace(timing, first_call_s=first_call_s, best_s=_best_seconds(run, lambda: job.call(run, *inputs)))
    if job.passes:
        moved = job.passes * sum(array.nbytes for array in job.inputs) + sum(array.nbytes for array in results)
        timing = replace(timing, bytes_moved=moved)
    if job.passes and run.name == "cuda":
        timing = replace(timing, transfers_s=_best_seconds(run, lambda: (upload(), *map(to_host, outputs))))
    return timing, results


def _difference(found: np.ndarray, expected: np.ndarray) -> float:
    if found.shape != expected.shape or (np.isnan(found) != np.isnan(expected)).any():
        return np.inf
    largest = np.nanmax(np.abs(expected), initial=0.0) if expected.dtype.kind == "f" else 1.0
    return float(np.nanmax(np.abs(found.astype(float) - expected), initial=0.0) / (largest or 1.0))


def _best_seconds(run: Backend, call: Callable[[], object]) -> float:
    seconds: list[float] = []
    while len(seconds) < _LEAST_ROUNDS or (len(seconds) < _MOST_ROUNDS and sum(seconds) < _ENOUGH_SECONDS):
        _wait(run)
        started = time.perf_counter()
        call()
        _wait(run)
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def _wait(run: Backend) -> None:
    if run.name == "cuda":
        usable_device().synchronise()
