"""gnss-tomo simulate"""

from pathlib import Path

import click

from gnss_tomo_gpu.cli import options
from gnss_tomo_gpu.cli.terminal import announcing


@click.command("simulate", cls=options.Command)
@click.option("--stations", multiple=True, metavar="PATH...", help="The network.  [default: Hong Kong]")
@click.option("--model", multiple=True, metavar="PATH...", help="ERA5 pressure levels.  [default: an analytic scene]")
@click.option("--orbits", multiple=True, metavar="PATH...", help="SP3 orbits.  [default: four nominal constellations]")
@options.out_option("The folder for slants.csv and truth.nc.")
@options.span_options
@click.option("--noise-mm", type=float, default=2.0, show_default=True, help="Noise of a ray at the zenith.")
@click.option("--seed", type=int, default=0, show_default=True, help="Of the noise and the scene.")
@options.setting_options("step", "window", "sampling", "cutoff", "geoid", "region", "humidity_over")
def command(out: Path, stations: tuple[str, ...], **flags: options.Flag) -> None:
    """Make slants for a network from a known atmosphere, to test it before it is built."""
    from gnss_tomo_gpu.io.readers import write_slants
    from gnss_tomo_gpu.io.results.netcdf import write_result
    from gnss_tomo_gpu.simulation.simulate import simulate

    for name in ("slants.csv", "truth.nc"):
        options.check_output(out / name, stations, flags["model"], flags["orbits"])
    own = {name: flags[name] for name in ("model", "orbits", "start", "end", "noise_mm", "seed")}
    slants, truth = simulate(stations or None, settings=options.settings_from(flags), **own)
    click.echo(
        f"Simulated {len(slants):,} slants at {slants['station'].nunique()} stations over {truth.sizes['time']} epochs"
    )
    with announcing(out / "truth.nc"):
        write_result(truth, out / "truth.nc")
    with announcing(out / "slants.csv"):
        write_slants(slants, out / "slants.csv")
