"""A look at the whole network before it is solved: doubtful coordinates, and gradients in another convention."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import format_names
from gnss_tomo_gpu.inversion import screening
from gnss_tomo_gpu.inversion.stacks import changes, ranges
from gnss_tomo_gpu.io.gradient_conventions import PRODUCER, in_standard_form
from gnss_tomo_gpu.mesh import network
from gnss_tomo_gpu.mesh.domain import QualityFlag
from gnss_tomo_gpu.notices import warn, withheld
from gnss_tomo_gpu.physics import gradients
from gnss_tomo_gpu.physics.projection import MapProjection
from gnss_tomo_gpu.physics.station_names import match_names
from gnss_tomo_gpu.physics.zenith import saastamoinen, standard_pressure
from gnss_tomo_gpu.settings import Settings

SAMPLED_HOURS = 48
FEW_STATIONS = 0.2  # of the network, in the region
_TABLES_BETWEEN_TIDYING = 200
_POSITION = ["latitude", "longitude", "height_m"]
_VALUES = ["ztd_m", "zwd_m", *gradients.COLUMNS]


class Survey:
    """Each station's zenith delays at a few hours. Which hours does not depend on the order in which tables come."""

    def __init__(self, *tables: pd.DataFrame) -> None:
        self._tables: list[pd.DataFrame] = []
        self._hours = np.empty(0, np.int64)
        for table in tables:
            self.add(table)

    @property
    def hour_count(self) -> int:
        return len(self._hours)

    def add(self, table: pd.DataFrame) -> None:
        """Sample a table of slants or zenith delays."""
        times = table["time"].to_numpy()
        starts = changes(times)  # long tables repeat each time
        hours = (times[starts] + np.timedelta64(30, "m")).astype("datetime64[h]").astype(np.int64)
        seen = np.union1d(self._hours, hours)
        scrambled = seen * 2_654_435_761 % 2**32  # Knuth's multiplicative hash spreads the sample over the span
        self._hours = seen[np.argsort(scrambled)[:SAMPLED_HOURS]]
        sampled = np.isin(hours, self._hours)
        if sampled.any():
            lengths = np.diff(starts, append=len(times))[sampled]
            self._tables.append(
                _zenith_rows(table.iloc[ranges(starts[sampled], lengths)], hours[sampled].repeat(lengths))
            )
        if len(self._tables) > _TABLES_BETWEEN_TIDYING:
            self._tables = [self._rows()]

    def judged(self, stations: pd.DataFrame, settings: Settings) -> pd.DataFrame:
        """Positions, indexed by station, with the column ``doubt``. Each station that is doubted is named."""
        stations = stations[_POSITION].assign(doubt=_position_flags(stations, settings))
        placed = stations[stations["doubt"] == QualityFlag.NONE]
        errors_m = self.height_errors_m(placed)
        if (wrong := errors_m[errors_m != 0]).size:
            stations.loc[wrong.index, "doubt"] = QualityFlag.HEIGHT
            given_m = stations["height_m"]
            facts = [
                f"{name} is at {given_m[name]:,.0f} m, not about {given_m[name] - error:,.0f} m"
                for name, error in wrong.items()
            ]
            warn(f"these heights do not fit the delays, and will not shape the ground: {format_names(facts, '; ')}")
        if settings.region:
            _warn_of_an_empty_region(settings.region, placed)
        return stations

    def check_gradients(self, stations: pd.DataFrame, settings: Settings) -> bool:
        """Warn, and return True, if another reading of the gradients would fit the slope of the delays."""
        if not any(gradients.COLUMNS[0] in table for table in self._tables):
            return False
        with withheld():  # reading the delays gives them
            rows = in_standard_form(self._rows_of(stations[stations["doubt"] == QualityFlag.NONE]), settings.gradients)
        applied = set(rows.attrs["gradients"].values())
        rows = rows.join(stations[_POSITION], on="station")
        standard_dry_m = saastamoinen(standard_pressure(rows["height_m"]), rows["latitude"], rows["height_m"])
        # Gradients have a hydrostatic share, so they follow the total delay best.
        mostly_total = rows["ztd_m"].count() >= 0.5 * len(rows)
        delay_m = rows["ztd_m"] - standard_dry_m if mostly_total else rows["zwd_m"]
        mismatch = gradients.find_mismatch(rows.assign(delay_m=delay_m))
        if mismatch is None:
            return False
        remedy = f"they should be read with {mismatch.remedy}, on top of each producer's own rule"
        if len(applied) == 1:
            remedy = f"try --gradients {mismatch.remedy.after(gradients.GradientRule.parse(applied.pop()))}"
        fault = f"they correlate {mismatch.correlation:+.2f} with it, and would {mismatch.remedied_correlation:+.2f}"
        if mismatch.remedy.factor != 1:
            fault = f"they are roughly {1 / mismatch.remedy.factor:.3g} times the size that it implies"
        warn(f"the gradients disagree with the slope of the zenith delays: {fault}; {remedy}")
        return True

    def _rows(self) -> pd.DataFrame:
        rows = pd.concat(self._tables) if self._tables else pd.DataFrame(columns=["station", "time"])
        rows = rows[rows["time"].isin(self._hours)].drop_duplicates(["station", "time"], keep="last")
        return rows.reindex(columns=["station", "time", *_VALUES, PRODUCER]).reset_index(drop=True)

    def _rows_of(self, stations: pd.DataFrame) -> pd.DataFrame:
        rows = self._rows()
        rows["station"] = rows["station"].map(match_names(rows["station"].unique(), stations.index)).astype(object)
        return rows.dropna(subset="station").drop_duplicates(["station", "time"], keep="last")

    def height_errors_m(self, stations: pd.DataFrame) -> pd.Series:
        """0 where a height fits. Total delays tell one far better than wet ones, so they decide wherever they can."""
        rows, errors_m = self._rows_of(stations), pd.Series(0.0, stations.index)
        for column, law in (("zwd_m", screening.WET_DELAY), ("ztd_m", screening.TOTAL_DELAY)):
            if not rows[column].count():
                continue
            delays_m = rows.pivot(index="time", columns="station", values=column).dropna(axis=1, how="all")
            if delays_m.shape[1] >= 3:
                latitude, longitude, height_m = stations.loc[delays_m.columns, _POSITION].to_numpy().T
                positions = MapProjection(latitude[0], longitude[0]).to_map(latitude, longitude).clip(-1e9, 1e9)
                errors_m[delays_m.columns] = screening.height_errors_m(positions, height_m, delays_m.to_numpy(), law)
        return errors_m


def _zenith_rows(table: pd.DataFrame, hours: np.ndarray) -> pd.DataFrame:
    """One row a station and hour. The ``time`` is the hour's number."""
    if "swd_m" in table:
        zenith_m = table["swd_m"].to_numpy() * np.sin(np.radians(table["elevation_deg"].to_numpy()))
        stations = pd.Categorical(table["station"].array)
        medians_m = pd.Series(zenith_m).groupby(hours * len(stations.categories) + stations.codes).median()
        times, codes = np.divmod(medians_m.index.to_numpy(), len(stations.categories))
        rows = pd.DataFrame({"station": stations.categories[codes], "time": times, "zwd_m": medians_m.to_numpy()})
    else:
        rows = table.assign(time=hours).drop_duplicates(["station", "time"], keep="last")
    return rows.astype({"station": str})


def _position_flags(stations: pd.DataFrame, settings: Settings) -> np.ndarray:
    latitude, longitude = stations["latitude"].to_numpy(), stations["longitude"].to_numpy()
    faults = network.position_faults(latitude, longitude)
    if settings.region:  # a distant station does no harm then, and one inside the region is wanted
        inside = [network.count_within(settings.region, *place) for place in zip(latitude, longitude, strict=True)]
        faults[np.array(inside, bool) | (faults == network.FAR)] = ""
    named = [
        f"{name} ({north:.2f}° N, {east:.2f}° E) {fault}"
        for name, north, east, fault in zip(stations.index.tolist(), latitude, longitude, faults, strict=True)
        if fault
    ]
    if named:
        warn(f"these stations do not set the region: {format_names(named, '; ')}")
    return np.where(faults == "", QualityFlag.NONE.value, QualityFlag.POSITION.value).astype(object)


def _warn_of_an_empty_region(region: network.Region, stations: pd.DataFrame) -> None:
    place = stations["latitude"].to_numpy(), stations["longitude"].to_numpy()
    held = network.count_within(region, *place)
    if held < FEW_STATIONS * len(stations):
        warn(f"the region holds {held} of the {len(stations)} stations; {network.edge_order_hint(region, *place)}")
