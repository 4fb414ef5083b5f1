"""gnss-tomo slants"""

from pathlib import Path

import click

from gnss_tomo_gpu.cli import options
from gnss_tomo_gpu.cli.terminal import announcing
from gnss_tomo_gpu.errors import InputError


@click.command("slants", cls=options.Command)
@options.config_option
@options.input_options("tropo", "orbits", "stations", "vmf", "met", "residuals")
@options.out_option("The CSV file to write; .gz compresses it.")
@options.span_options
@options.setting_options("step", "window", "sampling", "cutoff", "mapping", "gradient_mapping", "gradients")
@options.setting_options("own_residuals", "clean_residuals", "geoid", "exclude")
def command(out: Path, start: str | None, end: str | None, **flags: options.Flag) -> None:
    """Write the slant wet delays (SWD) that solve would use, before it corrects their ZHD."""
    from gnss_tomo_gpu.io.tables.slant_table import write_slants
    from gnss_tomo_gpu.run.folders.catalog import describe_spans
    from gnss_tomo_gpu.run.inputs.observations import kinds_in_effect, load_observations
    from gnss_tomo_gpu.run.inputs.schedule import plan_epochs
    from gnss_tomo_gpu.run.inputs.unused import warn_of_unused_settings, warn_unused

    settings, inputs = options.settings_from(flags), options.inputs_from(flags)
    options.check_output(out, inputs.paths())
    observations = load_observations(inputs, settings, needs_rays=True)
    kinds = [*kinds_in_effect(inputs, observations.has_directions), "orbits"]  # or their stand-in
    warn_of_unused_settings(settings, options.named_settings(flags), kinds)
    survey = observations.survey()
    survey.check_gradients(survey.judged(observations.stations, settings), settings)
    if not (observations.zenith and observations.zenith.needs_zhd):
        for kind in {"met", "vmf"} & set(inputs.given()) - ({"vmf"} if settings.maps_by_vmf else set()):
            warn_unused(kind, "the delays need no hydrostatic part")
    settings, epochs = plan_epochs(observations.times, settings, start, end)
    slants = observations.slants(epochs, settings)
    if slants.empty:
        raise InputError(f"there are no slants. {describe_spans(inputs)}")
    with announcing(out, f"{len(slants):,} slants from {slants['station'].nunique()} stations"):
        write_slants(slants, out)
