"""The slants of a batch of epochs, as rays on the map."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.runtime import backend
from gnss_tomo_gpu.compute.runtime.backend import Backend, Types
from gnss_tomo_gpu.compute.solvers.stacking import firsts
from gnss_tomo_gpu.inversion.sites import Sites
from gnss_tomo_gpu.inversion.stacks import Runs, changes, distinct_rows, ranges
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.physics.bending import EFFECTIVE_RADIUS_M, ray_directions
from gnss_tomo_gpu.physics.convergence import CONVERGED_M, UNCONVERGED_M, is_displaced
from gnss_tomo_gpu.physics.gradients import COLUMNS as GRADIENT_COLUMNS
from gnss_tomo_gpu.physics.mapping import continued_fraction, niell_wet_coefficients

PPM = 1e6  # a delay in metres times this is in ppm·m, the unit of a design matrix times a field
CURVATURE = 1 / EFFECTIVE_RADIUS_M
_GEOMETRY = "latitude", "longitude", "height_m", "azimuth_deg", "elevation_deg"
SLANT_COLUMNS = ["time", "station", *_GEOMETRY, "swd_m", "sigma_m", "measured"]
"""Those that an epoch needs of its neighbouring times."""


class Slants(NamedTuple):
    """The columns of a checked slant table, on the host. A zenith delay is a slant at 90°, with its gradients."""

    times: np.ndarray
    stations: np.ndarray  # each row's number among the names
    names: np.ndarray
    latitude: np.ndarray
    longitude: np.ndarray
    height_m: np.ndarray
    azimuth_deg: np.ndarray
    elevation_deg: np.ndarray
    delays_m: np.ndarray
    sigmas_m: np.ndarray | None
    gradients_m: np.ndarray | None  # (2, rows), to the north and east
    lacks_gradients: np.ndarray | None  # of mapped SWDs, in which unknown gradients are zero
    measured: np.ndarray | None  # with an assimilation window: the times, but for a delay held beyond its series

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Slants":
        stations = pd.Categorical(table["station"].array)
        return cls(
            table["time"].to_numpy("datetime64[ns]"),
            stations.codes,
            stations.categories.to_numpy(str),
            **{name: table[name].to_numpy(float) for name in _GEOMETRY},
            delays_m=table["swd_m"].to_numpy(float),
            sigmas_m=table["sigma_m"].to_numpy(float) if "sigma_m" in table else None,
            gradients_m=table[GRADIENT_COLUMNS].to_numpy(float).T if GRADIENT_COLUMNS[0] in table else None,
            lacks_gradients=table["lacks_gradients"].to_numpy(float) if "lacks_gradients" in table else None,
            measured=table["measured"].to_numpy("datetime64[ns]") if "measured" in table else None,
        )


@dataclass(frozen=True, eq=False)
class Rays:
    """m rays in order of epoch, station and time. A station-epoch is the rays of one station in one epoch."""

    run: Backend
    stations: Sites
    names: np.ndarray  # of the stations
    station_epochs: Runs  # in the order of ``stations.present.nonzero()``
    rows: np.ndarray  # among the `Slants`
    times: np.ndarray
    origins: Array  # (m, 3): east, north, height above sea level
    directions: Array  # (m, 3), of unit length
    azimuth_deg: Array  # on the map
    elevation_deg: Array
    mapping: Array  # Niell's wet function
    delays_m: Array
    sigmas_m: Array | None
    gradients_m: Array | None  # as in `Slants`
    lacks_gradients: Array | None
    measured: np.ndarray | None

    @cached_property
    def present_at(self) -> tuple[np.ndarray, ...]:
        """Each station-epoch's epoch and station."""
        return self.stations.present.nonzero()

    @cached_property
    def first_rays(self) -> np.ndarray:
        """Of each epoch, and one more."""
        return self.station_epochs.starts[firsts(self.stations.present.sum(axis=1))]

    @cached_property
    def zenith_m(self) -> np.ndarray:
        """(epochs, stations): the delay that each station's rays imply, trusting the steep ones most."""
        weights = 1 / (self.mapping * self.mapping)
        total, weight = self.station_epochs.sum(self.run.xp.stack([weights * self.delays_m / self.mapping, weights]))
        return self.by_station(total / weight)

    def by_station(self, values: np.ndarray) -> np.ndarray:
        """(station_epochs, ...) to (epochs, stations, ...), with zero for those that are absent."""
        table = np.zeros((*self.stations.present.shape, *values.shape[1:]), values.dtype)
        table[self.present_at] = values
        return table

    def for_kernels(self, chosen: np.ndarray | slice = slice(None)) -> backend.Rays:
        """Over the curved Earth."""
        numbers = np.arange(len(self.first_rays) - 1, dtype=np.int32)
        epochs = np.repeat(numbers, np.diff(self.first_rays))[chosen]
        return backend.Rays(self.origins[chosen], self.directions[chosen], epochs, CURVATURE)


class Windows:
    """The slants of some epochs, each a range of rows. Those that cannot be used are counted and set aside.

    So are those that have not converged, unless an epoch would then have fewer rays than ``needed``.
    """

    def __init__(
        self, run: Backend, slants: Slants, bounds: np.ndarray, domain: Domain, cutoff_deg: float, needed: int = 0
    ) -> None:
        self._run, self._slants = run, slants
        count, lengths = len(bounds), bounds[:, 1] - bounds[:, 0]
        rows, epochs = ranges(bounds[:, 0], lengths), np.repeat(np.arange(count), lengths)
        too_low = slants.elevation_deg[rows] < cutoff_deg
        self.below_cutoff = np.bincount(epochs[too_low], minlength=count)
        self._rows, self._epochs = rows[~too_low], epochs[~too_low]

        within = self._trace(domain) if len(self._rows) else np.zeros(0, bool)
        self.outside = np.bincount(self._epochs[~within], minlength=count)
        is_unconverged = within & self._is_unconverged()
        self.unconverged_stations = np.zeros(count)
        """The share of each epoch's stations that have no converged ray."""
        if is_unconverged.any():
            is_converged = within & ~is_unconverged
            self.unconverged_stations = 1 - self._stations_in(is_converged) / np.maximum(self._stations_in(within), 1)
            is_unconverged &= (np.bincount(self._epochs[is_converged], minlength=count) >= needed)[self._epochs]
        self.unconverged = np.bincount(self._epochs[is_unconverged], minlength=count)
        self.ray_counts = lengths - self.below_cutoff - self.outside - self.unconverged
        kept = np.flatnonzero(within & ~is_unconverged)
        keys = self._epochs[kept] * len(slants.names) + slants.stations[self._rows[kept]]
        order = keys.argsort(kind="stable")
        self._kept, self._keys = kept[order], keys[order]
        self.station_counts = np.bincount(self._epochs[self._kept[changes(self._keys)]], minlength=count)

    def rays(self, wanted: np.ndarray) -> Rays:
        """Of the epochs at which a mask holds. Each must have some."""
        run, slants = self._run, self._slants
        chosen = np.repeat(wanted, self.ray_counts)
        kept, station_epochs = self._kept[chosen], Runs.of_equal(run, self._keys[chosen])
        rows, leading = self._rows[kept], kept[station_epochs.starts[:-1]]
        epochs = (np.cumsum(wanted) - 1)[self._epochs[leading]]
        places = self._places[np.searchsorted(self._moves, leading, side="right") - 1]
        # A station that moves between epochs is a new site each time.
        sites, present_at = distinct_rows(np.column_stack([slants.stations[self._rows[leading]], places]))
        present = np.zeros((epochs[-1] + 1, len(sites)), bool)
        present[epochs, present_at] = True

        kept = run.put(kept, np.int64)
        elevation_deg = self._elevation_deg.take(kept)
        a, b, c = station_epochs.spread(np.array(niell_wet_coefficients(slants.latitude[self._rows[leading]])))
        return Rays(
            run=run,
            stations=Sites(run, self._positions[sites[:, 1]], present),
            names=slants.names[sites[:, 0]],
            station_epochs=station_epochs,
            rows=rows,
            times=slants.times[rows],
            origins=self._origins.take(kept, axis=0),
            directions=self._directions.take(kept, axis=0),
            azimuth_deg=self._azimuth_deg.take(kept),
            elevation_deg=elevation_deg,
            mapping=continued_fraction(run.xp.sin(run.xp.radians(elevation_deg)), (a, b, c)),
            delays_m=run.put(slants.delays_m[rows]),
            sigmas_m=None if slants.sigmas_m is None else run.put(slants.sigmas_m[rows]),
            gradients_m=None if slants.gradients_m is None else run.put(slants.gradients_m[:, rows]),
            lacks_gradients=None if slants.lacks_gradients is None else run.put(slants.lacks_gradients[rows]),
            measured=None if slants.measured is None else slants.measured[rows],
        )

    def _is_unconverged(self) -> np.ndarray:
        """By each ray's formal error, brought to the zenith; or if its station has a clearly better instant."""
        slants, rows = self._slants, self._rows
        if slants.sigmas_m is None or not (slants.sigmas_m[rows] > CONVERGED_M).any():
            return np.zeros(len(rows), bool)
        zenith_m = slants.sigmas_m[rows] * np.sin(np.radians(slants.elevation_deg[rows]))
        # An instant is judged by its best ray, since a low one may be rough for other reasons.
        instants = changes(self._epochs, slants.stations[rows], slants.times[rows])
        instants_m = np.fmin.reduceat(zenith_m, instants)
        station_epochs = self._epochs[instants] * len(slants.names) + slants.stations[rows[instants]]
        best_m = np.full(station_epochs.max() + 1, np.nan)
        np.fmin.at(best_m, station_epochs, instants_m)
        is_beaten = np.repeat(is_displaced(instants_m, best_m[station_epochs]), np.diff(instants, append=len(rows)))
        return is_beaten | (zenith_m > UNCONVERGED_M)

    def _stations_in(self, chosen: np.ndarray) -> np.ndarray:
        """How many stations each epoch has among some rays."""
        is_seen = np.zeros((len(self.outside), len(self._slants.names)), bool)
        is_seen[self._epochs[chosen], self._slants.stations[self._rows[chosen]]] = True
        return is_seen.sum(axis=1)

    def _trace(self, domain: Domain) -> np.ndarray:
        """Lay the rays on the map. Returns a mask of those that start in the domain and leave through its top."""
        run, slants, rows = self._run, self._slants, self._rows
        place = slants.latitude[rows], slants.longitude[rows], slants.height_m[rows]
        self._moves = changes(*place)  # neighbouring rows mostly share a station
        distinct_places, self._places = distinct_rows(np.column_stack([values[self._moves] for values in place]))
        latitude, longitude, height_m = distinct_places.T
        on_map = np.clip(domain.projection.to_map(latitude, longitude), -1e9, 1e9)  # the antipode maps to infinity
        self._positions = np.column_stack([on_map, domain.above_sea_level(latitude, longitude, height_m)])
        turn_deg = domain.projection.north_bearing_deg(latitude, longitude)

        stays = np.diff(self._moves, append=len(rows))
        stay = run.put(np.repeat(self._places, stays), np.int64)
        self._origins = run.put(self._positions).take(stay, axis=0)
        self._azimuth_deg = run.put(slants.azimuth_deg[rows]) + run.put(turn_deg).take(stay)
        self._elevation_deg = run.put(slants.elevation_deg[rows])
        self._directions = ray_directions(self._azimuth_deg, self._elevation_deg)
        exits, _ = run.intersect(
            self._origins, self._directions, domain.heights[-1:], CURVATURE, Types(np.dtype(float))
        )
        starts_within = domain.holds(self._positions) & (self._positions[:, 2] >= domain.heights[0])
        return np.repeat(starts_within[self._places], stays) & domain.holds(to_host(exits)[:, 0])
