"""The GPU, as the launch code sees it. Only this file needs hardware; the tests swap it for an emulation."""

from collections.abc import Callable
from functools import cache
from typing import Any

import cupy
import numpy as np
from numba import cuda

from gnss_tomo_gpu.compute.cuda.source import NVRTC_OPTIONS, art_source
from gnss_tomo_gpu.compute.jit import cache_on_disk


class Device:
    """CuPy's current device and stream."""

    xp = cupy
    threads = 128  # in a block of the Numba kernels
    warps = 8  # the most in a block of the C++ kernels
    shared_bytes = 48 * 1024  # what every GPU gives a block unasked; more would also cost occupancy
    whole_device_rows = 256  # a smaller ART block has too little work to pay for its two launches

    def __init__(self) -> None:
        self._device = cupy.cuda.Device()
        self.multiprocessors = int(self._device.attributes["MultiProcessorCount"])

    def free_bytes(self) -> int:
        """What the driver and CuPy's pool can still give, within the pool's limit."""
        pool = cupy.get_default_memory_pool()
        free = self._device.mem_info[0] + pool.free_bytes()
        return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)

    def launch(self, function: Callable[..., None], items: int, *arguments: Any) -> None:
        """Run a Numba kernel that strides over ``items``."""
        blocks = int(np.clip(-(-items // self.threads), 128, 64 * self.multiprocessors + 128))  # Numba warns below 128
        with cuda.gpus[self._device.id]:
            pointer = cupy.cuda.get_current_stream().ptr
            stream = cuda.external_stream(pointer) if pointer else 0
            _numba_kernel(function)[blocks, self.threads, stream](*map(_as_numba_argument, arguments))

    def launch_art(self, name: str, blocks: int, threads: int, shared_bytes: int, arguments: tuple[Any, ...]) -> None:
        """Run a kernel of art.cu."""
        _art_module().get_function(name)((blocks,), (threads,), arguments, shared_mem=shared_bytes)


@cache
def _numba_kernel(function: Callable[..., None]) -> Any:
    return cache_on_disk(cuda.jit(function))


@cache
def _art_module() -> Any:
    return cupy.RawModule(code=art_source(), options=NVRTC_OPTIONS)


def _as_numba_argument(value: Any) -> Any:
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_as_numba_argument, value))
    # No synchronisation: the kernel goes on the stream that made the array.
    return cuda.as_cuda_array(value, sync=False) if isinstance(value, cupy.ndarray) else value
