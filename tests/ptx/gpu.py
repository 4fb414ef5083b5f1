"""Put a mock GPU under the real CuPy and numba-cuda, for the rest of this process.

Both compile and launch as they would on a GPU, and driver.c hands each launch to the kernel's PTX. The CUDA runtime is
linked into CuPy's wheel, so its calls are replaced in memory; and so are those of NVIDIA's maths libraries.
"""

import ctypes
import importlib.metadata
import itertools
import os
import platform
import re
import shutil
import threading
from functools import cache

from tests.ptx import libraries, memory, native
from tests.ptx.calls import Address, callable_from_c, refusal
from tests.ptx.ledger import ledger, tape
from tests.ptx.program import Program

ARCHITECTURE = 86  # as driver.c says

numba_libraries = {}
"""The code of each Numba kernel that was launched, by its mangled name."""

_NEEDS_NO_GPU = re.compile(r"\w+(GetErrorName|GetErrorString|GetProperty|RuntimeGetVersion)|cusparseGetVersion")
_ONLY_SUCCEEDS = re.compile(
    r"\w+(Destroy\w*|Synchronize|SetStream\w*|SetMathMode|SetMat\w+|GetLastError|Event(Record|Query)|StreamWaitEvent)"
)
_seeds = itertools.count()
_launching = threading.local()


class _LaunchConfig(ctypes.Structure):
    _fields_ = (("shape", ctypes.c_uint * 6), ("shared_bytes", ctypes.c_uint))


_Config = ctypes.POINTER(_LaunchConfig)


@cache
def obstacle():
    """Why CuPy cannot be mocked here, if it cannot."""
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        return "CuPy can be mocked only on x86-64 Linux"
    if missing := [program for program in ("cc", "c++", "nm") if not shutil.which(program)]:
        return f"mocking CuPy needs {' and '.join(missing)}"
    if not any(importlib.metadata.distributions(name="cupy-cuda13x")):
        return "mocking CuPy needs the cuda13 extra"
    return None


@cache
def install():
    """Before anything has used CUDA."""
    os.environ |= {"CUPY_COMPILE_WITH_PTX": "1", "CUPY_CACHE_DIR": str(native.BUILD / "cupy")}
    hooks = {"on_numba_launch": _launch_for_numba, "on_cupy_launch": _launch_for_cupy, "on_copy": memory.copy}
    for name, function in hooks.items():
        ctypes.c_void_p.in_dll(driver(), name).value = native.address_of(callable_from_c(function))

    import cupy
    from cuda.pathfinder import load_nvidia_dynamic_lib
    from cupy.cuda import cub, thrust
    from cupy_backends.cuda.api import runtime

    _replace_calls(runtime.__file__, "cuda[A-Z]", exported=False)
    _replace_calls(cub.__file__, "cub_device_", exported=False)
    for name in ("cublas", "cusolver", "cusparse"):
        _replace_calls(load_nvidia_dynamic_lib(name).abs_path, name, exported=True)
    vars(thrust).update(libraries.THRUST)
    cupy.cuda.set_allocator(memory.allocate)
    _note_numba_libraries()


@cache
def driver():
    """Once it is loaded under this name, everything takes it for NVIDIA's."""
    source = "".join((native.HERE / name).read_text() for name in ("driver.c", "runtime.c"))
    command = "cc", "-O1", "-shared", "-Wl,-soname,libcuda.so.1", "-x", "c"
    return ctypes.CDLL(native.built(source, command), ctypes.RTLD_GLOBAL)


def card_bytes(name):
    """``total_bytes`` or ``used_bytes``, whose ``value`` a test may change."""
    return ctypes.c_size_t.in_dll(driver(), name)


@cache
def optimised_ptx(library):
    """Of a Numba kernel: the PTX from which its launched machine code was made."""
    return library.get_lto_ptx()


@cache
def kernel_name(mangled):
    """The Python name within a mangled one."""
    return re.search(r"\d+([a-z][a-z_]+)_[0-9a-f]{8}\w*B\d+v\d+", mangled)[1]


def _replace_calls(path, prefix, exported):
    mocks = libraries.MOCKS | {"cudaGetDeviceProperties": _describe_device}
    found = native.functions_in(path, exported=exported)
    names = [name for name in found if re.fullmatch(rf"{prefix}\w+", name) and not _NEEDS_NO_GPU.fullmatch(name)]
    for name in sorted(names, key=lambda name: name in mocks):  # two names may share one function
        if _ONLY_SUCCEEDS.fullmatch(name):
            replacement = driver().succeed
        else:
            replacement = getattr(driver(), f"mock_{name}", None) or callable_from_c(mocks.get(name) or refusal(name))
        native.redirect(found[name], replacement)


def _describe_device(address: Address):
    from cuda.bindings.runtime import cudaDeviceProp

    properties = cudaDeviceProp(address)
    properties.name = b"PTX runner".ljust(256, b"\0")
    properties.totalGlobalMem, properties.warpSize = card_bytes("total_bytes").value, 32
    properties.major, properties.minor = divmod(ARCHITECTURE, 10)


def _note_numba_libraries():
    """The driver is given machine code, so the launch's PTX must come by way of Numba."""
    from numba.cuda.codegen import CUDACodeLibrary

    get_function = CUDACodeLibrary.get_cufunc

    def noting(library):
        _launching.library = library
        return get_function(library)

    CUDACodeLibrary.get_cufunc = noting


def _launch_for_numba(name: ctypes.c_char_p, config: _Config, arguments: Address):
    if not tape.is_playing:
        numba_libraries[name.decode()] = _launching.library
        ledger.launches.append(kernel_name(name.decode()))
        _run(optimised_ptx(_launching.library), name.decode(), config.contents, arguments, is_ours=True)


def _launch_for_cupy(module: Address, name: ctypes.c_char_p, config: _Config, arguments: Address):
    if not tape.is_playing:
        ptx = _text_at(module)
        (ledger.launches if _is_art(ptx) else ledger.cupy_launches).append(name.decode())
        _run(ptx, name.decode(), config.contents, arguments, is_ours=_is_art(ptx))


def _run(ptx, name, config, arguments, is_ours):
    ledger.kernels.add(ptx)
    program = _program(ptx, name, may_exit_early=not is_ours)
    program.run(config.shape, config.shared_bytes, arguments, memory.extents(), seed=next(_seeds))


_program = cache(Program)
_text_at = cache(lambda address: ctypes.string_at(address).decode())
_is_art = cache(lambda ptx: ".entry pack_rows_float64" in ptx)
