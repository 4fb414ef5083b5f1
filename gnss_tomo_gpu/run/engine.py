"""Solve epochs on a fixed domain."""

from collections.abc import Callable, Sequence
from itertools import compress, pairwise

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.compute.runtime.backend import Backend
from gnss_tomo_gpu.compute.runtime.dispatch import dispatch, may_use_a_gpu
from gnss_tomo_gpu.compute.runtime.race import Race
from gnss_tomo_gpu.compute.runtime.threads import map_if_heavy, serial_blas, thread_count
from gnss_tomo_gpu.compute.runtime.work import Work
from gnss_tomo_gpu.inversion.other_times import Plan
from gnss_tomo_gpu.inversion.priors import MEMORY
from gnss_tomo_gpu.inversion.status import WITH_FIELD
from gnss_tomo_gpu.io.formats.gtx import load_geoid
from gnss_tomo_gpu.memory import ALWAYS_FITS_BYTES, available_bytes, require_memory
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.methods.registry import METHODS
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.run.batches import Chunk, Setup
from gnss_tomo_gpu.run.inputs.context import OPTIONAL_INPUTS, Context
from gnss_tomo_gpu.run.inputs.ground import Ground, find_ground
from gnss_tomo_gpu.run.inputs.limits import FOLDER_REMEDY, grid_bytes, ray_bytes, require_few_rays, require_small_result
from gnss_tomo_gpu.run.inputs.observations import Observations, SatelliteGeometry
from gnss_tomo_gpu.run.inputs.schedule import Timing
from gnss_tomo_gpu.run.results.filling import ResultBuilder
from gnss_tomo_gpu.run.results.result import ResultLayout
from gnss_tomo_gpu.run.results.variables import Attributes
from gnss_tomo_gpu.settings import Settings

RAYS_A_CHUNK = 500_000
MOST_EPOCHS_A_CHUNK = 512
_CPU_BATCH_BYTES = 2**29
_LARGE_EPOCH_BYTES = 2**28  # such epochs are taken one at a time, and each uses all the cores

Progress = Callable[[int], object]
"""Told how many more epochs are done."""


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
        self.setup = Setup(self.domain, settings, self.timing, self.plan)
        self._grid_bytes = grid_bytes(self.domain, settings)
        require_memory(self._grid_bytes, "that grid", "a wider spacing or a coarser resolution")
        self.method = METHODS[settings.method](self.domain, settings)
        self.ground = ground if ground and ground.fits(self.domain) else find_ground(self.domain, settings)
        self._layout = ResultLayout(self.method, stations, self.ground)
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
        result = self.blank_result(len(times), context)
        with serial_blas():
            size = self._chunk_size(len(times), most_rays)
            for first in range(0, len(times), size):
                positions = np.arange(first, min(first + size, len(times)))
                chunk = Chunk(self.setup, observations, context, times[positions], earlier)
                self._solve_chunk(chunk, result, positions)
                self.note_zhd_check(chunk, result, positions)
                del chunk  # before the next is made
                if progress:
                    progress(len(positions))
        return self.finished(result, observations, times, context)

    def blank_result(self, epochs: int, context: Context) -> ResultBuilder:
        """To be filled, and then `finished`."""
        return ResultBuilder(self._layout, epochs, with_model=context.priors.model is not None)

    def note_zhd_check(self, chunk: Chunk, result: ResultBuilder, positions: np.ndarray) -> None:
        """Store what was found at a chunk's epochs."""
        if chunk.zhd_check is not None:
            result.set(positions, **chunk.zhd_check.variables(self.stations.index.to_numpy(str)))

    def finished(
        self, result: ResultBuilder, observations: Observations, times: np.ndarray, context: Context
    ) -> xr.Dataset:
        """With what is known of its input."""
        reached = context.reached_at(times) | {"residuals": observations.has_residuals(times, self.settings)}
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

    def _solve_chunk(self, chunk: Chunk, result: ResultBuilder, positions: np.ndarray) -> None:
        """While ``auto`` is timing the back ends, a few epochs at a time."""
        ray_counts = self.timing.counts_of(chunk.times, chunk.slants.times)
        backend = "cpu" if self.settings.uses_least_squares else self.settings.backend
        if backend == "auto" and not (may_use_a_gpu() and self.method.suits_a_gpu(ray_counts.tolist())):
            backend = "cpu"

        def solve_epochs(run: Backend, numbers: np.ndarray) -> None:
            self._solve_batch(run, chunk, chunk.times[numbers], result, positions[numbers])

        waiting = np.arange(len(positions))
        while len(waiting):
            count = self._epochs_to_try(ray_counts[waiting]) if backend == "auto" else len(waiting)
            now, waiting = waiting[:count], waiting[count:]
            self._solve_on(backend, solve_epochs, now, ray_counts[now])

    def _epochs_to_try(self, ray_counts: np.ndarray) -> int:
        """As many for each thread, and enough to keep a GPU busy."""
        threads = thread_count()
        fitting = int(np.cumsum(ray_counts).searchsorted(self._race.units_to_try(), side="right"))
        count = threads * max(-(-fitting // threads), 1)
        while count < len(ray_counts) and not self.method.suits_a_gpu(ray_counts[:count].tolist()):
            count *= 2
        return count

    def _solve_on(
        self,
        backend: str,
        solve_epochs: Callable[[Backend, np.ndarray], None],
        numbers: np.ndarray,
        ray_counts: np.ndarray,
    ) -> None:
        epoch_bytes = self._grid_bytes + self.method.bytes_a_ray * ray_counts

        def solve(run: Backend) -> None:
            def solve_part(part: slice) -> None:
                solve_epochs(run, numbers[part])

            if run.name == "cpu":
                map_if_heavy(solve_part, _cpu_batches(epoch_bytes), heavy=epoch_bytes.max() < _LARGE_EPOCH_BYTES)
            else:
                run.in_batches(epoch_bytes.tolist(), solve_part)

        rays = int(ray_counts.sum()) if self.method.suits_a_gpu(ray_counts.tolist()) else 0
        dispatch(backend, (), Work(rays, self._race.kind, len(numbers)), solve, resident=True, race=self._race)

    def _solve_batch(
        self, run: Backend, chunk: Chunk, times: np.ndarray, result: ResultBuilder, positions: np.ndarray
    ) -> None:
        if ready := chunk.ready(run, times, result, positions):
            result.add(ready.positions, ready.batch, self.method.solve(ready.batch), ready.flags)


def _note_inputs(result: ResultBuilder, reached: dict[str, np.ndarray], geometry: SatelliteGeometry) -> None:
    """``reached`` has a mask of the epochs for each optional input."""
    masks = zip(*(reached[kind] for kind in OPTIONAL_INPUTS), strict=True)
    result.arrays["optional_inputs"][:] = [", ".join(compress(OPTIONAL_INPUTS, mask)) for mask in masks]
    has_rays = result.arrays["ray_count"] > 0
    result.arrays["sky"][has_rays] = geometry.value
    if geometry == SatelliteGeometry.RESIDUALS:
        result.arrays["sky"][has_rays & ~reached["residuals"]] = SatelliteGeometry.NOMINAL.value


def _cpu_batches(epoch_bytes: np.ndarray) -> list[slice]:
    """Small enough for the cache, and as many as let the threads finish together."""
    threads, count = thread_count(), len(epoch_bytes)
    wanted = threads * -(-int(epoch_bytes.sum()) // (threads * _CPU_BATCH_BYTES))
    ends = np.linspace(0, count, min(wanted, count) + 1).round().astype(int).tolist()
    return [slice(first, last) for first, last in pairwise(ends)]
