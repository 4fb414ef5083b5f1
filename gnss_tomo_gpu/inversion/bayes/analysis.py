"""Gather the posteriors of a batch's groups of epochs into its solutions."""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.node_mesh import grid_points
from gnss_tomo_gpu.inversion.batch import Batch, Extra, Solutions
from gnss_tomo_gpu.inversion.bayes.columns import seen_nodes
from gnss_tomo_gpu.inversion.bayes.data import Data, Group
from gnss_tomo_gpu.inversion.bayes.final_field import final_field
from gnss_tomo_gpu.inversion.bayes.observations import NOISES, Kind
from gnss_tomo_gpu.inversion.bayes.posterior import Posterior
from gnss_tomo_gpu.inversion.status import Failure
from gnss_tomo_gpu.mesh.bilinear_basis import BilinearBasis
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.mesh.field import Fields


class _TracedDelays(NamedTuple):
    """What is kept of some epochs' true slants, so that their design matrix need not be."""

    rays: np.ndarray
    solved_m: Array
    guessed_m: Array


class Analysis:
    """For a ``background`` (epochs, unknowns) on the mesh of the ``basis``."""

    def __init__(
        self, batch: Batch, basis: BilinearBasis, domain: Domain, data: Data, background: Array, cutoff_deg: float
    ) -> None:
        self._batch, self._basis, self._domain, self._data, self._background = batch, basis, domain, data, background
        xp, present = batch.run.xp, batch.rays.stations.present
        planes, nodes = basis.shape[0], grid_points(*basis.mesh.axes)
        self._points, self._node_count = np.concatenate([nodes, domain.result_points]), len(nodes)
        self._guess = batch.first_guess.on_mesh(basis.mesh)
        self._crossed = seen_nodes(batch, present & ~data.fit.true_slants, basis.mesh, cutoff_deg)

        self._increments = xp.empty((len(batch), planes, len(self._points)))
        self._explained = xp.empty((len(batch), planes, len(nodes)), np.float32)
        self._prior_variances = np.empty((len(batch), planes, 1))
        self._noises_mm = np.empty((len(batch), len(NOISES)))
        self._fitted_mm = np.zeros((*present.shape, 3))
        self._is_named = np.zeros((len(batch), 2 * present.shape[1]), bool)  # the stations, then their met sensors
        self._failures: dict[int, Failure] = {}
        self._traced: list[_TracedDelays] = []

    def add(self, group: Group, posterior: Posterior) -> None:
        """Of some more epochs."""
        (epochs, operator, slants), learnt = group, posterior.learnt
        self._increments[epochs] = operator.increments(learnt, posterior.weights, self._points)
        self._explained[epochs] = posterior.explained_variances
        self._prior_variances[epochs, :, 0] = operator.errors.by_term(learnt).sum(axis=1).diagonal(axis1=1, axis2=2)
        self._noises_mm[epochs] = np.sqrt(learnt[:, -len(NOISES) :])
        self._failures |= {int(epochs[epoch]): failure for epoch, failure in posterior.failures.items()}

        rows = operator.observations
        of_the_epoch, numbers = (rows.seconds == 0) & (rows.kinds != Kind.WET_HEIGHT), epochs[rows.epochs]
        named, fitted = of_the_epoch & posterior.suspect, of_the_epoch & (rows.kinds <= Kind.EAST_GRADIENT)
        self._is_named[numbers[named], rows.owners[named]] = True
        self._fitted_mm[numbers[fitted], rows.owners[fitted], rows.kinds[fitted]] = posterior.fitted[fitted]
        if self._data.reach:
            self._data.reach.note_offsets(rows, posterior.weights, epochs)
        if slants:
            self._crossed[epochs] = operator.run.xp.maximum(self._crossed[epochs], slants.crossed())
            solved_m, guessed_m = slants.modelled_m(self._on_nodes(epochs)), slants.modelled_m(self._guess[epochs])
            self._traced.append(_TracedDelays(slants.ray_numbers, solved_m, guessed_m))

    def solutions(self) -> Solutions:
        """Once all the epochs have been added."""
        batch, data, fit, on_nodes = self._batch, self._data, self._data.fit, self._on_nodes(slice(None))
        # The increments' delays are known without the mesh, which leaves the background and what held it at zero.
        remainder = on_nodes - self._increments[:, :, : self._node_count].reshape(on_nodes.shape)
        remainder_mm, guessed_mm = data.zenith_and_gradients_mm(batch.run.xp.stack([remainder, self._guess]))
        solved_m, guessed_m = fit.modelled_m(remainder_mm + self._fitted_mm), fit.modelled_m(guessed_mm)
        for traced in self._traced:
            solved_m[traced.rays], guessed_m[traced.rays] = traced.solved_m, traced.guessed_m

        background = Fields(batch.run, [self._basis], self._background, batch.scale_heights_m)
        field = final_field(batch, self._domain, background, on_nodes, self._increments[:, :, self._node_count :])
        return Solutions(
            field.on_nodes,
            Fields(batch.run, [self._basis], self._crossed),
            residuals_m=batch.rays.delays_m - solved_m,
            first_guess_residuals_m=batch.rays.delays_m - guessed_m,
            on_result_grid=(field.on_grid, field.unbounded),
            used=batch.run.xp.sign(fit.root_weights),
            suspects=self._is_named[:, : len(batch.rays.names)],
            station_offsets_m=data.reach.offsets_m if data.reach else None,
            failures=self._failures,
            extras=self._extras() | data.extras(),
        )

    def _on_nodes(self, epochs: np.ndarray | slice) -> Array:
        background = self._background[epochs]
        increments = self._increments[epochs][:, :, : self._node_count].reshape(background.shape)
        return self._batch.run.xp.maximum(background + increments, 0.0)

    def _extras(self) -> dict[str, Extra]:
        batch, run, bases = self._batch, self._batch.run, [self._basis]
        before = run.put(self._prior_variances, np.float32)
        information = run.xp.minimum(self._explained / before, np.float32(1))
        sigmas = run.xp.sqrt(before - before * information)
        instruments = np.concatenate([batch.rays.names, np.strings.add(batch.rays.names, " (met)")])
        return {
            "wet_refractivity_sigma": Fields(run, bases, sigmas.reshape(len(batch), -1), batch.scale_heights_m),
            "information": Fields(run, bases, information.reshape(len(batch), -1)),
            "downweighted_stations": [", ".join(instruments[is_named]) for is_named in self._is_named],
            **{f"{name}_noise": values for name, values in zip(NOISES, self._noises_mm.T, strict=True)},
        }
