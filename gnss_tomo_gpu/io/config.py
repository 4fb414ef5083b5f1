"""Settings files: TOML, whose keys are the flags of the commands."""

import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from gnss_tomo_gpu.errors import InputError

FORMAT_VERSION = 1


def read_config(path: Path, known: Collection[str]) -> dict[str, Any]:
    """The file's values, by names with underscores. ``format_version`` may be left out, and then means 1."""
    try:
        values = {name.replace("-", "_"): value for name, value in tomllib.loads(path.read_text("utf-8-sig")).items()}
    except OSError as error:
        raise InputError.in_file(path, f"cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise InputError.in_file(path, f"is not valid TOML in UTF-8: {error}") from None
    if (version := values.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError.in_file(path, f"has format_version {version!r}; this release reads {FORMAT_VERSION}")
    if unknown := sorted(set(values) - set(known)):
        raise InputError.in_file(path, f"there is no setting named {', '.join(unknown)}")
    return values
