"""A GPU made of NumPy, Numba's simulator and the host build of the C++ kernels."""

import ctypes
import subprocess
from functools import cache
from pathlib import Path

import numpy as np

from gnss_tomo_gpu.compute.cuda.source import batch_layout
from tests.cuda import fake_cupy

KERNELS = Path(__file__).parents[2] / "kernels"


def build_host_library(folder):
    library = Path(folder) / "libart_host.so"
    command = ["c++", "-std=c++20", "-O1", "-shared", "-fPIC", "-pthread", "-o", library, KERNELS / "host/library.cpp"]
    subprocess.run(command, check=True)
    return library


def host_arguments(value):
    """Device arrays as the NumPy arrays behind them. A host array would be copied silently by Numba, so it fails."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(host_arguments, value))
    assert not isinstance(value, np.ndarray | np.generic)
    assert not isinstance(value, fake_cupy.ndarray) or (value.host.flags.c_contiguous and value.size)
    return fake_cupy.unwrap(value)


@cache
def _simulated(function):
    from numba import cuda

    return cuda.jit(function)


class EmulatedDevice:
    """Its limits are small and odd, so that tiny problems reach every path."""

    threads, warps, shared_bytes, whole_device_rows, multiprocessors = 3, 2, 2048, 16, 5
    memory = 2**30

    def __init__(self, cupy, library):
        self.xp, self.library, self.launches = cupy, ctypes.CDLL(str(library)), []
        assert self.library.batch_bytes() == batch_layout().itemsize

    def free_bytes(self):
        return self.memory

    def launch(self, function, items, *arguments):
        self.launches.append(function.__name__)
        _simulated(function)[2, self.threads](*host_arguments(arguments))

    def launch_art(self, name, blocks, threads, shared_bytes, arguments):
        self.launches.append(name)
        assert blocks > 0
        assert 0 < threads <= 32 * self.warps
        assert shared_bytes <= self.shared_bytes
        record, first, last = arguments
        assert (record.dtype, record.size, type(first), type(last)) == (batch_layout(), 1, np.int64, np.int64)
        if not name.startswith("solve_in"):
            blocks = min(blocks, 3)  # these kernels stride over their range, and host threads are dear
        self.library.launch_kernel(
            ctypes.cast(getattr(self.library, name), ctypes.c_void_p),
            ctypes.c_bool(name.endswith("64")),
            blocks,
            threads,
            ctypes.c_size_t(shared_bytes),
            ctypes.c_void_p(record.ctypes.data),
            ctypes.c_longlong(first),
            ctypes.c_longlong(last),
        )
