"""gnss-tomo slants"""

from pathlib import Path
from typing import Any

import click

from gnss_tomo_gpu.cli import options
from gnss_tomo_gpu.errors import InputError


@click.command("slants", cls=options.Command)
@options.config_option
@options.input_options("tropo", "orbits", "stations", "vmf", "met", "residuals")
@options.out_option("The CSV file to write; .gz compresses it.")
@options.span_options
@options.setting_options(
    "step", "window", "sampling", "cutoff", "mapping", "gradient_mapping", "clean_residuals", "geoid"
)
def command(out: Path, start: str | None, end: str | None, **flags: Any) -> None:
    """Write the slant wet delays that solve would use."""
    from gnss_tomo_gpu.io.readers import write_slants
    from gnss_tomo_gpu.run.inputs import load_observations
    from gnss_tomo_gpu.run.schedule import plan_epochs

    settings, inputs = options.settings_from(flags), options.inputs_from(flags)
    options.check_output(out, *inputs.given().values())
    observations = load_observations(inputs, settings)
    settings, epochs = plan_epochs(observations.times, settings, start, end)
    slants = observations.slants(epochs, settings)
    if slants.empty:
        raise InputError("there are no slants; check that the delays, orbits and times overlap")
    write_slants(slants, out)
    click.echo(f"Wrote {len(slants):,} slants from {slants['station'].nunique()} stations to {out}")
