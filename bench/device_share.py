"""The share of a solve, on one CPU thread, that is spent in operations which the cuda back end puts on the device.

usage: python -m bench.device_share DATA_FOLDER

The tests' strict stand-in for CuPy takes the place of a device, and times each operation. All else counts as the
host's, including the copies to and fro and the stand-in's own overhead. It says nothing of a GPU's speed.
"""

import sys
import time
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np

import gnss_tomo_gpu as gt
from bench import cases
from gnss_tomo_gpu.compute.cpu.backend import CpuBackend
from gnss_tomo_gpu.compute.threads import limited_threads
from gnss_tomo_gpu.run import engine
from tests.ptx import fake_cupy


class StandIn:
    """The CPU's kernels and batches, on the stand-in's arrays."""

    name = "cpu"

    def __init__(self, xp):
        self.xp, self._cpu = xp, CpuBackend(np)
        self.map, self.working_bytes = self._cpu.map, self._cpu.working_bytes

    def put(self, array, dtype=np.float64):
        return self.xp.ascontiguousarray(self.xp.asarray(array), dtype)

    def eigenvectors(self, *arguments):
        found = self._run("eigenvectors", *arguments)
        return found._replace(counts=found.counts.get())

    def __getattr__(self, name):
        return lambda *arguments: self._run(name, *arguments)

    def _run(self, name, *arguments):
        return fake_cupy.wrap(fake_cupy.timed(getattr(self._cpu, name), *fake_cupy.unwrap(arguments, allow_host=True)))


def main(data):
    warnings.simplefilter("ignore")
    runs = {"Hungary": cases.hungary(data), "Hong Kong": cases.hong_kong_day(), "national": cases.national_epoch()}
    gt.solve(runs["Hong Kong"][0][:500], geoid=0, backend="cpu")  # loads the kernels
    run = StandIn(fake_cupy.install())
    for name, (slants, options) in runs.items():
        with patch.object(engine, "dispatch", lambda *arguments, **_: arguments[3](run)), limited_threads(1):
            fake_cupy.ledger.clear()
            start = time.perf_counter()
            gt.solve(slants, **options)
            seconds = time.perf_counter() - start
        print(f"{name}: {fake_cupy.ledger.seconds / seconds:.0%} of {seconds:.2f} s")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
