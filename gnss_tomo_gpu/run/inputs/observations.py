"""The delays of a run, loaded, and the slants that they give."""

from dataclasses import replace
from enum import StrEnum
from functools import cached_property, partial
from typing import Protocol

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import InputError, format_names
from gnss_tomo_gpu.inversion.stacks import changes
from gnss_tomo_gpu.io.gradient_conventions import in_standard_form
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.directed_residuals import Averaging, has_direction
from gnss_tomo_gpu.physics.nominal_sky import NominalSky
from gnss_tomo_gpu.physics.orbits import Orbits
from gnss_tomo_gpu.physics.residuals import clean_residuals, goes_with
from gnss_tomo_gpu.physics.slants import (
    USUAL_AVERAGING,
    locate_stations,
    slants_from_zenith,
    with_gradients_marked,
    zenith_slants,
)
from gnss_tomo_gpu.physics.station_names import match_names
from gnss_tomo_gpu.physics.station_places import POSITION, warn_of_conflicts, with_one_site_each
from gnss_tomo_gpu.physics.total_slants import with_dry_part_off, zenith_samples
from gnss_tomo_gpu.physics.zenith import measured_times
from gnss_tomo_gpu.run.inputs.given import Inputs, is_given
from gnss_tomo_gpu.run.inputs.limits import require_few_rays
from gnss_tomo_gpu.run.inputs.schedule import Timing
from gnss_tomo_gpu.run.inputs.survey import Survey
from gnss_tomo_gpu.run.inputs.zenith_delays import NEIGHBOURHOOD, ZenithDelays
from gnss_tomo_gpu.settings import Settings

_SHARE_IN_VIEW = 0.3  # of a constellation, above 10°


class SatelliteGeometry(StrEnum):
    """Where the directions of an epoch's rays come from. The values are stored in results."""

    GIVEN = "given"
    ORBITS = "orbits"
    RESIDUALS = "residuals"  # a station that has none takes nominal orbits
    NOMINAL = "nominal"
    ZENITH = "zenith"  # there are none: the delays and gradients are taken as they are


class Observations(Protocol):
    """Loaded delays."""

    times: np.ndarray
    names_read: set[str]  # with the stations that are excluded or have no position
    gradient_rules: dict[str, str]  # as `read_tropo` gives them
    zenith: ZenithDelays | None  # those that the wet delays were made from
    geometry: SatelliteGeometry
    has_directions: bool  # of its residuals

    @property
    def stations(self) -> pd.DataFrame:
        """``latitude``, ``longitude`` and ``height_m``, indexed by name."""

    def slants(self, epochs: np.ndarray, settings: Settings) -> pd.DataFrame:
        """A checked slant table, sorted by time, that covers the windows of rising epochs.

        With an assimilation window it has the column ``measured``, as in `Slants`.
        """

    def most_rays(self, epochs: np.ndarray, settings: Settings) -> int:
        """About how many rays the largest of some epochs has."""

    def has_residuals(self, epochs: np.ndarray, settings: Settings) -> np.ndarray:
        """Which epochs have post-fit residuals in their windows."""

    def timing(self, settings: Settings) -> Timing:
        """With the sampling that suits these delays, unless one is set."""

    def survey(self) -> Survey:
        """Of all the delays."""


class GivenSlants:
    """A checked slant table."""

    geometry = SatelliteGeometry.GIVEN
    has_directions = False

    def __init__(self, table: pd.DataFrame, names_read: set[str], zenith: ZenithDelays | None = None) -> None:
        self._table, self.zenith = table, zenith
        self.times = table["time"].to_numpy("datetime64[ns]")
        self.names_read = names_read
        self.gradient_rules: dict[str, str] = {}

    @cached_property
    def stations(self) -> pd.DataFrame:
        rows = self._table.iloc[changes(self._table["station"].array.codes)]  # a station's rays come in runs
        stations = rows.groupby("station", observed=True)[POSITION].first()
        return stations.set_axis(stations.index.astype(str))

    def slants(self, epochs: np.ndarray, settings: Settings) -> pd.DataFrame:
        first, last = (Timing.of(settings).rows_of(epoch, self.times) for epoch in epochs[[0, -1]])
        slants = self._table.iloc[first.start : last.stop]
        return slants.assign(measured=slants["time"]) if Timing.of(settings).time_reach else slants

    def most_rays(self, epochs: np.ndarray, settings: Settings) -> int:
        return int(Timing.of(settings).counts_of(epochs, self.times).max())

    def has_residuals(self, epochs: np.ndarray, settings: Settings) -> np.ndarray:
        return np.zeros(len(epochs), bool)

    def timing(self, settings: Settings) -> Timing:
        return Timing.of(settings)

    def survey(self) -> Survey:
        return Survey(self._table)


class NoObservations(GivenSlants):
    """For epochs that no delay or orbit file reaches."""

    def __init__(self) -> None:
        numbers = "latitude", "longitude", "height_m", "azimuth_deg", "elevation_deg", "swd_m"
        columns = {"time": np.empty(0, "datetime64[ns]"), "station": np.empty(0, str)}
        super().__init__(pd.DataFrame(columns | dict.fromkeys(numbers, np.empty(0))), set())


class MappedSlants:
    """Zenith delays, from which slants are made as they are needed."""

    def __init__(
        self,
        as_written: pd.DataFrame,
        names_read: set[str],
        inputs: Inputs,
        settings: Settings,
        geometry: SatelliteGeometry,
        *,
        warns: bool,
    ) -> None:
        self.geometry = geometry
        self._as_written = as_written
        self.names_read = names_read
        earlier_rules = inputs.gradient_rules(settings.gradients)
        delays = in_standard_form(as_written, settings.gradients)
        rules = delays.attrs.pop("gradients")
        self.gradient_rules: dict[str, str] = earlier_rules or rules
        listed = inputs.table("stations")
        self.stations = locate_stations(delays, listed)
        if listed is not None and not match_names(self.stations.index, listed["station"]):
            warn("--stations is not used: it names none of the stations with delays")

        self._vmf = inputs.vmf_table
        delays = delays[delays["station"].isin(self.stations.index)]
        self.zenith: ZenithDelays | None = ZenithDelays(delays, self.stations, inputs, settings)
        self._delays = delays.assign(zwd_m=self.zenith.wet_m).drop(columns=POSITION)  # `stations` has settled them
        self.times = self._delays["time"].to_numpy("datetime64[ns]")
        orbits = inputs.table("orbits")
        self._orbits = NominalSky() if orbits is None else Orbits(orbits)

        self._residuals = inputs.residual_table(settings.own_residuals, partial(self._of_use, warns=warns))
        is_directed = np.zeros(0, bool) if self._residuals is None else has_direction(self._residuals)
        self.has_directions = bool(is_directed.any())
        if orbits is None and not is_directed.all():
            raise InputError("residuals need orbits, which give their directions, or an azimuth_deg and elevation_deg")
        if orbits is None and self.has_directions:
            self.geometry = SatelliteGeometry.RESIDUALS
        if self._residuals is not None and settings.clean_residuals:
            self._residuals = clean_residuals(self._residuals)
        self._require_few_rays(1, settings)

    def timing(self, settings: Settings) -> Timing:
        timing = Timing.of(settings)
        if self.has_directions and settings.sampling is None:
            return replace(timing, sampling=min(timing.window, USUAL_AVERAGING))
        return timing

    def slants(self, epochs: np.ndarray, settings: Settings) -> pd.DataFrame:
        self._require_few_rays(len(epochs), settings)
        timing = self.timing(settings)
        times = timing.sample_times(epochs)
        slants = self._slants_at(times, timing, settings)
        if not timing.time_reach:
            return slants
        stations = slants["station"].cat
        is_near = self._delays["time"].between(times[0] - NEIGHBOURHOOD, times[-1] + NEIGHBOURHOOD)
        measured = measured_times(self._delays[is_near], times, list(stations.categories))
        return slants.assign(measured=measured[times.searchsorted(slants["time"]), stations.codes])

    def _slants_at(self, times: np.ndarray, timing: Timing, settings: Settings) -> pd.DataFrame:
        def nearby(table: pd.DataFrame | None, reach: np.timedelta64) -> pd.DataFrame | None:
            if table is None:
                return None
            rows = table[table["time"].between(times[0] - reach, times[-1] + reach)]
            if len(rows):
                return rows
            return table[table["time"] == table["time"].iloc[0]]  # out of reach, so it gives no slants; a whole grid

        delays = nearby(self._delays, NEIGHBOURHOOD)
        if self.geometry == SatelliteGeometry.ZENITH:
            return zenith_slants(delays, self.stations, times)
        slants = slants_from_zenith(
            delays,
            self._orbits,
            times,
            stations=self.stations.rename_axis("station").reset_index(),
            vmf=nearby(self._vmf, 2 * NEIGHBOURHOOD) if settings.maps_by_vmf else None,
            mapping=settings.mapping,
            gradient_mapping=settings.gradient_mapping,
            cutoff_deg=settings.cutoff,
            residuals=nearby(self._residuals, max(timing.window, timing.sampling, USUAL_AVERAGING)),
            averaging=Averaging(min(timing.sampling, timing.window), timing.window),
        )
        return slants if settings.needs_rays else with_gradients_marked(slants, delays, times)

    def most_rays(self, epochs: np.ndarray, settings: Settings) -> int:
        return self._rays_an_epoch(settings)

    def has_residuals(self, epochs: np.ndarray, settings: Settings) -> np.ndarray:
        if self._residuals is None:
            return np.zeros(len(epochs), bool)
        names = self._residuals["station"].astype(str)
        of_network = names.isin(match_names(self.stations.index, names.unique()).values())
        return Timing.of(settings).counts_of(epochs, self._residuals.loc[of_network, "time"].to_numpy()) > 0

    def survey(self) -> Survey:
        return Survey(self._as_written)

    def _of_use(self, residuals: pd.DataFrame | None, warns: bool) -> pd.DataFrame | None:
        """Those of another network or time must not choose the satellite geometry and the sampling."""
        if residuals is None:
            return None
        is_kept = goes_with(residuals, self._delays)
        if is_kept.all():
            return residuals
        names = set(residuals.loc[~is_kept, "station"].unique())
        set_aside = self.names_read - set(self.stations.index)  # excluded, or warned of as having no position
        if warns and (strays := sorted(names - set(match_names(set_aside, names).values()))):
            warn(f"left out the residuals of stations that have no delays at their times: {format_names(strays)}")
        return residuals[is_kept] if is_kept.any() else None

    def _rays_an_epoch(self, settings: Settings) -> int:
        timing = self.timing(settings)
        sights = max(timing.window / timing.sampling, 1) * len(self.stations)
        return round(
            sights * (1 if self.geometry == SatelliteGeometry.ZENITH else _SHARE_IN_VIEW * self._orbits.satellites.size)
        )

    def _require_few_rays(self, epochs: int, settings: Settings) -> None:
        require_few_rays(epochs * self._rays_an_epoch(settings), "a longer sampling, or a shorter window or span")


def geometry_for(inputs: Inputs, needs_rays: bool) -> SatelliteGeometry:
    """Unless the delays turn out to have residuals with directions."""
    if is_given(inputs.slants):
        return SatelliteGeometry.GIVEN
    if is_given(inputs.orbits):
        return SatelliteGeometry.ORBITS
    return SatelliteGeometry.NOMINAL if needs_rays else SatelliteGeometry.ZENITH


def warn_of_nominal_orbits(geometry: SatelliteGeometry) -> None:
    """Once for a run."""
    if geometry == SatelliteGeometry.NOMINAL:
        warn("no orbits were given, so the slants are mapped with the nominal orbits of four constellations")


def load_observations(
    inputs: Inputs, settings: Settings, *, whole_run: bool = True, needs_rays: bool = False
) -> Observations:
    """Read the delays of a run, or of a part of one, in which an excluded station may well be absent."""
    inputs.require_delays()
    inputs, geometry = inputs.with_delays_parsed(), geometry_for(inputs, needs_rays or settings.needs_rays)
    table = inputs.table("slants" if geometry == SatelliteGeometry.GIVEN else "tropo")
    if table is None or table.empty:
        raise InputError(f"the {'slant' if geometry == SatelliteGeometry.GIVEN else 'delay'} table has no rows")
    observations = observations_of(table, inputs, settings, geometry, warns=whole_run)
    if whole_run:
        warn_of_nominal_orbits(observations.geometry)
    return observations


def observations_of(
    table: pd.DataFrame, inputs: Inputs, settings: Settings, geometry: SatelliteGeometry, *, warns: bool
) -> Observations:
    """From the inputs' table of delays. ``warns`` is as in `without_excluded`."""
    if geometry == SatelliteGeometry.GIVEN:
        table = with_one_site_each(table)
        warn_of_conflicts(table, "each slant keeps its own")
    names_read = set(table["station"].unique().tolist())
    table = without_excluded(table, settings, warns=warns)
    if table.empty:
        return NoObservations()
    if geometry != SatelliteGeometry.GIVEN:
        return MappedSlants(table, names_read, inputs, settings, geometry, warns=warns)
    if "std_m" not in table:
        return GivenSlants(table, names_read)
    samples = zenith_samples(table)
    zenith = ZenithDelays(samples, locate_stations(samples, None), inputs, settings)
    return GivenSlants(with_dry_part_off(table, samples, zenith.wet_m), names_read, zenith)


def kinds_in_effect(inputs: Inputs, has_directions: bool) -> list[str]:
    """Residuals with directions do the work of two kinds of input, whichever they came with."""
    return [*inputs.given(), *(["orbits", "residuals"] if has_directions else [])]


def without_excluded(table: pd.DataFrame, settings: Settings, *, warns: bool = False) -> pd.DataFrame:
    """The rows of the stations that are not excluded. With ``warns``, the table is a whole network's."""
    if not settings.exclude:
        return table
    matches = match_names(settings.exclude, table["station"].unique())
    kept = table[~table["station"].isin(matches.values())]
    if warns and (unknown := [name for name in settings.exclude if name not in matches]):
        warn(f"--exclude names stations that are not there: {format_names(unknown)}")
    if warns and kept.empty:
        raise InputError("every station is excluded")
    return kept
