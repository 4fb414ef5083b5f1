"""gnss-tomo demo"""

from pathlib import Path

import click

from gnss_tomo_gpu.cli import options
from gnss_tomo_gpu.cli.terminal import announcing, progress_bar


@click.command("demo")
@options.out_option("The folder to write to.", default="demo")
@options.setting_options("method", "backend")
def command(out: Path, **flags: options.Flag) -> None:
    """Simulate the Hong Kong network, solve it, and draw the result. Needs no files."""
    options.check_output(out / "demo.nc")
    from gnss_tomo_gpu.cli.summary import summary
    from gnss_tomo_gpu.io.pictures import save_figure
    from gnss_tomo_gpu.io.results.netcdf import write_result
    from gnss_tomo_gpu.run.results.overview import Overview
    from gnss_tomo_gpu.run.solve import solve
    from gnss_tomo_gpu.simulation.demo import SCORED_BELOW_M, SETTINGS, Demo

    demo = Demo.simulate()
    click.echo(f"The data is simulated: {len(demo.slants):,} noisy slants at {len(demo.stations)} Hong Kong stations.")
    with progress_bar("Solving") as progress:
        result = solve(demo.slants, settings=options.settings_from(flags | SETTINGS), progress=progress)
    result.attrs["comment"] = f"Simulated data: {demo.scene.description}."
    guess, solved = demo.errors(result)
    click.echo(summary(Overview.of(result)))
    click.echo(f"RMSE below {SCORED_BELOW_M / 1000:g} km: first guess {guess:.2f} ppm, solution {solved:.2f} ppm")
    with announcing(out / "demo.nc"):
        write_result(result, out / "demo.nc")
    with announcing(out / "demo.png"):
        save_figure(demo.figure(result), out / "demo.png")
