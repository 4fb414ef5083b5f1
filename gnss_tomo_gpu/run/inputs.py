"""The input files of a run, and the slants that they give."""

import glob
from dataclasses import dataclass, fields
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io import readers
from gnss_tomo_gpu.io.gtx import load_geoid
from gnss_tomo_gpu.io.met_table import check_met
from gnss_tomo_gpu.physics.orbits import Orbits
from gnss_tomo_gpu.physics.residuals import clean_residuals
from gnss_tomo_gpu.physics.slants import locate_stations, slants_from_zenith
from gnss_tomo_gpu.physics.wet_delay import zenith_wet_delays
from gnss_tomo_gpu.run.limits import require_few_rays
from gnss_tomo_gpu.run.schedule import Timing
from gnss_tomo_gpu.settings import Settings

_NEIGHBOURHOOD = np.timedelta64(7, "h")  # more than any gap that delays or VMF grids are interpolated across
_SHARE_IN_VIEW = 0.3  # of a constellation, above 10°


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


class Observations(Protocol):
    """Loaded delays."""

    stations: pd.DataFrame  # latitude, longitude and height_m, indexed by name
    times: np.ndarray

    def slants(self, epochs: np.ndarray, settings: Settings) -> pd.DataFrame:
        """A checked slant table, sorted by time, that covers the windows of rising epochs."""


class GivenSlants:
    """A checked slant table."""

    def __init__(self, table: pd.DataFrame) -> None:
        if table.empty:
            raise InputError("the slant table has no rows")
        self._table, self.times = table, table["time"].to_numpy("datetime64[ns]")
        self.stations = table.groupby("station", observed=True)[["latitude", "longitude", "height_m"]].first()

    def slants(self, epochs: np.ndarray, settings: Settings) -> pd.DataFrame:
        first, last = (Timing.of(settings).rows_of(epoch, self.times) for epoch in epochs[[0, -1]])
        return self._table.iloc[first.start : last.stop]


class RebuiltSlants:
    """Zenith delays and orbits, from which slants are made as they are needed."""

    def __init__(self, inputs: Inputs, settings: Settings) -> None:
        delays = readers.read_tropo(inputs.tropo)
        self.stations = locate_stations(delays, readers.read_stations(inputs.stations) if inputs.stations else None)
        self._vmf = inputs.vmf_table
        delays = delays[delays["station"].isin(self.stations.index)]
        wet_m = zenith_wet_delays(delays, self.stations, self._vmf, inputs.met_table, load_geoid(settings.geoid))
        self._delays = delays.assign(zwd_m=wet_m)
        self.times = self._delays["time"].to_numpy("datetime64[ns]")
        self._orbits = Orbits(readers.read_orbits(inputs.orbits))
        self._require_few_rays(1, settings)
        self._residuals = readers.read_residuals(inputs.residuals) if inputs.residuals else None
        if self._residuals is not None and settings.clean_residuals:
            self._residuals = clean_residuals(self._residuals)

    def slants(self, epochs: np.ndarray, settings: Settings) -> pd.DataFrame:
        self._require_few_rays(len(epochs), settings)
        times = Timing.of(settings).sample_times(epochs)

        def nearby(table: pd.DataFrame | None, reach: np.timedelta64) -> Any:
            if table is None:
                return None
            rows = table[table["time"].between(times[0] - reach, times[-1] + reach)]
            return rows if len(rows) else table.iloc[:1]  # out of reach, so it gives no slants

        return slants_from_zenith(
            nearby(self._delays, _NEIGHBOURHOOD),
            self._orbits,
            times,
            stations=self.stations.rename_axis("station").reset_index(),
            vmf=nearby(self._vmf, 2 * _NEIGHBOURHOOD) if settings.mapping == "vmf1" else None,
            mapping=settings.mapping,
            gradient_mapping=settings.gradient_mapping,
            cutoff_deg=settings.cutoff,
            residuals=nearby(self._residuals, _NEIGHBOURHOOD),
        )

    def _require_few_rays(self, epochs: int, settings: Settings) -> None:
        timing = Timing.of(settings)
        sights = epochs * max(timing.window / timing.sampling, 1) * len(self.stations) * self._orbits.satellites.size
        require_few_rays(_SHARE_IN_VIEW * sights, "a longer sampling, or a shorter window or span")


def load_observations(inputs: Inputs, settings: Settings) -> Observations:
    """Read the delays of a run."""
    inputs.require_delays()
    if isinstance(inputs.slants, pd.DataFrame):
        return GivenSlants(readers.check_slants(inputs.slants))
    return GivenSlants(readers.read_slants(inputs.slants)) if inputs.slants else RebuiltSlants(inputs, settings)
