"""Settings files: TOML, whose keys are the flags of the commands."""

import dataclasses
import tomllib
from pathlib import Path
from typing import Any

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.settings import Settings

FORMAT_VERSION = 1
INPUT_KINDS = "tropo", "orbits", "stations", "vmf", "met", "residuals", "slants", "prior", "profiles", "reference"
OF_A_RUN = "out", "start", "end", "include", "scheduler", "processes", "interval", "revise", "report"
SETTING_NAMES = tuple(field.name for field in dataclasses.fields(Settings))


def read_config(path: Path) -> dict[str, Any]:
    """The file's values, by names with underscores. Its paths are relative to the file."""
    values = _values_in(path)
    try:
        grid_files = Settings(**{name: value for name, value in values.items() if name in SETTING_NAMES}).grid_files
    except InputError as error:
        raise InputError.in_file(path, str(error)) from None
    for name in values.keys() & {*INPUT_KINDS, *grid_files, "out", "report"}:
        items = values[name] if isinstance(values[name], list) else [values[name]]
        paths = [str(path.parent / Path(str(item)).expanduser()) for item in items]
        values[name] = paths if name in INPUT_KINDS else paths[0]
    return values


def _values_in(path: Path) -> dict[str, Any]:
    """``format_version`` may be left out, and then means 1."""
    try:
        values = {name.replace("-", "_"): value for name, value in tomllib.loads(path.read_text("utf-8-sig")).items()}
    except OSError as error:
        raise InputError.in_file(path, f"cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise InputError.in_file(path, f"is not valid TOML in UTF-8: {error}") from None
    if (version := values.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError.in_file(path, f"has format_version {version!r}; this release reads {FORMAT_VERSION}")
    if unknown := sorted(set(values) - {*INPUT_KINDS, *SETTING_NAMES, *OF_A_RUN}):
        raise InputError.in_file(path, f"there is no setting named {', '.join(unknown)}")
    return values
