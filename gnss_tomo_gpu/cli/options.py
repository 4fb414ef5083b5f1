"""Flags that several commands share."""

import dataclasses
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import click

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.config import read_config
from gnss_tomo_gpu.settings import Settings

if TYPE_CHECKING:
    from gnss_tomo_gpu.run.inputs.given import Inputs

Flag: TypeAlias = Any
"""The value of a flag, whose type only click knows."""
Decorator = Callable[[Callable[..., None]], Callable[..., None]]

INPUTS = {
    "tropo": "Zenith delays (ZTD or ZWD) and gradients, or the output folder of PRIDE PPP-AR, RTKLIB or GipsyX.",
    "orbits": "SP3 orbits. optimal needs none, and the other methods can use nominal ones.",
    "stations": "Station coordinates, if the delay files have none.",
    "vmf": "VMF1 or VMF3 grids, and their orography.",
    "met": "Surface weather at the stations: RINEX met or a table.",
    "residuals": "Post-fit residuals, to add to the mapped SWDs. Without directions they need --orbits.",
    "slants": "Slant wet delays (SWD), in place of --tropo.",
    "prior": "Soundings or a weather model, for the first guess.",
    "profiles": "optimal: measured profiles, as observations: soundings, or a table of refractivity or humidity.",
    "reference": "voxel-poly: a weather model that chooses the polynomials.",
}
GROUPS = {
    "To begin": "tropo out stations region start end step",
    "The comparison": "methods schemes soundings model leave_out quantity",
    "More input": "prior profiles vmf met orbits residuals slants reference exclude include gradients mend_dry "
    "humidity_over config",
    "Running": "method backend overwrite processes scheduler interval once revise report",
    "The grid": "geoid terrain spacing_km heights resolution_km scale_height_m",
    "The result": "fields rounding",
    "Rays": "window cutoff min_rays sampling mapping gradient_mapping own_residuals clean_residuals",
    "The method optimal": "time_reach robust vmf_height prior_sigma horizontal_length_km vertical_length_m "
    "zenith_noise_mm gradient_noise_mm ray_noise_mm zhd_sigma_mm zhd_slope_sigma_mm matrix_free samples",
    "The other methods": "neighbours precision algorithm sweeps min_improvement relaxation block_size edge_ratio "
    "solver constraint_weight max_iterations",
}
_PLACEHOLDERS = {
    timedelta: "DURATION",
    "geoid": "METRES|GRID.gtx",
    "terrain": "GRID.nc",
    "heights": "LIST",
    "gradients": "RULE",
}
_FLAGS_IN_ONE_LIST = 25
_SETTINGS = {field.name: field for field in dataclasses.fields(Settings)}


class Command(click.Command):
    """Lets a flag take several paths, as a shell's glob gives them: ``--tropo a b`` is ``--tropo a --tropo b``.

    A command with many flags lists them in groups.
    """

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = {option.name: record for option in self.get_params(ctx) if (record := option.get_help_record(ctx))}
        if len(records) <= _FLAGS_IN_ONE_LIST:
            super().format_options(ctx, formatter)
            return
        groups = {
            title: [records.pop(name) for name in names.split() if name in records] for title, names in GROUPS.items()
        }
        for title, members in (groups | {"Other": list(records.values())}).items():
            if members:
                with formatter.section(title):
                    formatter.write_dl(members)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        repeatable = {name for option in self.params if option.multiple for name in option.opts}
        expanded: list[str] = []
        flag = None
        for word in args:
            if word.startswith("-") and not word[1:2].isdigit():
                flag = word.partition("=")[0]
            elif flag in repeatable and expanded[-1] != flag:
                expanded.append(flag)
            expanded.append(word)
        return super().parse_args(ctx, expanded)


def _all(options: list[Decorator]) -> Decorator:
    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def input_options(*names: str) -> Decorator:
    """Flags for some kinds of input file, or for all."""
    return _all(
        [click.option(f"--{name}", multiple=True, metavar="PATH...", help=INPUTS[name]) for name in names or INPUTS]
    )


def setting_options(*names: str) -> Decorator:
    """Flags for some settings, or for all. One that is not given is None."""
    return _all([_setting_option(_SETTINGS[name]) for name in names or _SETTINGS])


span_options = _all(
    [
        click.option("--start", metavar="TIME", help="First epoch, UTC, such as 2024-02-04T00:00."),
        click.option("--end", metavar="TIME", help="Last epoch, inclusive."),
    ]
)


reference_options = _all(
    [
        click.option("--soundings", multiple=True, metavar="PATH...", help="Soundings to compare with."),
        click.option(
            "--model", multiple=True, metavar="PATH...", help="ERA5 pressure levels, or a simulation's truth."
        ),
        click.option(
            "--quantity", type=click.Choice(["refractivity", "density"]), default="refractivity", show_default=True
        ),
    ]
)


overwrite_option = click.option(
    "--overwrite", is_flag=True, help="Replace finished epochs, even from less input; or a run with other settings."
)


include_option = click.option(
    "--include", multiple=True, metavar="NAME...", help="Lift a folder's earlier --exclude of these stations."
)


def _apply_config(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    """Make a file's values the defaults of the flags."""
    if path is None:
        return
    values = read_config(path)
    if isinstance(values.get("heights"), list):
        values["heights"] = ",".join(map(str, values["heights"]))
    for name in values.keys() & {"exclude", "include", "fields"}:
        values[name] = Settings(exclude=values[name]).exclude
    context.default_map = values


config_option = click.option(
    "--config",
    type=click.Path(path_type=Path),
    callback=_apply_config,
    is_eager=True,
    expose_value=False,
    help="A TOML file of these flags. Flags given here override it.",
)


def out_option(text: str, default: str | None = None) -> Decorator:
    """Where to write."""
    presence: dict[str, Flag] = {"required": True} if default is None else {"default": default, "show_default": True}
    return click.option("--out", type=click.Path(path_type=Path), help=text, **presence)


def at_option(text: str) -> Decorator:
    """Places in a result."""
    forms = "Each is a station's name, LATITUDE,LONGITUDE, or a table with latitude and longitude."
    return click.option("--at", multiple=True, metavar="PLACE...", help=f"{text} {forms}")


def _setting_option(field: dataclasses.Field) -> Decorator:
    flag, kind = "--" + field.name.replace("_", "-"), field.metadata["kind"]
    text = field.metadata["help"] + ("" if field.default is None else f"  [default: {field.default}]")
    if kind is bool:
        return click.option(f"{flag}/--no-{flag[2:]}", default=None, help=text)
    if kind == "region":
        return click.option(flag, type=float, nargs=4, metavar="S N W E", help=text)
    if kind == "names":
        return click.option(flag, multiple=True, metavar="NAME...", help=field.metadata["help"])
    if isinstance(kind, tuple) or kind in (int, float):
        return click.option(flag, type=click.Choice(kind) if isinstance(kind, tuple) else kind, help=text)
    return click.option(flag, metavar=_PLACEHOLDERS[kind], help=text)


def named_settings(flags: dict[str, Flag]) -> dict[str, Flag]:
    """The settings that the flags give, by name."""
    return {name: value for name, value in flags.items() if name in _SETTINGS and value not in (None, ())}


def settings_from(flags: dict[str, Flag]) -> Settings:
    """The same, with the defaults of the rest."""
    return Settings(**named_settings(flags))


def inputs_from(flags: dict[str, Flag]) -> "Inputs":
    """The input files that the flags give."""
    from gnss_tomo_gpu.run.inputs.given import Inputs

    inputs = Inputs(**{name: flags.get(name) for name in INPUTS})
    inputs.require_delays()
    return inputs


def check_output(out: Path, *inputs: Flag) -> None:
    """Refuse, before any work is done, an output that cannot be written or would replace an input."""
    from gnss_tomo_gpu.io.atomic import check_writable
    from gnss_tomo_gpu.io.files import expand_paths

    if out.is_file() and any(out.samefile(path) for paths in inputs if paths for path in expand_paths(paths)):
        raise InputError.in_file(out, "is one of the input files; choose another --out")
    check_writable(out)
