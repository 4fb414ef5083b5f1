"""A weather model's detail, which the mesh of the unknowns cannot hold.

The data are compared with the model on a fine mesh, and only the increment lives on the coarse one.
"""

import numpy as np

from gnss_tomo_gpu.compute.geometry.node_mesh import GridMesh, grid_points
from gnss_tomo_gpu.inversion.batch import Batch
from gnss_tomo_gpu.inversion.bayes import columns
from gnss_tomo_gpu.inversion.bayes.station_fit import StationFit
from gnss_tomo_gpu.inversion.model_fields import ModelFields
from gnss_tomo_gpu.mesh.bilinear_basis import BilinearBasis
from gnss_tomo_gpu.mesh.domain import Domain

_MOST_STEPS = 128  # along a side of the fine mesh


class FineBackground:
    """The model of a batch, on the result's heights and at half its own spacing."""

    def __init__(self, batch: Batch, model: ModelFields, domain: Domain) -> None:
        self._batch, self.reached = batch, model.reached
        steps = np.clip(np.ceil(2 * np.ptp(domain.outer, axis=0) / model.placed.spacing_m), 8, _MOST_STEPS)
        east, north = (
            np.linspace(low, high, int(count) + 1) for low, high, count in zip(*domain.outer, steps, strict=True)
        )
        self.mesh = GridMesh(domain.result_heights, east, north)
        self.values = model.refractivity(grid_points(east, north), self.mesh.heights).reshape(len(batch), -1)
        """(epochs, nodes)."""

    def modelled(self, fit: StationFit) -> list[np.ndarray]:
        """What the model gives for each of the `columns.station_sources`."""
        basis, fields = BilinearBasis(self.mesh), columns.by_node(self.values, self.mesh)
        sources = columns.station_sources(self._batch, fit, basis)
        return [source.modelled(fields) for source in sources]
