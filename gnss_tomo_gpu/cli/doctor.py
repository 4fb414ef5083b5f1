"""gnss-tomo doctor"""

import platform
import sys
from collections.abc import Iterator
from importlib import metadata

import click

from gnss_tomo_gpu.cli.terminal import compile_notice
from gnss_tomo_gpu.compute.cuda.failures import REMEDY
from gnss_tomo_gpu.errors import BackendError
from gnss_tomo_gpu.version import __version__

_PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "pandas", "xarray", "netCDF4")
_GPU_PACKAGES = ("cupy", "cupy-cuda12x", "cupy-cuda13x", "numba-cuda", "cuda-core", "cuda-bindings", "cuda-toolkit")


@click.command("doctor")
def command() -> None:
    """Check the installation and every kernel. Paste the output into a bug report.

    The exit status is 1 if a kernel is wrong, or if CuPy is installed and fails for any cause but the lack of a GPU.
    """
    from llvmlite.binding import get_host_cpu_name

    from gnss_tomo_gpu.compute.cuda.availability import NoGpuError, usable_device
    from gnss_tomo_gpu.compute.threads import thread_count
    from gnss_tomo_gpu.evaluation.diagnosis import check_kernels

    click.echo(f"gnss-tomo-gpu {__version__}, Python {platform.python_version()}, {platform.platform()}")
    click.echo(f"Libraries: {', '.join(_versions(_PACKAGES))}")
    click.echo(f"GPU libraries: {', '.join(_versions(_GPU_PACKAGES)) or 'none'}")
    click.echo(f"CPU: {get_host_cpu_name()}, {thread_count()} threads")
    for line in _gpus():
        click.echo(line)
    backends, passed = ["cpu"], True
    with compile_notice():
        try:
            usable_device()
            backends.append("cuda")
            click.echo("auto uses: cuda for CuPy input, and for long work where it proves faster; otherwise cpu")
        except BackendError as error:
            passed = isinstance(error, NoGpuError)
            click.echo(f"auto uses: cpu. {'' if passed else 'FAILED: '}{str(error).removesuffix(REMEDY)}")
        click.echo(f"\n{'back end':9}{'kernel':20}{'type':9}{'error':>8}{'time':>11}")
        for backend in backends:
            for found in check_kernels(backend):
                verdict = "ok" if found.passed else f"FAILED {found.failure.removesuffix(REMEDY)}"
                figures = f"{found.error:8.0e}{1e3 * found.seconds:8.2f} ms"
                click.echo(f"{backend:9}{found.kernel:20}{found.dtype:9}{figures}  {verdict}")
                passed &= found.passed
    click.echo("Errors are relative to plain NumPy. Times are of a small problem, with checks and transfers.")
    sys.exit(0 if passed else 1)


def _versions(names: tuple[str, ...]) -> Iterator[str]:
    for name in names:
        for distribution in metadata.distributions(name=name):
            yield f"{name} {distribution.version}"


def _gpus() -> Iterator[str]:
    try:
        import cupy

        runtime = cupy.cuda.runtime
        for number in range(runtime.getDeviceCount()):
            gpu = runtime.getDeviceProperties(number)
            size = f"sm_{gpu['major']}{gpu['minor']}, {gpu['totalGlobalMem'] / 2**30:.0f} GiB"
            yield f"GPU {number}: {gpu['name'].decode()}, {size}, driver {runtime.driverGetVersion()}"
    except Exception:
        yield "GPU: none found"  # the next line of the report gives the cause
