"""What a solve asks of a GPU, counted on the real CuPy; and the host's time if the device took none.

usage: python -m bench.ledger SHARED_FOLDER [CASE...]

The folder holds data/hungary and tools/make_national.py. It needs what ``make test-ptx`` does, and says nothing of a
real GPU's speed but its limit. Each solve is run on the PTX runner while all that the host reads is recorded. That is
then played back, with the device doing nothing. The runner would take hours over the kriging kernels of a large solve,
so they are launched on no items, and their CPU forms do the work in the device's memory.
"""

import sys
import time
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

import gnss_tomo_gpu as gt
from bench import cases
from gnss_tomo_gpu.compute.arrays import on_device
from gnss_tomo_gpu.compute.runtime.backend import Span
from gnss_tomo_gpu.compute.runtime.threads import limited_threads
from tests.ptx import gpu, memory
from tests.ptx.ledger import ledger, tape

TITLES = "launches", "library calls", "uploads", "blocking reads", "kernels", "one CPU thread, s", "free GPU, s"
OPTIMAL, BOTH = ["optimal"], ["optimal", "idw"]


def hungary(shared, epochs, **more):
    slants, options = cases.hungary(shared / "data")
    return slants[slants["time"].isin(np.unique(slants["time"])[:epochs])], options | more


def hong_kong(_):
    slants, options = cases.hong_kong_day()
    return slants[slants["time"] < cases.MIDNIGHT + np.timedelta64(690, "m")], options


CASES = {
    "Hungary, real, 1 epoch": (partial(hungary, epochs=1), OPTIMAL),
    "Hungary, real, 264 epochs": (partial(hungary, epochs=264), BOTH),
    "Hungary, real, 4 epochs with `--time-reach`": (partial(hungary, epochs=4, time_reach="2h"), OPTIMAL),
    "Hong Kong, 12 epochs of full SWDs": (hong_kong, OPTIMAL),
    "national, 1 epoch of mapped SWDs": (lambda _: cases.national_epoch(), OPTIMAL),
    "arc, 1,300 stations, 1 epoch": (partial(cases.made_national, shape="arc"), OPTIMAL),
    "continent, 3,000 stations, 1 epoch": (partial(cases.made_national, shape="continent"), OPTIMAL),
}


def seconds_of(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def as_on_host(argument):
    """With views of the device's arrays."""
    if isinstance(argument, tuple):
        return getattr(argument, "_make", tuple)(map(as_on_host, argument))
    return memory.array_at(argument.data.ptr, argument.dtype, *argument.shape) if on_device(argument) else argument


@contextmanager
def kriging_on_the_cpu():
    from gnss_tomo_gpu.compute.cuda import lanes
    from gnss_tomo_gpu.compute.cuda.device import Device

    on_warps, launch, cpu_forms = lanes.on_warps, Device.launch, {}

    def noting(kernel):
        cpu_forms[on_warps(kernel)] = kernel
        return on_warps(kernel)

    def launching(device, kernel, items, first, *rest):
        if kernel in cpu_forms:
            cpu_forms[kernel](first, *as_on_host(rest))
            first = Span(0, 0, first.teams)
        launch(device, kernel, items, first, *rest)

    with patch.object(lanes, "on_warps", noting), patch.object(Device, "launch", launching):
        yield


def measured(solve):
    on_cpu, on_gpu = partial(solve, backend="cpu"), partial(solve, backend="cuda")
    expected = on_cpu()
    ledger.clear()
    with tape.recording(), kriging_on_the_cpu():
        found = on_gpu()
    counts = ledger.counts()
    np.testing.assert_allclose(found["wet_refractivity"], expected["wet_refractivity"], atol=0.01)
    rounds = [(seconds_of(on_cpu), tape.seconds_of(on_gpu)) for _ in range(3)]
    return [*(f"{count:,}" for count in counts), *(f"{seconds:.2f}" for seconds in np.min(rounds, axis=0))]


def main(shared, *chosen):
    if obstacle := gpu.obstacle():
        sys.exit(obstacle)
    gpu.install()
    warnings.simplefilter("ignore")
    print("| solve | " + " | ".join(TITLES) + " |\n" + "|---" * (1 + len(TITLES)) + "|")
    for name, (load, methods) in CASES.items():
        if chosen and not name.startswith(chosen):
            continue
        table, options = load(Path(shared))
        for method in methods:
            own_options = options | ({"vmf": None} if method == "idw" else {})
            # The self-checks run once in a process, and are no part of a solve.
            with limited_threads(1), patch("gnss_tomo_gpu.compute.cuda.self_check.require_passed", lambda *_: None):
                cells = measured(partial(gt.solve, table, method, **own_options))
            print(f"| {name}, `{method}` | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
