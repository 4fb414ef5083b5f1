"""The GPU, as the launch code sees it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from types import ModuleType

import cupy
import numpy as np
from numba import cuda

from gnss_tomo_gpu.compute.cuda.failures import DeviceError, whole_cause
from gnss_tomo_gpu.compute.cuda.source import NVRTC_OPTIONS, art_source
from gnss_tomo_gpu.compute.runtime.jit import cached_on_disk
from gnss_tomo_gpu.compute.runtime.work import WARPS_A_SYSTEM, WHOLE_DEVICE_ROWS

_ARRAY_KEYS = "version", "data", "shape", "strides", "typestr"


class Device:
    """CuPy's current device and stream."""

    xp: ModuleType = cupy
    threads = 128  # in a block of the Numba kernels
    warps = WARPS_A_SYSTEM  # the most in a block of the C++ kernels
    shared_bytes = 48 * 1024  # what every GPU gives a block unasked; more would also cost occupancy
    whole_device_rows = WHOLE_DEVICE_ROWS

    # A GPU that drives a display is reset after a launch of two seconds. These keep to an estimated quarter of that.
    steps_a_launch = 500_000  # in a row on one warp, each of which waits on memory for up to a microsecond
    searches_a_multiprocessor = 2**20  # in a geometry launch: rays × planes × neighbours

    def __init__(self) -> None:
        self._device = cupy.cuda.Device()
        self.multiprocessors = int(self._device.attributes["MultiProcessorCount"])
        self.verdicts: dict[object, str] = {}
        """For each kernel that has been checked here: what is wrong with it, or nothing."""

    @property
    def name(self) -> str:
        return str(cupy.cuda.runtime.getDeviceProperties(self._device.id)["name"].decode())

    def free_bytes(self) -> int:
        """What the driver and CuPy's pool can still give, within the pool's limit."""
        pool = cupy.get_default_memory_pool()
        free = self._device.mem_info[0] + pool.free_bytes()
        return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)

    def release_memory(self) -> None:
        """Give the pool's idle blocks back to the driver."""
        cupy.get_default_memory_pool().free_all_blocks()

    def synchronise(self) -> None:
        """Wait for all that has been launched."""
        cupy.cuda.get_current_stream().synchronize()

    def launch(self, function: Callable[..., None], items: int, *arguments: object) -> None:
        """Run a Numba kernel that strides over ``items``."""
        blocks = int(np.clip(-(-items // self.threads), 128, 64 * self.multiprocessors + 128))  # Numba warns below 128
        with _blamed_on(function.__name__), cuda.gpus[self._device.id]:
            pointer = cupy.cuda.get_current_stream().ptr
            stream = cuda.external_stream(pointer) if pointer else 0
            _numba_kernel(function)[blocks, self.threads, stream](*map(_as_numba_argument, arguments))

    def launch_art(self, name: str, blocks: int, threads: int, shared_bytes: int, *arguments: object) -> None:
        """Run a kernel of art.cu."""
        with _blamed_on(name):
            _art_module().get_function(name)((blocks,), (threads,), arguments, shared_mem=shared_bytes)


@contextmanager
def _blamed_on(kernel: str) -> Iterator[None]:
    """The compilers raise exceptions of every kind."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise DeviceError(f"the kernel {kernel} cannot be run: {whole_cause(error)}") from error


@cache
def _numba_kernel(function: Callable[..., None]) -> "cuda.dispatcher.CUDADispatcher":
    return cached_on_disk(cuda.jit, function)


@cache
def _art_module() -> cupy.RawModule:
    return cupy.RawModule(code=art_source(), options=NVRTC_OPTIONS)


def _as_numba_argument(value: object) -> object:
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_as_numba_argument, value))
    if not isinstance(value, cupy.ndarray):
        return value
    interface = value.__cuda_array_interface__
    return _numba_view(value.data.device_id, *(interface[key] for key in _ARRAY_KEYS))


@lru_cache(maxsize=1024)  # making and typing these is most of a launch, and the pool gives the same addresses again
def _numba_view(_device: int, *description: object) -> object:
    """It owns nothing. Nor does it synchronise: the kernel goes on the stream that made the array."""
    return cuda.from_cuda_array_interface(dict(zip(_ARRAY_KEYS, description, strict=True)), sync=False)
