"""``optimal``: the most probable field and its uncertainty, with variances learnt from each epoch's data."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.node_mesh import GridMesh, grid_points
from gnss_tomo_gpu.inversion.background import Grounds
from gnss_tomo_gpu.inversion.batch import Batch, Extra, Solutions
from gnss_tomo_gpu.inversion.bayes import columns
from gnss_tomo_gpu.inversion.bayes.covariance import Covariance
from gnss_tomo_gpu.inversion.bayes.data import NOISES, Data, Kind, joined
from gnss_tomo_gpu.inversion.bayes.detail import FineBackground
from gnss_tomo_gpu.inversion.bayes.expectations import expectation
from gnss_tomo_gpu.inversion.bayes.final_field import FinalField
from gnss_tomo_gpu.inversion.bayes.likelihood import Expectation, factors_of, noises_of
from gnss_tomo_gpu.inversion.bayes.matrix_free import solve_iteratively
from gnss_tomo_gpu.inversion.bayes.posterior import Posterior, solve_directly
from gnss_tomo_gpu.inversion.bayes.station_fit import StationFit
from gnss_tomo_gpu.inversion.bayes.time_reach import TimeReach
from gnss_tomo_gpu.inversion.bayes.true_slants import TrueSlants
from gnss_tomo_gpu.inversion.bayes.variability import Variability
from gnss_tomo_gpu.inversion.status import Failure, UnsolvableError
from gnss_tomo_gpu.mesh.bilinear_basis import BilinearBasis
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.mesh.field import Fields, plane_depths
from gnss_tomo_gpu.mesh.storage import VOLUME, Storage, Variable, grid_storage
from gnss_tomo_gpu.methods.base import Method
from gnss_tomo_gpu.settings import Settings

MOST_DIRECT_ROWS = 2000
MOST_DIRECT_ENTRIES = 25_000_000  # rows × unknowns

TIME_VARIABLES = {
    "neighbour_count": Variable((), "zenith delays of neighbouring times that were used", "1", np.int32, 0),
    "drift_east": Variable((), "eastward speed at which the delays' pattern drifts, on the map", "m s-1"),
    "drift_north": Variable((), "its northward speed", "m s-1"),
    "station_offset": Variable(("station",), "error of the zenith delay that lasts through the reach", "m"),
}


class Optimal(Method):
    """A bilinear grid with five-point quadrature. docs/optimal.md gives the model."""

    bytes_a_ray = 1500

    def __init__(self, domain: Domain, settings: Settings) -> None:
        super().__init__(domain, settings)
        self.basis = BilinearBasis(GridMesh(domain.heights, *domain.axes()))
        self.variability = Variability(domain, self.basis.mesh.axes, settings)
        self.expected = {grounds: expectation(self.variability.lengths_m, settings, grounds) for grounds in Grounds}

    @property
    def storage(self) -> Storage:
        east, north = self.basis.mesh.axes
        return grid_storage({"interpolation": "bilinear"}, east, north, self.domain.heights)

    @property
    def variables(self) -> dict[str, Variable]:
        return {
            "wet_refractivity_sigma": Variable(VOLUME, "standard deviation of the error of wet refractivity", "ppm"),
            "information": Variable(VOLUME, "share of the prior variance that the data removed", "1"),
            "downweighted_stations": Variable((), "stations that disagree with the rest", None, object, ""),
            "true_slant_stations": Variable((), "stations whose slants hold more than three numbers", "1", np.int32, 0),
            "surface_count": Variable((), "surface humidity observations used", "1", np.int32, 0),
            "vmf_column_count": Variable((), "VMF1 columns that gave the height of the vapour", "1", np.int32, 0),
            **{f"{name}_noise": Variable((), f"learnt {name} error, as zenith delay", "mm") for name in NOISES},
        } | (TIME_VARIABLES if self.settings.time_reach else {})

    def solve(self, batch: Batch) -> Solutions:
        estimate = _Estimate(self, batch)
        for epochs in estimate.groups():
            estimate.solve(epochs)
        return estimate.solutions()

    @property
    def most_direct_rows(self) -> int:
        """An epoch with more is solved by conjugate gradients."""
        return 0 if self.settings.matrix_free else min(MOST_DIRECT_ROWS, MOST_DIRECT_ENTRIES // self.basis.mesh.size)

    def background(self, batch: Batch) -> Array:
        """At the nodes. Each plane takes a mean over the air it stands for, so that no thin layer is magnified."""
        heights, mesh = np.union1d(self.domain.result_heights, self.domain.heights), self.basis.mesh
        weights = self.basis.between_levels(heights, np.inf).T * plane_depths(heights)
        flattening = np.exp((heights - mesh.heights[:, None]) / batch.scale_heights_m[:, None, None])
        means = batch.run.put(flattening * weights / weights.sum(axis=1, keepdims=True))
        fine = batch.first_guess.background.on_grid(grid_points(*mesh.axes), heights)
        return (means @ fine).reshape(len(batch), -1)

    def update(
        self, data: Data, prior: Covariance, expected: Expectation
    ) -> Iterator[tuple[slice, Posterior | Failure]]:
        """The posteriors of innovations: of all their epochs together, or of each large one by itself."""
        settings, (epochs, rows) = self.settings, data.kinds.shape
        if rows <= self.most_direct_rows:
            yield slice(None), solve_directly(data, prior, expected, settings.robust)
            return
        for one in (slice(epoch, epoch + 1) for epoch in range(epochs)):
            try:
                yield (
                    one,
                    solve_iteratively(data.of_epochs(one), prior[one], expected, settings.robust, settings.samples),
                )
            except UnsolvableError as error:
                yield one, Failure(*error.args)


class _Traced(NamedTuple):
    """What is kept of some epochs' true slants, so that their design matrix need not be."""

    epochs: np.ndarray
    crossed: Array
    rays: np.ndarray
    solved_m: Array
    guessed_m: Array


class _Estimate:
    """One batch, which is filled in a group of epochs at a time."""

    def __init__(self, method: Optimal, batch: Batch) -> None:
        self._method, self._batch, self._mesh = method, batch, method.basis.mesh
        run, xp, settings, planes = batch.run, batch.run.xp, method.settings, self._mesh.heights
        self._fit = StationFit(batch.rays, settings.gradient_mapping, settings.robust)
        self._sources = columns.station_sources(batch, self._fit, planes, settings.gradient_noise_mm is None)
        if np.isfinite(batch.surface_ppm).any():
            self._sources.append(columns.surface_source(batch, planes))
        model, self._grounds = batch.first_guess.background.model, batch.first_guess.background.grounds
        self._fine = None if model is None else FineBackground(batch, self._fit, model, method.domain)
        has_height = (
            np.isfinite(batch.vmf.aw) & settings.vmf_height & (self._grounds != Grounds.MODEL)[:, None]
        )  # a model knows it
        self._vmf_counts = has_height.sum(axis=1)
        if has_height.any():
            self._sources.append(columns.wet_height_source(batch, planes)._replace(present=has_height))
        self._prior = method.variability.covariance(batch.first_guess.background).on(run)
        self._background = method.background(batch)

        # The solution, then the first guess.
        self._fields = xp.stack([self._background, batch.first_guess.on_mesh(self._mesh)], axis=2)
        self._variances = xp.zeros(self._background.shape)
        self._learnt = xp.ones((len(batch), len(method.expected[Grounds.MODEL].usual)))
        self._named = np.zeros((len(batch), 2 * len(batch.rays.names) + len(batch.vmf.places)), bool)  # by owner
        self._failures: dict[int, Failure] = {}
        self._numbers_mm = xp.zeros((*batch.rays.stations.present.shape, 3, 2))
        self._traced: list[_Traced] = []
        self._reach = None if batch.looks is None else TimeReach(batch, batch.looks, self._mesh)

    def groups(self) -> list[np.ndarray]:
        """The epochs that are solved together.

        On the CPU they have the same shape, so that not even an epoch's rounding depends on its neighbours.
        """
        has_slants = np.minimum(self._fit.true_slants.sum(axis=1), 1)
        keys = [has_slants]
        if self._batch.run.name == "cpu":
            keys = [has_slants * (1 + np.arange(len(has_slants))), *(source.widths() for source in self._sources)]
        if self._batch.looks is not None:
            keys = [np.arange(len(has_slants))]
        groups: dict[tuple[int, ...], list[int]] = {}
        for epoch, key in enumerate(np.transpose([self._grounds, *keys]).tolist()):
            groups.setdefault(tuple(key), []).append(epoch)
        return [np.array(epochs) for epochs in groups.values()]

    def solve(self, epochs: np.ndarray) -> None:
        batch, method, background = self._batch, self._method, self._background[epochs]
        xp, prior, grounds = batch.run.xp, self._prior[epochs], Grounds(self._grounds[epochs[0]])
        expected, fine = method.expected[grounds], self._fine if grounds == Grounds.MODEL else None
        wind_m_s = np.zeros(2) if self._reach is None else self._reach.learn_wind(epochs[0], prior)
        parts = [self._rows_of(source, epochs, fine) for source in self._sources if source.present[epochs].any()]
        slants = (
            TrueSlants(batch, self._fit, self._mesh, epochs, wind_m_s) if self._fit.true_slants[epochs].any() else None
        )
        if slants:
            if fine:
                slants.allow_for(fine, background)
            parts.insert(0, slants.data(prior, float(expected.usual[-1])))
        data = joined(parts)
        innovations = replace(data, values=data.values - data.operator.apply(background[:, :, None])[:, :, 0])

        for part, posterior in self._updates(epochs, innovations, prior, expected):
            own = epochs[part]
            if isinstance(posterior, Failure):
                self._failures |= dict.fromkeys(own.tolist(), posterior)
                continue
            self._failures |= {int(own[epoch]): failure for epoch, failure in posterior.failures.items()}
            self._fields[own, :, 0] = xp.maximum(background[part] + posterior.increments, 0.0)
            self._variances[own], self._learnt[own] = posterior.variances, posterior.learnt
            self._named[own[posterior.suspect.nonzero()[0]], data.owners[part][posterior.suspect]] = True

        at = np.nonzero(data.kinds <= Kind.EAST_GRADIENT)
        self._numbers_mm[epochs[at[0]], data.owners[at], data.kinds[at]] += data.operator.apply(self._fields[epochs])[
            at
        ]
        if slants:
            solved_m, guessed_m = (slants.modelled_m(self._fields[epochs, :, side]) for side in (0, 1))
            self._traced.append(_Traced(epochs, slants.crossed(), slants.ray_numbers, solved_m, guessed_m))

    def _updates(
        self, epochs: np.ndarray, innovations: Data, prior: Covariance, expected: Expectation
    ) -> Iterable[tuple[slice, Posterior | Failure]]:
        method, room = self._method, self._method.most_direct_rows - innovations.kinds.shape[1]
        if self._reach and (
            posterior := self._reach.solve(epochs[0], innovations, prior, expected, method.settings.robust, room)
        ):
            return [(slice(None), posterior)]
        return method.update(innovations, prior, expected)

    def _rows_of(self, source: columns.Source, epochs: np.ndarray, fine: FineBackground | None) -> Data:
        """Less a model's detail, which is then counted among what the solution gives for the three numbers."""
        data = source.data(self._batch, self._mesh, epochs)
        if fine is None:
            return data
        detail = fine.modelled(source, epochs) - data.operator.apply(self._background[epochs][:, :, None])[:, :, 0]
        at = np.nonzero(data.kinds <= Kind.EAST_GRADIENT)
        self._numbers_mm[epochs[at[0]], data.owners[at], data.kinds[at]] = detail[at][:, None]
        return replace(data, values=data.values - detail)

    def solutions(self) -> Solutions:
        batch, run, fit, bases = self._batch, self._batch.run, self._fit, [self._method.basis]
        untraced = batch.rays.stations.present & ~fit.true_slants
        crossed = columns.seen_nodes(batch, untraced, self._mesh, self._method.settings.cutoff)
        solved_m, guessed_m = (fit.modelled_m(self._numbers_mm[..., side]) for side in (0, 1))
        for traced in self._traced:
            crossed[traced.epochs] |= traced.crossed
            solved_m[traced.rays] = traced.solved_m
            guessed_m[traced.rays] = traced.guessed_m
        field = FinalField(batch, self._method.basis, self._method.domain, self._background, self._fields[:, :, 0])
        return Solutions(
            field.on_nodes,
            Fields(run, bases, crossed.astype(np.float64)),
            residuals_m=batch.rays.delays_m - solved_m,
            first_guess_residuals_m=batch.rays.delays_m - guessed_m,
            on_result_grid=field.on_result_grid,
            used=fit.root_weights > 0,
            suspects=self._named[:, : len(batch.rays.names)],
            station_offsets_m=self._reach.offsets_m if self._reach else None,
            failures=self._failures,
            extras=self._extras(),
        )

    def _extras(self) -> dict[str, Extra]:
        batch, run, bases = self._batch, self._batch.run, [self._method.basis]
        by_plane = self._variances.reshape(len(batch), len(self._mesh.heights), -1)
        information = 1 - by_plane / self._prior.scaled(factors_of(self._learnt)).variances()
        instruments = np.concatenate([batch.rays.names, np.strings.add(batch.rays.names, " (met)")])
        noises_mm = to_host(noises_of(self._learnt) ** 0.5)
        return {
            "wet_refractivity_sigma": Fields(run, bases, run.xp.sqrt(self._variances), batch.scale_heights_m),
            "information": Fields(run, bases, information.reshape(len(batch), -1)),
            "downweighted_stations": [", ".join(instruments[named[: len(instruments)]]) for named in self._named],
            "true_slant_stations": self._fit.true_slants.sum(axis=1),
            "surface_count": np.isfinite(batch.surface_ppm).sum(axis=1),
            "vmf_column_count": self._vmf_counts,
            **{f"{name}_noise": values for name, values in zip(NOISES, noises_mm.T, strict=True)},
        } | (self._reach.extras() if self._reach else {})
