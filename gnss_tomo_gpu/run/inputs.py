"""The input files of a run."""

import glob
from dataclasses import dataclass, fields
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io import readers
from gnss_tomo_gpu.io.met_table import check_met


@dataclass(frozen=True, kw_only=True, eq=False)
class Inputs:
    """Files, folders or globs: one or several of each. Give ``tropo`` and ``orbits``, or ``slants``.

    ``slants``, ``prior``, ``met`` and ``vmf`` may be tables instead.
    """

    tropo: Any = None
    orbits: Any = None
    stations: Any = None
    vmf: Any = None
    met: Any = None
    residuals: Any = None
    slants: Any = None
    prior: Any = None
    reference: Any = None

    @classmethod
    def of(cls, value: Any) -> "Inputs":
        """Anything but Inputs is taken as slants."""
        return value if isinstance(value, Inputs) else cls(slants=value)

    def given(self) -> dict[str, Any]:
        """The kinds of input that are present."""
        return {field.name: value for field in fields(self) if is_given(value := getattr(self, field.name))}

    def require_delays(self) -> None:
        """Raise InputError unless there is exactly one source of delays."""
        given = self.given()
        if "slants" in given:
            if clashing := [name for name in ("tropo", "orbits", "stations", "residuals") if name in given]:
                raise InputError(f"slants are complete in themselves; do not give {' or '.join(clashing)} with them")
        elif missing := [name for name in ("tropo", "orbits") if name not in given]:
            raise InputError(f"give tropo and orbits, or slants; {' and '.join(missing)} not given")

    def require_apart_from(self, folder: Path) -> None:
        """Raise InputError if a run's output folder would be read as its input."""
        for value in self.given().values():
            for path in (
                [value] if isinstance(value, str | PathLike) else value if isinstance(value, list | tuple) else []
            ):
                if folder.resolve().is_relative_to(Path(path).expanduser().resolve()):
                    raise InputError.in_file(folder, f"is within the input {path}; choose another output folder")

    def require_places(self) -> None:
        """Raise InputError for a path that does not exist. A folder may be empty, and a glob may match nothing."""
        for value in self.given().values():
            for path in map(str, [value] if isinstance(value, str | PathLike) else value):
                if not glob.has_magic(path) and not Path(path).expanduser().exists():
                    raise InputError.in_file(path, "no such file or folder")

    @cached_property
    def vmf_table(self) -> pd.DataFrame | None:
        """Read on first use."""
        return self.vmf if isinstance(self.vmf, pd.DataFrame) else readers.read_vmf(self.vmf) if self.vmf else None

    @cached_property
    def met_table(self) -> pd.DataFrame | None:
        """Read on first use."""
        return (
            check_met(self.met)
            if isinstance(self.met, pd.DataFrame)
            else readers.read_met(self.met)
            if self.met
            else None
        )


def is_given(value: Any) -> bool:
    """Whether an input is a table, or names any file."""
    return isinstance(value, pd.DataFrame) or bool(value)
