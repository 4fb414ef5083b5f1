"""The posterior's standard deviations at the nodes: of the field, and of the water and the ZWD above each plane."""

import numpy as np

from gnss_tomo_gpu.compute.arrays import to_host
from gnss_tomo_gpu.inversion.batch import Batch, Extra
from gnss_tomo_gpu.inversion.bayes.columns import column_weights
from gnss_tomo_gpu.inversion.bayes.operators import PointOperator
from gnss_tomo_gpu.inversion.bayes.posterior import Posterior
from gnss_tomo_gpu.inversion.priors import at_heights
from gnss_tomo_gpu.mesh.field import Fields
from gnss_tomo_gpu.physics.refractivity import density_from_refractivity


class Uncertainty:
    """Of a batch, on ``planes`` of so many ``nodes``."""

    def __init__(self, batch: Batch, planes: np.ndarray, nodes: int) -> None:
        self._batch, self._planes, background = batch, len(planes), batch.first_guess.background
        temperature_k = at_heights(background.temperature_k, planes)
        integrals_km, _ = column_weights(planes, batch.scale_heights_m, planes)
        background_ppm = at_heights(background.mean_ppm, planes)[:, :, None]
        self._water = integrals_km * density_from_refractivity(1.0, temperature_k)[:, None]
        """(epochs, feet, planes), in mm of water for each ppm."""
        ratios = self._water[:, :-1] @ background_ppm / (integrals_km[:, :-1] @ background_ppm)
        self._water_a_delay = np.concatenate([ratios, ratios[:, -1:]], axis=1)  # the top has neither
        """(epochs, feet, 1): precipitable water over the ZWD."""
        # Density is refractivity times the temperature, near enough; and that error is given as two sigmas.
        self._conversion_errors = 0.5 * background.temperature_error_k[:, None] / temperature_k
        self._before, self._explained = batch.run.xp.empty((2, len(batch), 2 * len(planes), nodes), np.float32)

    def add(self, epochs: np.ndarray, operator: PointOperator, posterior: Posterior) -> None:
        """Of some more epochs."""
        run, errors, water = self._batch.run, operator.errors, self._water[epochs]
        verticals = errors.by_term(posterior.learnt)
        of_columns = (water[:, None] @ verticals * water[:, None]).sum(axis=3)
        by_term = np.dstack([verticals.diagonal(axis1=2, axis2=3), of_columns]).swapaxes(1, 2)
        sizes = 1 + errors.localness[: verticals.shape[1], None] * errors.boosts[:, None]
        self._before[epochs] = run.put(by_term, np.float32) @ run.put(sizes**2, np.float32)
        self._explained[epochs] = operator.explained_variances(posterior.learnt, posterior.whiteners, water)

    def extras(self, solution: Fields) -> dict[str, Extra]:
        """For the result."""
        run, xp, planes, epochs = solution.run, solution.run.xp, self._planes, len(self._before)
        left = xp.maximum(self._before - self._explained, np.float32(0))
        information = 1 - left[:, :planes] / self._before[:, :planes]
        by_temperature = run.put(self._conversion_errors[:, :, None] * self._water, np.float32)
        of_conversion = to_host(by_temperature @ solution.values.reshape(epochs, planes, -1))
        of_columns = to_host(left)[:, planes:]
        sigmas = xp.sqrt(left[:, :planes]).reshape(epochs, -1)
        return {
            "wet_refractivity_sigma": Fields(run, solution.bases, sigmas, solution.scale_heights_m),
            "information": Fields(run, solution.bases, information.reshape(epochs, -1)),
            "node_delay_sigma": np.sqrt(of_columns) / self._water_a_delay,
            "node_water_sigma": np.sqrt(of_columns + of_conversion * of_conversion),
        }
