"""The hardware and the libraries, for a bug report or a benchmark. Nothing here names the user or the host."""

import platform
from dataclasses import dataclass
from importlib import metadata

from llvmlite.binding import get_host_cpu_name

from gnss_tomo_gpu.compute.runtime.threads import thread_count

_LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "pandas", "xarray", "netCDF4")
_GPU_LIBRARIES = ("cupy", "cupy-cuda12x", "cupy-cuda13x", "numba-cuda", "cuda-core", "cuda-bindings", "cuda-toolkit")


@dataclass(frozen=True)
class Machine:
    system: str
    python: str
    libraries: list[str]  # each with its version
    gpu_libraries: list[str]
    cpu: str
    gpus: list[str]

    @classmethod
    def here(cls) -> "Machine":
        return cls(
            system=platform.platform(),
            python=platform.python_version(),
            libraries=_installed(_LIBRARIES),
            gpu_libraries=_installed(_GPU_LIBRARIES),
            cpu=cpu_name(),
            gpus=_gpus(),
        )


def cpu_name() -> str:
    """With the threads that are in use."""
    return f"{get_host_cpu_name()}, {thread_count()} threads"


def _installed(names: tuple[str, ...]) -> list[str]:
    return [f"{name} {found.version}" for name in names for found in metadata.distributions(name=name)]


def _gpus() -> list[str]:
    try:
        import cupy

        runtime = cupy.cuda.runtime
        gpus = [runtime.getDeviceProperties(number) for number in range(runtime.getDeviceCount())]
        driver = runtime.driverGetVersion()
    except Exception:
        return []  # `usable_device` gives the cause
    sizes = (f"sm_{gpu['major']}{gpu['minor']}, {gpu['totalGlobalMem'] / 2**30:.0f} GiB" for gpu in gpus)
    return [f"{gpu['name'].decode()}, {size}, driver {driver}" for gpu, size in zip(gpus, sizes, strict=True)]
