"""Fill a result with solved batches. The values are made on the back end, and come to the host when they are done."""

import copy
from typing import cast

import numpy as np
import pandas as pd

from gnss_tomo_gpu.compute.arrays import array_module, copy_to_host, to_host
from gnss_tomo_gpu.inversion.batch import Batch, Extra, Solutions
from gnss_tomo_gpu.inversion.priors import MODEL_SITE, at_heights
from gnss_tomo_gpu.inversion.screening import SUPERSATURATED, WETTEST_COLUMN
from gnss_tomo_gpu.inversion.stacks import HOST
from gnss_tomo_gpu.inversion.status import WITH_FIELD, Failure, Status
from gnss_tomo_gpu.mesh.field import Fields
from gnss_tomo_gpu.mesh.storage import VOLUME
from gnss_tomo_gpu.physics.refractivity import density_from_refractivity, saturated_refractivity
from gnss_tomo_gpu.products.stations import COLUMNS as STATION_COLUMNS
from gnss_tomo_gpu.run.results.result import ResultLayout

_NOT_FINITE = Failure(Status.SINGULAR, "the solution is not finite")
_BY_STATION = "station_residual", "station_residual_rms", "station_departure"


class ResultBuilder:
    """Holds the arrays of a result while its epochs are filled in, from any thread."""

    def __init__(self, layout: ResultLayout, count: int, with_model: bool) -> None:
        self._layout, self._domain = layout, layout.domain
        self.arrays = layout.unset_arrays(count, with_model)
        self.used_stations: set[str] = set()

    def copy(self) -> "ResultBuilder":
        """One that can be filled apart from this."""
        other = copy.copy(self)
        other.arrays = {name: array.copy() for name, array in self.arrays.items()}
        other.used_stations = set(self.used_stations)
        return other

    def clear(self, positions: np.ndarray) -> None:
        """Make some epochs unsolved, before anything is stored for them. Their volumes are left for `flag`."""
        self._empty(positions, volumes=False)

    def _empty(self, positions: np.ndarray | int, volumes: bool) -> None:
        for name, variable in self._layout.variables.items():
            if (variable.dims == VOLUME) == volumes and name in self.arrays:
                self.arrays[name][positions] = variable.empty

    def set(self, positions: np.ndarray, rows: np.ndarray | slice = slice(None), /, **values: Extra) -> None:
        """Store values that have a row for each of the positions; or only some of their ``rows``."""
        is_one_run = len(positions[rows]) == positions[-1] + 1 - positions[0]  # they rise
        for name, value in values.items():
            array = self.arrays[name]
            if isinstance(value, Fields):
                value = value.on_grid(self._domain.result_points, self._domain.result_heights)
            if is_one_run:
                copy_to_host(value, array[positions[0] : positions[-1] + 1])
            else:
                array[positions[rows]] = np.reshape(to_host(value), (len(positions), *array.shape[1:]))[rows]

    def flag(self, position: int, failure: Failure) -> None:
        """Say what is wrong with an epoch. Unless it has a field even so, its volumes are emptied."""
        if failure.status not in WITH_FIELD:
            self._empty(position, volumes=True)
        self.arrays["status"][position] = failure.status
        self.arrays["status_reason"][position] = failure.reason

    def add(self, positions: np.ndarray, batch: Batch, solutions: Solutions, flags: dict[int, Failure]) -> None:
        """Store the outcomes of a batch. ``flags`` flag some epochs for their input, though they have a field."""
        finite = np.isfinite(to_host(solutions.fields.values.sum(axis=1)))
        failures = dict.fromkeys(np.flatnonzero(~finite).tolist(), _NOT_FINITE) | solutions.failures
        solved = np.setdiff1d(np.arange(len(batch)), list(failures)).astype(int)
        rows = solved if failures else slice(None)

        self.set(positions, rows, **self._fields(batch, solutions), **solutions.extras)
        self.set(positions, rows, **self._layout.storage.pack(solutions.fields), backend=[batch.run.name] * len(batch))
        self._add_misfits(positions, solved, batch, solutions)
        self.arrays["status"][positions] = Status.SOLVED
        for epoch, failure in (_too_wet(batch) | flags | failures).items():
            self.flag(positions[epoch], failure)
        self.set(positions, **self._first_guess(batch))

    def _first_guess(self, batch: Batch) -> dict[str, Extra]:
        points, heights = self._domain.result_points, self._domain.result_heights
        background = batch.first_guess.background
        return {
            "wet_refractivity_first_guess": batch.first_guess.on_grid(points, heights, np.float32),
            "air_temperature": at_heights(background.temperature_k, heights),
            "scale_height": batch.scale_heights_m,
            "prior_count": np.array([len(known) for known in background.known]),
            "prior_sites": np.where(
                background.of_model, MODEL_SITE, [known.site_names for known in background.known]
            ).tolist(),
        } | self._model(batch)

    def _model(self, batch: Batch) -> dict[str, Extra]:
        if "model_refractivity" not in self.arrays:
            return {}
        run, model = batch.run, batch.first_guess.background.model
        grid = self._domain.result_points, self._domain.result_heights
        if model is None:
            volume = np.full((len(batch), len(grid[0]) * len(grid[1])), np.nan)
            return {"model_refractivity": volume, "model_temperature": volume}
        blanks = np.where(model.reached, 0.0, np.nan)
        return {
            "model_refractivity": model.refractivity(*grid) + run.put(blanks)[:, None, None],
            "model_temperature": model.temperature_k(*grid) + run.put(blanks)[:, None, None],
            "model_shift_east": model.shifts_m[:, 0] + blanks,
            "model_shift_north": model.shifts_m[:, 1] + blanks,
            "model_smoothing": model.smoothing_m + blanks,
        }

    def _fields(self, batch: Batch, solutions: Solutions) -> dict[str, Extra]:
        run, xp, layout = batch.run, batch.run.xp, self._layout
        points, heights = self._domain.result_points, self._domain.result_heights
        temperature_k = batch.first_guess.background.temperature_on_grid(points, heights)
        refractivity, unbounded = solutions.on_result_grid or 2 * (solutions.fields.on_grid(points, heights),)
        per_ppm = density_from_refractivity(array_module(temperature_k).ones(1), temperature_k)
        density = refractivity * run.put(per_ppm, np.float32)
        weights = run.put(layout.column_weights, np.float32)
        water_mm = xp.where(run.put(layout.column_weights == 0, bool), np.float32(0), weights * density).sum(axis=1)
        humidity = unbounded * run.put(1 / saturated_refractivity(temperature_k), np.float32)
        humidity *= run.put(layout.above_ground, np.float32)
        xp.fmax(humidity, np.float32(0), out=humidity)  # which drops NaN
        return {
            "wet_refractivity": refractivity,
            "water_vapor_density": density,
            "precipitable_water": water_mm,
            "ray_coverage": (solutions.crossed.on_grid(points, heights) >= 0.5).view(np.int8),
            "supersaturated": (humidity > SUPERSATURATED).view(np.int8),
            "peak_humidity": 100 * to_host(humidity.max(axis=(1, 2))),
        } | self._water_sigma(solutions)

    def _water_sigma(self, solutions: Solutions) -> dict[str, Extra]:
        if "node_water_sigma" not in solutions.extras:
            return {}
        on_nodes = cast(np.ndarray, solutions.extras["node_water_sigma"])
        sigmas = Fields(HOST, solutions.fields.bases, on_nodes.reshape(len(on_nodes), -1))
        on_planes, _ = sigmas.on_levels(self._domain.result_points)
        return {"precipitable_water_sigma": (on_planes * self._layout.to_ground).sum(axis=1)}

    def _add_misfits(self, positions: np.ndarray, solved: np.ndarray, batch: Batch, solutions: Solutions) -> None:
        rays, xp, departures = batch.rays, batch.run.xp, batch.first_guess.departures
        used = xp.ones(len(rays.times)) if solutions.used is None else solutions.used
        after_m, before_m = solutions.residuals_m * used, solutions.first_guess_residuals_m * used
        zenith_m = after_m / rays.mapping
        summed = xp.stack([used, after_m * after_m, before_m * before_m, zenith_m, zenith_m * zenith_m])
        counts, after_m2, before_m2, total_m, total_m2 = rays.station_epochs.sum(summed)

        def by_epoch(values: np.ndarray) -> np.ndarray:
            return np.bincount(rays.present_at[0], values)

        self.set(
            positions,
            solved,
            ray_count=by_epoch(counts),
            rays_rejected=np.diff(rays.first_rays) - by_epoch(counts),
            residual_rms=np.sqrt(by_epoch(after_m2) / by_epoch(counts)),
            first_guess_residual_rms=np.sqrt(by_epoch(before_m2) / by_epoch(counts)),
        )
        suspect = departures.suspect | (False if solutions.suspects is None else solutions.suspects)
        self.set(positions, solved, suspect_stations=[", ".join(sorted(rays.names[mask])) for mask in suspect])
        counts[counts == 0] = np.nan
        values = np.array([total_m / counts, np.sqrt(total_m2 / counts), departures.metres[rays.present_at]])
        self._add_stations(positions, batch, values, np.isin(rays.present_at[0], solved), solutions)

    def _add_stations(
        self, positions: np.ndarray, batch: Batch, values: np.ndarray, wanted: np.ndarray, solutions: Solutions
    ) -> None:
        """``values`` are those of `_BY_STATION` for each station-epoch."""
        names, (epochs, stations) = batch.rays.names, batch.rays.present_at
        self.used_stations.update(names[np.unique(stations[wanted])].tolist())
        numbers = np.array([self._layout.station_numbers.get(name, -1) for name in names.tolist()])[stations]
        listed = wanted & (numbers >= 0)
        by_name = dict(zip(_BY_STATION, values, strict=True))
        if solutions.station_offsets_m is not None:
            by_name["station_offset"] = solutions.station_offsets_m[epochs, stations]
        for name, column in by_name.items():
            self.arrays[name][positions[epochs[listed]], numbers[listed]] = column[listed]

        # The axis cannot grow, or the files of a run would no longer join.
        for epoch in np.unique(epochs[wanted & ~listed]):
            own = (epochs == epoch) & ~listed
            origins = batch.rays.stations.positions[stations[own]]
            columns = *self._domain.projection.to_degrees(origins), origins[:, 2], *values[:, own]
            later = pd.DataFrame(dict(zip(STATION_COLUMNS, columns, strict=True)), names[stations[own]])
            self.arrays["later_stations"][positions[epoch]] = later.to_json(orient="index", double_precision=6)


def _too_wet(batch: Batch) -> dict[int, Failure]:
    advice = "check the ZHD and the prior"
    return {
        epoch: Failure(Status.SUPERSATURATED, f"the wet delays are {ratio:.1f} times those of saturated air; {advice}")
        for epoch, ratio in enumerate(batch.first_guess.column_humidity)
        if ratio > WETTEST_COLUMN
    }
