"""gnss-tomo bench"""

import sys
from pathlib import Path

import click

from gnss_tomo_gpu.cli.terminal import announcing, progress_bar
from gnss_tomo_gpu.errors import BackendError, InputError

_EPOCHS = {"few": (1, 16, 256), "city": (1, 12, 128), "national": (1, 2, 4)}
_BYTES_A_RAY = 4000


@click.command("bench")
@click.option("--network", type=click.Choice(list(_EPOCHS)), default="city", show_default=True, help="Simulated.")
@click.option(
    "--epochs", type=click.IntRange(min=1), multiple=True, help="A size; repeat it for several. Default: three."
)
@click.option(
    "--json", "json_path", type=click.Path(dir_okay=False, path_type=Path), help="Save a report that you can share."
)
def command(network: str, epochs: tuple[int, ...], json_path: Path | None) -> None:
    """Time each kernel and a whole solve, on the CPU and on a GPU if there is one.

    Run it with nothing else running. The exit status is 1 if a GPU is there and fails or disagrees with the CPU.
    """
    from gnss_tomo_gpu.benchmark.jobs import JOBS
    from gnss_tomo_gpu.benchmark.report import Hardware, Report
    from gnss_tomo_gpu.benchmark.timing import findings_of, time_jobs
    from gnss_tomo_gpu.benchmark.workloads import NETWORKS, workload
    from gnss_tomo_gpu.compute.cuda.availability import NoGpuError
    from gnss_tomo_gpu.compute.runtime.findings import note_findings
    from gnss_tomo_gpu.io.atomic import atomic_path
    from gnss_tomo_gpu.memory import require_memory

    sizes = sorted(set(epochs or _EPOCHS[network]))
    require_memory(
        _BYTES_A_RAY * NETWORKS[network].rays * sizes[-1], f"a size of {sizes[-1]:,} epochs", "fewer --epochs"
    )
    if json_path and not json_path.parent.is_dir():
        raise InputError.in_file(json_path, "cannot be written: its folder does not exist")

    hardware, gpu_failure = {"cpu": Hardware.of("cpu")}, ""
    try:
        hardware["cuda"] = Hardware.of("cuda")
    except BackendError as error:
        gpu_failure = "" if isinstance(error, NoGpuError) else str(error)
        click.echo(f"Timing the CPU alone. {error}", err=True)

    report = Report(network, hardware, [], gpu_failure)
    with progress_bar("Timing") as start:
        advance = start(len(JOBS) * len(sizes) * len(hardware))
        for timing in time_jobs(workload(network), sizes, list(hardware)):
            report.timings.append(timing)
            advance(1)
    click.echo("\n".join(report.lines()))
    if json_path:
        with announcing(json_path), atomic_path(json_path) as temporary:
            temporary.write_text(report.as_json(), "utf-8")
    if findings := findings_of(report.timings):
        try:
            click.echo(f"The back end auto will go by these times. They are kept in {note_findings(findings)}")
        except OSError as error:
            click.echo(f"These times could not be kept for the back end auto: {error}", err=True)
    sys.exit(1 if report.failures else 0)
