"""The input of a run."""

import glob
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io import readers
from gnss_tomo_gpu.io.files import Paths
from gnss_tomo_gpu.io.formats.registry import ParsedFile
from gnss_tomo_gpu.io.overlaps import merge_stations
from gnss_tomo_gpu.io.read_ahead import HOLDS, jobs_of, reading_ahead
from gnss_tomo_gpu.io.tables.met_table import check_met
from gnss_tomo_gpu.io.tables.orbit_table import check_orbits
from gnss_tomo_gpu.io.tables.schema import plain_name
from gnss_tomo_gpu.io.tables.station_table import check_stations
from gnss_tomo_gpu.io.tables.vmf_table import check_vmf
from gnss_tomo_gpu.physics.station_names import match_names
from gnss_tomo_gpu.physics.weather_model import WeatherModel

Source: TypeAlias = pd.DataFrame | Paths | Sequence[ParsedFile] | None
"""A table as its reader gives it, or the files, folders or globs to read it from."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Inputs:
    """Each is one or several files, folders or globs, or the table that its reader would give.

    Give ``tropo`` or ``slants``; the rest is optional.

    Parameters
    ----------
    tropo
        Zenith delays and gradients. A PPP program's folder brings its positions and residuals too.
    orbits
        Without them ``optimal`` takes ``tropo`` as it is, and the other methods use nominal orbits.
    stations
        Coordinates, if the delays have none.
    vmf, met
        VMF1 or VMF3 grids, and surface weather at the stations.
    residuals
        Post-fit residuals, to add to the mapped SWDs. Those with no direction need ``orbits``.
    slants
        Slant wet delays, in place of ``tropo``.
    prior
        Soundings or a weather model, for the first guess.
    profiles
        Soundings, or any measured profiles of humidity, which ``optimal`` takes as observations.
    reference
        A weather model that chooses the polynomials of ``voxel-poly``.
    """

    tropo: Source = None
    orbits: Source = None
    stations: Source = None
    vmf: Source = None
    met: Source = None
    residuals: Source = None
    slants: Source = None
    prior: Source | WeatherModel = None
    profiles: Source = None
    reference: Paths | WeatherModel | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name == "reference" and isinstance(value, pd.DataFrame):
                raise InputError("reference must be a weather model or its files, not a table")
            if isinstance(value, Mapping | pd.Series | np.ndarray):
                kind = type(value).__name__
                raise InputError(f"{field.name} must be a DataFrame, a path or a list of paths, not a {kind}")

    @classmethod
    def of(cls, value: "Inputs | Source") -> "Inputs":
        """Anything but Inputs or a table of zenith delays is taken as slants."""
        if isinstance(value, Inputs):
            return value
        return cls(tropo=value) if holds_zenith_delays(value) else cls(slants=value)

    def updated(self, **kinds: Source | WeatherModel) -> "Inputs":
        """With some kinds replaced. None replaces nothing."""
        return replace(self, **{kind: cast(Paths, value) for kind, value in kinds.items() if value is not None})

    def given(self) -> dict[str, Source | WeatherModel]:
        """The kinds of input that are present."""
        return {field.name: value for field in fields(self) if is_given(value := getattr(self, field.name))}

    def files(self) -> dict[str, list[str]]:
        """The paths of each kind, which leaves out tables and models."""
        lists = {kind: value if isinstance(value, list | tuple) else [value] for kind, value in self.given().items()}
        return {
            kind: [str(item) for item in items if isinstance(item, str | PathLike)] for kind, items in lists.items()
        }

    def paths(self) -> list[str]:
        """Those of all kinds."""
        return [path for paths in self.files().values() for path in paths]

    def require_delays(self) -> None:
        """Raise InputError unless there is exactly one source of delays."""
        given = self.given()
        if "slants" in given:
            if clashing := [name for name in ("tropo", "orbits", "stations", "residuals") if name in given]:
                raise InputError(f"slants are complete in themselves; do not give {' or '.join(clashing)} with them")
        elif "tropo" not in given:
            raise InputError("there are no delays: give tropo, or slants")

    def gradient_rules(self, setting: str) -> dict[str, str]:
        """Those that `read_tropo` has applied to a table. Raises InputError if the setting would add another."""
        rules = self.tropo.attrs.get("gradients", {}) if isinstance(self.tropo, pd.DataFrame) else {}
        if set(rules.values()) <= {"as-written"}:
            return {}
        if setting != "auto":
            applied = " and ".join(sorted(set(rules.values())))
            raise InputError(
                f"read_tropo has converted this table's gradients already ({applied}); "
                f"give gradients={setting!r} to read_tropo, and not here"
            )
        return dict(rules)

    def require_apart_from(self, folder: Path) -> None:
        """Raise InputError if a run's output folder would be read as its input."""
        for path in self.paths():
            if folder.resolve().is_relative_to(Path(path).expanduser().resolve()):
                raise InputError.in_file(folder, f"is within the input {path}; choose another output folder")

    def require_places(self) -> None:
        """Raise InputError for a path that does not exist. A folder may be empty, and a glob may match nothing."""
        for path in self.paths():
            if not glob.has_magic(path) and not Path(path).expanduser().exists():
                raise InputError.in_file(path, "no such file or folder")

    def table(self, kind: str) -> pd.DataFrame | None:
        """One kind of input, read or checked."""
        value, (read, check) = getattr(self, kind), _READERS[kind]
        if isinstance(value, pd.DataFrame):
            return check(value)
        return read(value) if value else None

    def with_delays_parsed(self) -> "Inputs":
        """The files of ``tropo`` are read once, though they may hold residuals too."""
        if isinstance(self.tropo, pd.DataFrame) or not self.tropo:
            return self
        parsed = readers.parse_files(self.tropo, "zenith delays")
        return self if parsed is self.tropo else replace(self, tropo=parsed)

    def with_files_parsed(self) -> "Inputs":
        """For several solves of the same input. Priors and models are still read by each, which needs its own part."""
        files = {kind: paths for kind, paths in self.files().items() if kind in HOLDS and paths}
        with reading_ahead(jobs_of(files)):
            return self.updated(**{kind: readers.parse_files(paths, HOLDS[kind]) for kind, paths in files.items()})

    def residual_table(
        self, with_own: bool, of_use: Callable[[pd.DataFrame | None], pd.DataFrame | None] = lambda table: table
    ) -> pd.DataFrame | None:
        """Those that were given; and, for the other stations, those that came with the delays.

        ``of_use`` cuts each down first, so that residuals which play no part displace none.
        """
        given = of_use(self.table("residuals"))
        if not with_own or isinstance(self.tropo, pd.DataFrame) or not self.tropo:
            return given
        own = of_use(readers.residuals_beside(readers.parse_files(self.tropo, "zenith delays")))
        if own is None or given is None:
            return given if own is None else own
        covered = match_names(own["station"].unique(), given["station"].unique())
        return readers.sorted_residuals([given, own[~own["station"].isin(covered)]])

    @cached_property
    def vmf_table(self) -> pd.DataFrame | None:
        """Read on first use."""
        return self.table("vmf")

    @cached_property
    def met_table(self) -> pd.DataFrame | None:
        """Read on first use."""
        return self.table("met")


def is_given(value: object) -> bool:
    """Whether an input is a table, or names any file."""
    return isinstance(value, pd.DataFrame) or bool(value)


def holds_zenith_delays(value: object) -> bool:
    """Whether it is a table of them, and not of slants."""
    titles = set(map(plain_name, value.columns)) if isinstance(value, pd.DataFrame) else set()
    return bool(titles & {"ztdm", "zwdm"}) and not titles & {"swdm", "elevationdeg"}


_READERS: dict[str, tuple[Callable[[Paths], pd.DataFrame], Callable[[pd.DataFrame], pd.DataFrame]]] = {
    "tropo": (readers.read_tropo_as_written, readers.check_tropo),
    "orbits": (readers.read_orbits, check_orbits),
    "stations": (readers.read_stations, lambda table: merge_stations(check_stations(table))),
    "vmf": (readers.read_vmf, check_vmf),
    "met": (readers.read_met, check_met),
    "residuals": (readers.read_residuals, readers.check_residuals),
    "slants": (readers.read_slants_as_written, readers.check_slants),
    "profiles": (readers.read_profiles, readers.check_profiles),
    "prior": (readers.read_soundings, readers.check_soundings),
}
