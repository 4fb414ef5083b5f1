"""Solve epochs on a fixed domain."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.compute.runtime.backend import Backend
from gnss_tomo_gpu.compute.runtime.dispatch import dispatch, may_use_a_gpu
from gnss_tomo_gpu.compute.runtime.race import Race
from gnss_tomo_gpu.compute.runtime.threads import map_if_heavy, serial_blas, thread_count
from gnss_tomo_gpu.compute.runtime.work import Work
from gnss_tomo_gpu.inversion.background import Background
from gnss_tomo_gpu.inversion.batch import Batch
from gnss_tomo_gpu.inversion.first_guess import FirstGuess
from gnss_tomo_gpu.inversion.other_times import OtherTimes, Plan, other_times_of
from gnss_tomo_gpu.inversion.priors import MEMORY
from gnss_tomo_gpu.inversion.rays import SLANT_COLUMNS, Rays, Slants, Windows
from gnss_tomo_gpu.inversion.stacks import median
from gnss_tomo_gpu.inversion.status import WITH_FIELD, Failure, Status
from gnss_tomo_gpu.io.formats.gtx import load_geoid
from gnss_tomo_gpu.memory import ALWAYS_FITS_BYTES, available_bytes, require_memory
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.methods.registry import METHODS
from gnss_tomo_gpu.notices import warn, withheld
from gnss_tomo_gpu.physics.convergence import UNCONVERGED_M
from gnss_tomo_gpu.run.inputs.context import OPTIONAL_INPUTS, Context
from gnss_tomo_gpu.run.inputs.ground import Ground, find_ground
from gnss_tomo_gpu.run.inputs.limits import FOLDER_REMEDY, grid_bytes, ray_bytes, require_few_rays, require_small_result
from gnss_tomo_gpu.run.inputs.observations import Observations, SatelliteGeometry
from gnss_tomo_gpu.run.inputs.schedule import Timing
from gnss_tomo_gpu.run.inputs.zhd_check import ZhdCheck
from gnss_tomo_gpu.run.inputs.zhd_knowledge import ZhdKnowledge
from gnss_tomo_gpu.run.results.filling import ResultBuilder
from gnss_tomo_gpu.run.results.result import ResultLayout
from gnss_tomo_gpu.run.results.variables import Attributes
from gnss_tomo_gpu.settings import Settings

RAYS_A_CHUNK = 500_000
MOST_EPOCHS_A_CHUNK = 512
DRIEST_MM = 0.5  # less than the Antarctic plateau has
_CPU_BATCH_BYTES = 2**29
_LARGE_EPOCH_BYTES = 2**28  # such epochs are taken one at a time, and each uses all the cores
_NO_DATA = Failure(Status.NO_DATA, "no slants in the window")

Progress = Callable[[int], object]
"""Told how many more epochs are done."""


class _Chunk(NamedTuple):
    """The slants of some of a run's epochs, and what all its epochs share."""

    slants: Slants
    times: np.ndarray
    context: Context
    result: ResultBuilder
    surrounding: Slants | None  # those of the epochs' assimilation windows
    zhd_check: ZhdCheck | None  # by which their delays are corrected
    zhd_check_around: ZhdCheck | None  # the same in those windows
    zhd: ZhdKnowledge


class Engine:
    """Keeps the domain and the method's mesh from one call to the next.

    ``stations`` are as a `Survey` judged them. A run that carries on gives the ``ground`` that it began with.
    """

    def __init__(
        self, stations: pd.DataFrame, settings: Settings, ground: Ground | None = None, *, looks_ahead: bool = True
    ) -> None:
        self.stations = stations
        self.settings = settings
        self.timing = Timing.of(settings)
        self.plan = Plan.of(self.timing.window, self.timing.time_reach, looks_ahead) if self.timing.time_reach else None
        self.domain = Domain(stations, settings, load_geoid(settings.geoid))
        self._grid_bytes = grid_bytes(self.domain, settings)
        require_memory(self._grid_bytes, "that grid", "a wider spacing or a coarser resolution")
        self._method = METHODS[settings.method](self.domain, settings)
        self.ground = ground if ground and ground.fits(self.domain) else find_ground(self.domain, settings)
        self._layout = ResultLayout(self._method, stations, self.ground)
        self._race = Race(f"solve {settings.method}", cpu_s_a_unit=0.0)

    def least_bytes(self, epochs: int, rays: int = 0) -> int:
        """The memory that solving needs, for a result of some epochs, of which the largest has so many rays."""
        working = self._grid_bytes + ray_bytes(rays, self.domain, self.settings)
        return epochs * self._layout.epoch_bytes + working

    def solve(
        self,
        observations: Observations,
        times: np.ndarray,
        context: Context,
        progress: Progress | None = None,
        earlier: Sequence[pd.DataFrame] = (),
    ) -> xr.Dataset:
        """The result for the epochs at ``times``. They may look back at ``earlier`` slants too."""
        most_rays = observations.most_rays(times, self.settings)
        self._require_room(len(times), most_rays)
        result = ResultBuilder(self._layout, len(times), with_model=context.priors.model is not None)
        reached = context.reached | {"residuals": observations.has_residuals(times, self.settings)}
        with serial_blas():
            size = self._chunk_size(len(times), most_rays)
            for first in range(0, len(times), size):
                positions = np.arange(first, min(first + size, len(times)))
                self._solve_epochs(observations, times, positions, context, result, earlier)
                if progress:
                    progress(len(positions))
        _note_inputs(result, reached, observations.geometry)
        unaided = np.count_nonzero(~reached["prior"] & np.isin(result.arrays["status"], WITH_FIELD))
        if context.expects_priors and unaided:
            message = f"{unaided} epochs have no prior sounding in the {MEMORY} before them"
            warn(f"{message}, and use the standard profile")
        attributes: Attributes = {
            "unused_stations": ", ".join(sorted(observations.names_read - result.used_stations)),
            "gradient_rules": "; ".join(f"{rule} ({who})" for who, rule in observations.gradient_rules.items()),
        }
        if observations.has_directions:
            attributes["settings"] = self._layout.settings_text(observations.timing(self.settings))
        return self._layout.dataset(times, result.arrays, attributes)

    def _solve_epochs(
        self,
        observations: Observations,
        times: np.ndarray,
        positions: np.ndarray,
        context: Context,
        result: ResultBuilder,
        earlier: Sequence[pd.DataFrame],
    ) -> None:
        """Those at some ``positions``, whose slants are made together."""
        own = times[positions]
        slants = Slants.of(observations.slants(own, self.settings))
        surrounding = self._surrounding(observations, own, earlier)
        check = self._zhd_check(observations, own, context)
        correction = check if self.settings.mend_dry else None
        around = self._zhd_check_around(observations, own, context)
        zhd = ZhdKnowledge(observations.zenith, correction, own, self.domain.station_heights, self.settings)
        self._solve_chunk(_Chunk(slants, times, context, result, surrounding, correction, around, zhd), positions)
        if check is not None:
            result.set(positions, **check.variables(self.stations.index.to_numpy(str)))

    def _zhd_check(self, observations: Observations, times: np.ndarray, context: Context) -> ZhdCheck | None:
        zenith = observations.zenith
        if zenith is None or not (len(context.priors) or context.met is not None or zenith.has_pressures):
            return None
        parts = zenith.dry_parts(times)
        return None if parts is None else ZhdCheck(parts, zenith.stations, times, context, self.domain, self.settings)

    def _zhd_check_around(self, observations: Observations, times: np.ndarray, context: Context) -> ZhdCheck | None:
        """A weather model is moved and smoothed to fit the delays of each time, so those must be corrected first."""
        if self.plan is None or context.priors.model is None or not self.settings.mend_dry:
            return None
        with withheld():  # each epoch's own check gives them
            return self._zhd_check(observations, np.unique(times[:, None] + self.plan.middles), context)

    def _surrounding(
        self, observations: Observations, times: np.ndarray, earlier: Sequence[pd.DataFrame]
    ) -> Slants | None:
        if self.plan is None:
            return None
        with withheld():  # each epoch's own slants give them
            tables = [*earlier, observations.slants(self.plan.epochs_round(times), self.settings)]
        return Slants.of(
            pd.concat([table.reindex(columns=SLANT_COLUMNS) for table in tables if len(table)] or tables[-1:])
        )

    def _chunk_size(self, epochs: int, rays: int) -> int:
        """The epochs whose slants are made at a time: fewer where memory is short."""
        size = min(RAYS_A_CHUNK // max(rays, 1), MOST_EPOCHS_A_CHUNK, epochs)
        epoch_bytes = ray_bytes(rays, self.domain, self.settings)
        if size > 1 and size * epoch_bytes > ALWAYS_FITS_BYTES:
            size = min(size, available_bytes() // (4 * epoch_bytes))
        return max(size, 1)

    def _require_room(self, epochs: int, rays: int) -> None:
        require_small_result(epochs, self._layout.epoch_bytes)
        require_few_rays(rays, "a shorter window, or fewer slants")
        result_is_largest = epochs * self._layout.epoch_bytes > ray_bytes(rays, self.domain, self.settings)
        remedy = FOLDER_REMEDY if result_is_largest else "a shorter window, a longer sampling or a higher cut-off"
        require_memory(self.least_bytes(epochs, rays), f"solving {epochs:,} epochs of up to {rays:,} rays", remedy)

    def _solve_chunk(self, chunk: _Chunk, positions: np.ndarray) -> None:
        """While ``auto`` is timing the back ends, a few epochs at a time."""
        ray_counts = self.timing.counts_of(chunk.times[positions], chunk.slants.times)
        backend = "cpu" if self.settings.uses_least_squares else self.settings.backend
        if backend == "auto" and not (may_use_a_gpu() and self._method.suits_a_gpu(ray_counts.tolist())):
            backend = "cpu"
        while len(positions):
            count = self._epochs_to_try(ray_counts) if backend == "auto" else len(positions)
            self._solve_on(backend, chunk, positions[:count], ray_counts[:count])
            positions, ray_counts = positions[count:], ray_counts[count:]

    def _epochs_to_try(self, ray_counts: np.ndarray) -> int:
        """As many for each thread, and enough to keep a GPU busy."""
        threads = thread_count()
        fitting = int(np.cumsum(ray_counts).searchsorted(self._race.units_to_try(), side="right"))
        count = threads * max(-(-fitting // threads), 1)
        while count < len(ray_counts) and not self._method.suits_a_gpu(ray_counts[:count].tolist()):
            count *= 2
        return count

    def _solve_on(self, backend: str, chunk: _Chunk, positions: np.ndarray, ray_counts: np.ndarray) -> None:
        epoch_bytes = self._grid_bytes + self._method.bytes_a_ray * ray_counts

        def solve(run: Backend) -> None:
            def solve_part(part: slice) -> None:
                self._solve_batch(run, chunk, positions[part])

            if run.name == "cpu":
                map_if_heavy(solve_part, _cpu_batches(epoch_bytes), heavy=epoch_bytes.max() < _LARGE_EPOCH_BYTES)
            else:
                run.in_batches(epoch_bytes.tolist(), solve_part)

        rays = int(ray_counts.sum()) if self._method.suits_a_gpu(ray_counts.tolist()) else 0
        dispatch(backend, (), Work(rays, self._race.kind, len(positions)), solve, resident=True, race=self._race)

    def _solve_batch(self, run: Backend, chunk: _Chunk, positions: np.ndarray) -> None:
        chunk.result.clear(positions)
        bounds = self.timing.bounds_of(chunk.times[positions], chunk.slants.times)
        needed = self.settings.min_rays if chunk.slants.gradients_m is None else 1
        windows = Windows(run, chunk.slants, bounds, self.domain, self.settings.cutoff, needed)
        wanted = self._with_enough_rays(windows, needed, chunk, positions, has_slants=bounds[:, 1] > bounds[:, 0])
        if not wanted.any():
            return
        rays = _corrected_rays(windows, wanted, chunk, positions)
        if too_dry := _too_dry(rays):
            numbers = np.flatnonzero(wanted)
            for epoch, failure in too_dry.items():
                chunk.result.flag(positions[numbers[epoch]], failure)
                wanted[numbers[epoch]] = False
            if not wanted.any():
                return
            rays = _corrected_rays(windows, wanted, chunk, positions)
        unconverged = _mostly_unconverged(windows, wanted)
        del windows
        batch = self._batch(chunk.times[positions[wanted]], rays, chunk)
        if self.plan is not None and chunk.surrounding is not None:
            other_times = self._other_times(batch, self.plan, chunk.surrounding, chunk)
            if chunk.zhd_check:
                other_times = chunk.zhd_check.corrected_other_times(other_times, batch.times)
            batch = replace(batch, other_times=other_times)
        chunk.result.add(positions[wanted], batch, self._method.solve(batch), unconverged)

    def _other_times(self, batch: Batch, plan: Plan, slants: Slants, chunk: _Chunk) -> OtherTimes:
        def windows_of(spans: np.ndarray) -> Windows:
            return Windows(batch.run, slants, slants.times.searchsorted(spans), self.domain, self.settings.cutoff)

        def background_at(times: np.ndarray, rays: Rays) -> Background:
            rays = chunk.zhd_check_around.corrected_rays(rays, times) if chunk.zhd_check_around else rays
            return Background(chunk.context.priors, self.domain, times, rays)

        background, top_m = batch.first_guess.background, self.domain.heights[-1]
        return other_times_of(batch.times, plan, background, windows_of, background_at, top_m)

    def _with_enough_rays(
        self, windows: Windows, needed: int, chunk: _Chunk, positions: np.ndarray, has_slants: np.ndarray
    ) -> np.ndarray:
        """A mask of the epochs. The others are flagged."""
        result = chunk.result
        result.set(positions, rays_below_cutoff=windows.below_cutoff, rays_outside=windows.outside)
        result.set(positions, ray_count=windows.ray_counts, station_count=windows.station_counts)
        result.set(positions, rays_unconverged=windows.unconverged)
        enough = windows.ray_counts >= needed
        for epoch in np.flatnonzero(~enough):
            reason = f"{windows.ray_counts[epoch]} usable rays, fewer than the {needed} needed"
            result.flag(positions[epoch], Failure(Status.TOO_FEW_RAYS, reason) if has_slants[epoch] else _NO_DATA)
        return enough

    def _batch(self, times: np.ndarray, rays: Rays, chunk: _Chunk) -> Batch:
        context = chunk.context
        background = Background(context.priors, self.domain, times, rays)
        first_guess = FirstGuess(background, rays, self.domain.heights[-1])
        surface_ppm, given_m = context.surface_ppm(times, rays), self.settings.scale_height_m
        return Batch(
            times=times,
            window=self.timing.window,
            rays=rays,
            first_guess=first_guess,
            scale_heights_m=np.full(len(times), given_m) if given_m else first_guess.scale_heights_m(surface_ppm),
            zhd_sigmas=chunk.zhd.sigmas(times, rays.names),
            surface_ppm=surface_ppm,
            profiles=context.profiles.observed_at(times),
            vmf=context.vmf_columns(times),
            reference=context.reference,
        )


def _note_inputs(result: ResultBuilder, reached: dict[str, np.ndarray], geometry: SatelliteGeometry) -> None:
    """``reached`` has a mask of the epochs for each optional input."""
    masks = zip(*(reached[kind] for kind in OPTIONAL_INPUTS), strict=True)
    result.arrays["optional_inputs"][:] = [", ".join(compress(OPTIONAL_INPUTS, mask)) for mask in masks]
    has_rays = result.arrays["ray_count"] > 0
    result.arrays["sky"][has_rays] = geometry.value
    if geometry == SatelliteGeometry.RESIDUALS:
        result.arrays["sky"][has_rays & ~reached["residuals"]] = SatelliteGeometry.NOMINAL.value


def _corrected_rays(windows: Windows, wanted: np.ndarray, chunk: _Chunk, positions: np.ndarray) -> Rays:
    rays = windows.rays(wanted)
    return chunk.zhd_check.corrected_rays(rays, chunk.times[positions[wanted]]) if chunk.zhd_check else rays


def _cpu_batches(epoch_bytes: np.ndarray) -> list[slice]:
    """Small enough for the cache, and as many as let the threads finish together."""
    threads, count = thread_count(), len(epoch_bytes)
    wanted = threads * -(-int(epoch_bytes.sum()) // (threads * _CPU_BATCH_BYTES))
    ends = np.linspace(0, count, min(wanted, count) + 1).round().astype(int).tolist()
    return [slice(first, last) for first, last in pairwise(ends)]


def _too_dry(rays: Rays) -> dict[int, Failure]:
    medians_mm = 1000 * median(rays.zenith_m, rays.stations.present)
    advice = "check the units and the ZHD"
    return {
        epoch: Failure(Status.UNPHYSICAL, f"the median zenith wet delay is {zenith_mm:.2g} mm; {advice}")
        for epoch, zenith_mm in enumerate(medians_mm)
        if zenith_mm < DRIEST_MM
    }


def _mostly_unconverged(windows: Windows, wanted: np.ndarray) -> dict[int, Failure]:
    """By their numbers among the wanted epochs."""
    fault = f"have only delays with a formal error over {1000 * UNCONVERGED_M:g} mm, as when a filter starts"
    return {
        epoch: Failure(Status.UNCONVERGED_DELAYS, f"{share:.0%} of the stations {fault}")
        for epoch, share in enumerate(windows.unconverged_stations[wanted])
        if share >= 0.5
    }
