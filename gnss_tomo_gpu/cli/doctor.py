"""gnss-tomo doctor"""

import sys

import click

from gnss_tomo_gpu.cli.terminal import compile_notice
from gnss_tomo_gpu.compute.cuda.failures import REMEDY
from gnss_tomo_gpu.errors import BackendError
from gnss_tomo_gpu.version import __version__


@click.command("doctor")
def command() -> None:
    """Check the installation and every kernel. Paste the output into a bug report.

    The exit status is 1 if a kernel is wrong, or if CuPy is installed and fails for any cause but the lack of a GPU.
    """
    from gnss_tomo_gpu.benchmark.machine import Machine
    from gnss_tomo_gpu.compute.cuda.availability import NoGpuError, usable_device
    from gnss_tomo_gpu.diagnosis.kernels import check_kernels

    machine = Machine.here()
    click.echo(f"gnss-tomo-gpu {__version__}, Python {machine.python}, {machine.system}")
    click.echo(f"Libraries: {', '.join(machine.libraries)}")
    click.echo(f"GPU libraries: {', '.join(machine.gpu_libraries) or 'none'}")
    click.echo(f"CPU: {machine.cpu}")
    click.echo("\n".join(f"GPU {number}: {gpu}" for number, gpu in enumerate(machine.gpus)) or "GPU: none found")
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
