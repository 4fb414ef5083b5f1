"""The share of a solve, on one CPU thread, that is spent in operations which the cuda back end puts on the device.

usage: python -m bench.device_share DATA_FOLDER

The tests' strict stand-in for CuPy takes the place of a device. A sampling profile sets the time within its operations
against the time outside it, and its copies to and from the host. It says nothing of a GPU's speed.
"""

import signal
import sys
import time
import traceback
import warnings
from collections import Counter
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
        return fake_cupy.wrap(
            fake_cupy.computed(getattr(self._cpu, name), *fake_cupy.unwrap(arguments, allow_host=True))
        )


class Profile(Counter):
    """Seconds on the "device" and the "host", and those that the stand-in itself adds."""

    def __enter__(self):
        self._last = time.perf_counter()
        signal.signal(signal.SIGALRM, self._sample)
        signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
        return self

    def __exit__(self, *_):
        signal.setitimer(signal.ITIMER_REAL, 0)

    def _sample(self, _, frame):
        codes = [caller.f_code for caller, _ in traceback.walk_stack(frame)]
        own = {code.co_name for code in codes if code.co_filename == fake_cupy.__file__}
        place = "device" if "computed" in own else "host" if not own or own & {"get", "asarray"} else "stand-in"
        before, self._last = self._last, time.perf_counter()
        self[place] += self._last - before


def main(data):
    warnings.simplefilter("ignore")
    runs = {"Hungary": cases.hungary(data), "Hong Kong": cases.hong_kong_day(), "national": cases.national_epoch()}
    expected = {name: gt.solve(slants, backend="cpu", **options) for name, (slants, options) in runs.items()}
    run = StandIn(fake_cupy.install())
    on_stand_in = patch.object(engine, "dispatch", lambda _backend, _inputs, _work, solve, **_: solve(run))
    for name, (slants, options) in runs.items():
        with on_stand_in, limited_threads(1), Profile() as seconds:
            result = gt.solve(slants, **options)
        np.testing.assert_allclose(result["wet_refractivity"], expected[name]["wet_refractivity"], atol=1e-3)
        total = seconds["device"] + seconds["host"]
        print(f"{name}: {seconds['device'] / total:.0%} of {total:.2f} s")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
