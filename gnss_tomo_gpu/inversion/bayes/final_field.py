"""From increments to the result: held between zero and saturation, and with a weather model's detail put back."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, array_module
from gnss_tomo_gpu.compute.node_mesh import grid_points
from gnss_tomo_gpu.inversion.batch import Batch
from gnss_tomo_gpu.inversion.screening import WETTEST_COLUMN
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.mesh.field import Fields, exponential_weights
from gnss_tomo_gpu.physics.refractivity import saturated_refractivity


class FinalField(NamedTuple):
    """Of a batch, in ppm."""

    on_nodes: Fields
    on_grid: Array  # (epochs, heights, points) of the result
    unbounded: Array  # the same, before it was held below saturation


def final_field(batch: Batch, domain: Domain, background: Fields, on_nodes: Array, increments: Array) -> FinalField:
    """``on_nodes`` is the solution (epochs, unknowns), and ``increments`` (epochs, planes, points) are on the grid."""
    run, xp, model = batch.run, batch.run.xp, batch.first_guess.background.model
    planes, points, heights = domain.heights, domain.result_points, domain.result_heights
    node_ceilings = _ceilings(batch, grid_points(*domain.axes()), planes)
    held = xp.minimum(run.put(on_nodes, np.float32).reshape(len(batch), len(planes), -1), node_ceilings)
    nodes = replace(background, values=held.reshape(on_nodes.shape))

    upward = run.put(exponential_weights(planes, heights, batch.scale_heights_m), np.float32)
    before, _ = background.on_levels(points)
    after = xp.maximum(before + run.put(increments, np.float32), np.float32(0))
    unbounded, on_grid = upward @ after, upward @ xp.minimum(after, _ceilings(batch, points, planes))
    if model is None:
        return FinalField(nodes, on_grid, unbounded)

    of_model = run.put(model.reached, bool)[:, None, None]
    in_detail = xp.maximum(unbounded - upward @ before + model.refractivity(points, heights), 0.0).astype(np.float32)
    on_grid = xp.where(of_model, xp.minimum(in_detail, _ceilings(batch, points, heights)), on_grid)
    return FinalField(nodes, on_grid, xp.where(of_model, in_detail, unbounded))


def _ceilings(batch: Batch, points: np.ndarray, heights: np.ndarray) -> Array:
    """Saturation, in the warmest air that there may be. An epoch that is flagged as too wet is left as it is."""
    guess, background = batch.first_guess, batch.first_guess.background
    temperature_k = background.temperature_on_grid(points, heights)
    xp = array_module(temperature_k)
    ceilings = saturated_refractivity(temperature_k + xp.asarray(background.temperature_error_k[:, None, None]))
    exemptions = np.where(guess.column_humidity > WETTEST_COLUMN, np.inf, 0.0)
    return batch.run.put(ceilings + xp.asarray(exemptions[:, None, None]), np.float32)
