"""Put the PTX runner under the package's own `Device`, for the rest of this process.

numba-cuda compiles, links and launches as it would on a GPU, and driver.c hands the launch to the kernel's PTX after
link-time optimisation. ``cupy.RawModule`` compiles through NVRTC. CuPy's arrays are those of fake_cupy.py.
"""

import ctypes
import itertools
import re
import threading
import types
from functools import cache

import numpy as np

from tests.cuda.compilation import compile_by_nvrtc
from tests.ptx import fake_cupy
from tests.ptx.program import HERE, Program, build_library

ARCHITECTURE = 86  # as driver.c says
LAUNCH_FAILED = 719

card = types.SimpleNamespace(count=1, capability=str(ARCHITECTURE), runtime=13000, free_bytes=2**30)
"""What CuPy says of the hardware. Tests may change it."""
faults = []
"""What the runner raised in Numba's launches, which cannot pass through the driver."""
libraries = {}
"""The code of each Numba kernel that was launched, by its mangled name."""

_seeds = itertools.count()
_launching = threading.local()


class _LaunchConfig(ctypes.Structure):
    _fields_ = (("grid", ctypes.c_uint * 3), ("block", ctypes.c_uint * 3), ("shared_bytes", ctypes.c_uint))


@cache
def install():
    # Once it is loaded under this name, the CUDA bindings take it for the driver.
    command = "cc", "-Wl,-soname,libcuda.so.1", "-x", "c"
    driver = ctypes.CDLL(build_library((HERE / "driver.c").read_text(), command), ctypes.RTLD_GLOBAL)
    ctypes.c_void_p.in_dll(driver, "on_launch").value = ctypes.cast(_launch_numba_kernel, ctypes.c_void_p).value
    _note_libraries()

    cupy = fake_cupy.install()
    runtime = types.SimpleNamespace(
        getDeviceCount=lambda: card.count,
        getDevice=lambda: 0,
        getDeviceProperties=lambda _: {"name": b"PTX runner", "totalGlobalMem": 2**30, "major": 8, "minor": 6},
        driverGetVersion=lambda: 13000,
        runtimeGetVersion=lambda: card.runtime,
    )
    stream = types.SimpleNamespace(ptr=0, synchronize=lambda: fake_cupy.ledger.reads.append(0))
    pool = types.SimpleNamespace(free_bytes=lambda: 0, get_limit=lambda: 0, free_all_blocks=lambda: None)
    cupy.cuda = types.SimpleNamespace(runtime=runtime, Device=_Device, get_current_stream=lambda: stream)
    cupy.get_default_memory_pool = lambda: pool
    cupy.RawModule = RawModule


class _Device(fake_cupy.Device):
    attributes = types.MappingProxyType({"MultiProcessorCount": 5})
    compute_capability = property(lambda _: card.capability)
    mem_info = property(lambda _: (card.free_bytes, 2**30))


class RawModule:
    def __init__(self, code, options):
        self._ptx = compile_to_ptx(code, options)

    def get_function(self, name):
        program = _program(self._ptx, name)

        def launch(grid, block, arguments, shared_mem):
            values = [np.asarray(argument) for argument in arguments]
            assert [value.nbytes for value in values] == program.parameter_sizes
            pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
            _run(program, name, *grid, *block, shared_mem, pointers)

        return launch


def compile_to_ptx(source, options=()):
    return compile_by_nvrtc(source, f"compute_{ARCHITECTURE}", options).code.decode()


@cache
def optimised_ptx(library):
    """Of a Numba kernel: the PTX from which its launched machine code was made."""
    return library.get_lto_ptx()


def kernel_name(mangled):
    """The Python name within a mangled one."""
    return re.search(r"\d+([a-z][a-z_]+)B\d+v\d+", mangled)[1]


_program = cache(Program)


def _note_libraries():
    """The driver is given machine code, so the launch's PTX must come by way of Numba."""
    from numba.cuda.codegen import CUDACodeLibrary

    get_function = CUDACodeLibrary.get_cufunc

    def noting(library):
        _launching.library = library
        return get_function(library)

    CUDACodeLibrary.get_cufunc = noting


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, ctypes.POINTER(_LaunchConfig), ctypes.c_void_p)
def _launch_numba_kernel(name, config, arguments):
    try:
        name, config = name.decode(), config.contents
        libraries[name] = _launching.library
        program = _program(optimised_ptx(_launching.library), name)
        _run(program, kernel_name(name), config.grid[0], config.block[0], config.shared_bytes, arguments)
    except Exception as error:
        faults.append(error)
        return LAUNCH_FAILED
    return 0


def _run(program, name, blocks, threads, shared_bytes, arguments):
    fake_cupy.ledger.launches.append(name)
    arrays = [array.host for array in fake_cupy.exposed.values()]
    program.run(blocks, threads, shared_bytes, arguments, arrays, seed=next(_seeds))
