"""A benchmark's hardware and timings, as a table and as JSON."""

import json
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass

from gnss_tomo_gpu.benchmark.jobs import JOBS, SWEEPS
from gnss_tomo_gpu.benchmark.machine import Machine, cpu_name
from gnss_tomo_gpu.benchmark.timing import Timing, gpu_wins_from, memory_bandwidth
from gnss_tomo_gpu.compute.cuda.availability import usable_device
from gnss_tomo_gpu.version import __version__

FORMAT_VERSION = 1
_ROW = "{:<19}{:>10}  {:<9}{:>11}{:>11}{:>12}{:>11}{:>12}  {}"


@dataclass(frozen=True)
class Hardware:
    """What a back end runs on."""

    name: str
    bytes_a_second: float  # of its memory, as measured
    opening_s: float  # to import its libraries and make a context

    @classmethod
    def of(cls, backend: str) -> "Hardware":
        """Raises BackendError if it cannot be used."""
        started = time.perf_counter()
        name = usable_device().name if backend == "cuda" else cpu_name()
        opening_s = time.perf_counter() - started
        return cls(name, memory_bandwidth(backend), opening_s)


@dataclass(frozen=True)
class Report:
    network: str
    hardware: dict[str, Hardware]  # by back end
    timings: list[Timing]
    gpu_failure: str = ""  # why one that is there could not be opened

    @property
    def failures(self) -> list[str]:
        of_jobs = (
            f"{each.job}, {each.rays:,} rays, {each.backend}: {each.failure}" for each in self.timings if each.failure
        )
        return [self.gpu_failure, *of_jobs] if self.gpu_failure else list(of_jobs)

    @property
    def parity(self) -> str:
        """Whether every job ran on the GPU, and gave the CPU's results."""
        return "failed" if self.failures else "passed" if "cuda" in self.hardware else "not tested: no GPU"

    def lines(self) -> Iterator[str]:
        yield f"gnss-tomo-gpu {__version__}, on the simulated network '{self.network}', in float64"
        for backend, hardware in self.hardware.items():
            opening = f"; opened in {hardware.opening_s:.1f} s" if backend == "cuda" else ""
            yield f"{backend}: {hardware.name}; memory copies at {hardware.bytes_a_second / 1e9:.1f} GB/s{opening}"
        yield ""
        wins = "GPU wins from" if "cuda" in self.hardware else ""
        titles = "job", "rays", "back end", "time", "transfers", "first call", "bandwidth", "difference", wins
        yield _ROW.format(*titles).rstrip()
        for position, timing in enumerate(self.timings):
            yield self._row(timing, opens_job=position == 0 or self.timings[position - 1].job != timing.job).rstrip()
        yield ""
        yield f"Parity with the CPU: {self.parity}."
        yield f"Time is the best of several calls; ART makes {SWEEPS} sweeps. A job's first call is its cold start."
        yield "Bandwidth is the least that a job must move, as a share of the copy's. In a cache it can pass 100%."

    def as_json(self) -> str:
        content = {
            "format_version": FORMAT_VERSION,
            "package_version": __version__,
            "network": self.network,
            "parity": self.parity,
            "failures": self.failures,
            "machine": asdict(Machine.here()),
            "hardware": {backend: asdict(hardware) for backend, hardware in self.hardware.items()},
            "timings": [asdict(timing) | {"bandwidth_share": self._share(timing)} for timing in self.timings],
            "gpu_wins_from_rays": {job: gpu_wins_from(self.timings, job) for job in JOBS if "cuda" in self.hardware},
        }
        return json.dumps(content, indent=1)

    def _share(self, timing: Timing) -> float | None:
        if not (timing.bytes_moved and timing.best_s):
            return None
        return timing.bytes_moved / timing.best_s / self.hardware[timing.backend].bytes_a_second

    def _row(self, timing: Timing, opens_job: bool) -> str:
        start = timing.job if opens_job else "", f"{timing.rays:,}", timing.backend
        if timing.failure:
            return f"{_ROW.format(*start, *[''] * 6).rstrip()}  FAILED: {timing.failure}"
        times = map(_milliseconds, (timing.best_s, timing.transfers_s, timing.first_call_s))
        share = self._share(timing)
        difference = "" if timing.difference is None else f"{timing.difference:.0e}"
        wins = ""
        if opens_job and "cuda" in self.hardware:
            rays = gpu_wins_from(self.timings, timing.job)
            wins = "none of these sizes" if rays is None else f"{rays:,} rays"
        return _ROW.format(*start, *times, "" if share is None else f"{share:.0%}", difference, wins)


def _milliseconds(seconds: float | None) -> str:
    return "" if seconds is None else f"{1e3 * seconds:,.{2 if seconds < 0.1 else 0}f} ms"
