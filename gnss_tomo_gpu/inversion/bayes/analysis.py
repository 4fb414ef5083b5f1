"""Gather the posteriors of a batch's groups of epochs into its solutions."""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.inversion.batch import Batch, Extra, Solutions
from gnss_tomo_gpu.inversion.bayes.columns import seen_nodes
from gnss_tomo_gpu.inversion.bayes.data import Data, Group
from gnss_tomo_gpu.inversion.bayes.final_field import FinalField
from gnss_tomo_gpu.inversion.bayes.observations import NOISES, Kind
from gnss_tomo_gpu.inversion.bayes.posterior import Posterior
from gnss_tomo_gpu.inversion.bayes.shared_errors import worst_zhd_sigmas
from gnss_tomo_gpu.inversion.bayes.uncertainty import Uncertainty
from gnss_tomo_gpu.inversion.status import Failure
from gnss_tomo_gpu.mesh.bilinear_basis import BilinearBasis
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.mesh.field import Fields
from gnss_tomo_gpu.physics.zhd_sigmas import HIDDEN_SLOPE, LEVEL, SLOPE


class _TracedDelays(NamedTuple):
    """What is kept of some epochs' full SWDs, so that their design matrix need not be."""

    rays: np.ndarray
    solved_m: Array
    guessed_m: Array


class Analysis:
    """For a ``background`` (epochs, unknowns) on the mesh of the ``basis``."""

    def __init__(
        self, batch: Batch, basis: BilinearBasis, domain: Domain, data: Data, background: Array, cutoff_deg: float
    ) -> None:
        self._batch, self._basis, self._data = batch, basis, data
        present = batch.rays.stations.present
        self._field = FinalField(batch, domain, Fields(batch.run, [basis], background, batch.scale_heights_m))
        self._uncertainty = Uncertainty(batch, basis.mesh.heights, basis.shape[1] * basis.shape[2])
        self._guess = batch.first_guess.on_mesh(basis.mesh)
        self._crossed = seen_nodes(batch, present & ~data.fit.full_slants, basis.mesh, cutoff_deg)

        self._noises_mm = np.empty((len(batch), len(NOISES)))
        self._zhd_sigmas = worst_zhd_sigmas(batch)
        self._fitted_mm = np.zeros((*present.shape, 3))
        self._is_named = np.zeros((len(batch), 2 * present.shape[1]), bool)  # the stations, then their met sensors
        self._failures: dict[int, Failure] = {}
        self._traced: list[_TracedDelays] = []

    def add(self, group: Group, posterior: Posterior) -> None:
        """Of some more epochs."""
        (epochs, operator, slants), learnt = group, posterior.learnt
        increments = operator.increments(learnt, posterior.weights, self._field.points)
        self._field.add(epochs, increments, operator.errors.by_term(learnt).sum(axis=1))
        self._uncertainty.add(epochs, operator, posterior)
        self._noises_mm[epochs] = np.sqrt(learnt[:, -len(NOISES) :])
        self._zhd_sigmas[epochs, HIDDEN_SLOPE] *= posterior.shared_sizes[:, HIDDEN_SLOPE]
        self._failures |= {int(epochs[epoch]): failure for epoch, failure in posterior.failures.items()}

        rows = operator.observations
        of_the_epoch, numbers = (rows.seconds == 0) & (rows.owners < self._is_named.shape[1]), epochs[rows.epochs]
        named, fitted = of_the_epoch & posterior.suspect, of_the_epoch & (rows.kinds <= Kind.EAST_GRADIENT)
        self._is_named[numbers[named], rows.owners[named]] = True
        self._fitted_mm[numbers[fitted], rows.owners[fitted], rows.kinds[fitted]] = posterior.fitted[fitted]
        if self._data.window:
            self._data.window.note_offsets(rows, posterior.weights, epochs)
        if slants:
            self._crossed[epochs] = operator.run.xp.maximum(self._crossed[epochs], slants.crossed())
            solved_m = slants.modelled_m(self._field.on_nodes(epochs))
            guessed_m = slants.modelled_m(self._guess[epochs])
            self._traced.append(_TracedDelays(slants.ray_numbers, solved_m, guessed_m))

    def solutions(self) -> Solutions:
        """Once all the epochs have been added."""
        batch, data, fit, solution = self._batch, self._data, self._data.fit, self._field.fields()
        # The increments' delays are known without the mesh, which leaves the background and the bounds.
        remainder = self._field.less_increments()
        remainder_mm, guessed_mm = data.zenith_and_gradients_mm(batch.run.xp.stack([remainder, self._guess]))
        solved_m, guessed_m = fit.modelled_m(remainder_mm + self._fitted_mm), fit.modelled_m(guessed_mm)
        for traced in self._traced:
            solved_m[traced.rays], guessed_m[traced.rays] = traced.solved_m, traced.guessed_m

        return Solutions(
            solution,
            Fields(batch.run, [self._basis], self._crossed),
            residuals_m=batch.rays.delays_m - solved_m,
            first_guess_residuals_m=batch.rays.delays_m - guessed_m,
            on_result_grid=self._field.on_grid(),
            used=batch.run.xp.sign(fit.root_weights),
            suspects=self._is_named[:, : len(batch.rays.names)],
            station_offsets_m=data.window.offsets_m if data.window else None,
            failures=self._failures,
            extras=self._extras(solution) | data.extras(),
        )

    def _extras(self, solution: Fields) -> dict[str, Extra]:
        names = self._batch.rays.names
        instruments = np.concatenate([names, np.strings.add(names, " (met)")])
        return {
            "downweighted_stations": [", ".join(instruments[is_named]) for is_named in self._is_named],
            **{f"{name}_noise": values for name, values in zip(NOISES, self._noises_mm.T, strict=True)},
            "zhd_sigma": self._zhd_sigmas[:, LEVEL],
            "zhd_slope_sigma": np.hypot(self._zhd_sigmas[:, SLOPE], self._zhd_sigmas[:, HIDDEN_SLOPE]),
            **self._uncertainty.extras(solution),
        }
