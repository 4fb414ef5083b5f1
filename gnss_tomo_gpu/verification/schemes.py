"""The schemes of a comparison: ways to solve the same input, or finished results."""

import glob
from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.config import INPUT_KINDS, OF_A_RUN, read_config
from gnss_tomo_gpu.io.files import Paths
from gnss_tomo_gpu.io.results.netcdf import open_result
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.time import format_time, listed_times, utc_time
from gnss_tomo_gpu.products.sampling import method_label, whole_result
from gnss_tomo_gpu.run.inputs.given import Inputs
from gnss_tomo_gpu.run.inputs.schedule import end_time
from gnss_tomo_gpu.run.inputs.unused import chosen_settings
from gnss_tomo_gpu.run.solve import Span
from gnss_tomo_gpu.settings import METHOD_NAMES, Settings, merged_settings

KRIGING, FIRST_GUESS = "kriging", "first guess"

Given: TypeAlias = str | PathLike[str] | Settings | Mapping[str, object] | xr.Dataset
Schemes: TypeAlias = Given | Iterable[Given] | Mapping[str, Given]


class Recipe(NamedTuple):
    """The arguments of `prepare`."""

    inputs: Inputs
    settings: Settings
    named: tuple[str, ...]
    span: Span

    def changed(self, options: Mapping[str, object]) -> "Recipe":
        """By any keywords of `solve`, and any kinds of input. None takes an input away."""
        kinds = {name: cast(Paths, value) for name, value in options.items() if name in INPUT_KINDS}
        span = {name: value for name, value in options.items() if name in Span._fields}
        rest = {name: value for name, value in options.items() if name not in kinds | span}
        return Recipe(
            replace(self.inputs, **kinds),
            merged_settings(self.settings, rest),
            (*self.named, *rest),
            Span._make((self.span._asdict() | span).values()),
        )


def schemes_of(given: Schemes, shared: Recipe) -> dict[str, Recipe | xr.Dataset]:
    """By their names, which are those of a mapping, or else say what each is."""
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        named = [(str(name), _scheme_of(item, shared)[1]) for name, item in given.items()]
    else:
        is_one = isinstance(given, str | xr.Dataset) or not isinstance(given, Iterable)
        named = [_scheme_of(item, shared) for item in ([given] if is_one else cast(Iterable[Given], given))]
    if not named:
        raise InputError("there is nothing to compare: give methods, settings files or finished results")
    schemes: dict[str, Recipe | xr.Dataset] = {}
    for name, scheme in named:
        choices = (name if number == 1 else f"{name} ({number})" for number in range(1, len(named) + 3))
        schemes[next(choice for choice in choices if choice not in (*schemes, KRIGING, FIRST_GUESS))] = scheme
    return schemes


def _scheme_of(item: object, shared: Recipe) -> tuple[str, Recipe | xr.Dataset]:
    if isinstance(item, xr.Dataset):
        return method_label(item), _within(whole_result(item), shared.span)
    if isinstance(item, Settings):
        item = {name: getattr(item, name) for name in chosen_settings(item, ["method"])}
    if isinstance(item, str) and item in METHOD_NAMES:
        item = {"method": item}
    if isinstance(item, Mapping):
        recipe = shared.changed(item)
        return recipe.settings.method, recipe
    if not isinstance(item, str | PathLike):
        kinds = "a method's name, its settings, a settings file or a finished result"
        raise InputError(f"a scheme is {kinds}; not a {type(item).__name__}")
    return _of_a_file(Path(item).expanduser(), shared)


def _of_a_file(path: Path, shared: Recipe) -> tuple[str, Recipe | xr.Dataset]:
    if path.suffix.lower() == ".toml":
        values = read_config(path)
        if unused := sorted(values.keys() & set(OF_A_RUN) - set(Span._fields)):
            warn(f"{path}: a comparison does not use {', '.join(unused)}")
        return path.stem, shared.changed({name: value for name, value in values.items() if name not in unused})
    if not (path.exists() or path.suffix or glob.has_magic(str(path))):
        raise InputError(f"{str(path)!r} is neither a file nor one of the methods {', '.join(METHOD_NAMES)}")
    return path.stem, _within(whole_result(open_result(path)), shared.span)


def _within(result: xr.Dataset, span: Span) -> xr.Dataset:
    times = result["time"].to_numpy()
    is_wanted = np.ones(len(times), bool)
    if span.times is not None:
        is_wanted &= np.isin(times, listed_times("times", span.times))
    if span.start is not None:
        is_wanted &= times >= utc_time("start", span.start)
    if span.end is not None:
        is_wanted &= times <= end_time(span.end)
    if not is_wanted.any():
        own = f"{format_time(times[0])} to {format_time(times[-1])}"
        raise InputError(f"a finished result has none of the epochs that were asked for; it spans {own}")
    return result if is_wanted.all() else result.isel(time=is_wanted)
