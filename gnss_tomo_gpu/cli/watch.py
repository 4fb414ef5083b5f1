"""gnss-tomo watch"""

import signal
import threading
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gnss_tomo_gpu.cli import options
from gnss_tomo_gpu.cli.terminal import compile_notice, printable
from gnss_tomo_gpu.errors import InputError

if TYPE_CHECKING:
    from gnss_tomo_gpu.run.folders.watch import Written


@click.command("watch", cls=options.Command)
@options.config_option
@options.input_options()
@options.out_option("The folder, for a file an epoch.")
@options.span_options
@options.overwrite_option
@options.include_option
@click.option("--interval", type=float, default=2.0, show_default=True, metavar="SECONDS", help="Between polls.")
@click.option("--once", is_flag=True, help="Solve what is there, then stop.")
@click.option("--revise", is_flag=True, help="Solve an epoch again when a newer file overlaps it.")
@click.option(
    "--report", type=click.Path(path_type=Path), help="Keep this HTML report of the newest epochs up to date."
)
@options.setting_options()
def command(out: Path, interval: float, report: Path | None, **flags: options.Flag) -> None:
    """Solve each epoch as its files arrive, until SIGTERM or Ctrl-C. It takes the flags of solve."""
    stop = threading.Event()
    earlier = {number: signal.signal(number, lambda *_: stop.set()) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        from gnss_tomo_gpu.watching import watch

        own = {name: flags[name] for name in ("start", "end", "overwrite", "once", "revise", "include")}
        inputs = options.inputs_from(flags)
        with compile_notice():
            status = watch(
                inputs,
                out,
                interval_s=interval,
                stop=stop,
                report=_log,
                html=report,
                **own,
                **options.named_settings(flags),
            )
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
    if flags["once"] and status.newest_epoch is None and not stop.is_set():
        raise InputError(
            f"no epoch could be solved: {'; '.join(status.problems) or 'no delays reach any that was asked for'}"
        )


def _log(written: "Written") -> None:
    epoch = written.epoch
    outcome = f"flagged ({epoch['status_reason']})" if epoch["status"] else "updated" if written.updated else "solved"
    figures = f"rays={epoch['ray_count']} residual={1e3 * epoch['residual_rms']:.1f}mm latency={written.latency_s:.2f}s"
    if epoch["suspect_stations"]:
        figures += f" suspect={epoch['suspect_stations'].replace(', ', ',')}"
    click.echo(printable(f"{epoch.name:%Y-%m-%dT%H:%M:%S}Z {outcome} stations={epoch['station_count']} {figures}"))
