"""``optimal``: the most probable field and its uncertainty, with variances learnt from each epoch's data."""

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.geometry.node_mesh import GridMesh, grid_points
from gnss_tomo_gpu.inversion.batch import Batch, Solutions
from gnss_tomo_gpu.inversion.bayes.analysis import Analysis
from gnss_tomo_gpu.inversion.bayes.data import Data
from gnss_tomo_gpu.inversion.bayes.observations import NOISES
from gnss_tomo_gpu.inversion.bayes.posterior import estimate
from gnss_tomo_gpu.inversion.bayes.variability import Variability
from gnss_tomo_gpu.mesh.bilinear_basis import BilinearBasis
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.mesh.field import plane_depths
from gnss_tomo_gpu.mesh.storage import VOLUME, Storage, Variable, grid_storage
from gnss_tomo_gpu.methods.base import Method
from gnss_tomo_gpu.settings import Settings

TIME_VARIABLES = {
    "neighbour_count": Variable((), "zenith delays of neighbouring times that were used", "1", np.int32, 0),
    "drift_east": Variable((), "eastward speed at which the delays' pattern drifts, on the map", "m s-1"),
    "drift_north": Variable((), "its northward speed", "m s-1"),
    "station_offset": Variable(
        ("station",), "error of the zenith delay that lasts through the assimilation window", "m"
    ),
}


class Optimal(Method):
    """Optimal estimation (Rodgers 2000), as in docs/optimal.md. The mesh stores it, and traces full SWDs."""

    bytes_a_ray = 1500

    def __init__(self, domain: Domain, settings: Settings) -> None:
        super().__init__(domain, settings)
        self.basis = BilinearBasis(GridMesh(domain.heights, *domain.axes()))
        self._variability = Variability(domain, self.basis, settings)

    @property
    def storage(self) -> Storage:
        east, north = self.basis.mesh.axes
        return grid_storage({"interpolation": "bilinear", "grid_has_detail": 1}, east, north, self.domain.heights)

    @property
    def variables(self) -> dict[str, Variable]:
        return {
            "wet_refractivity_sigma": Variable(VOLUME, "standard deviation of the error of wet refractivity", "ppm"),
            "precipitable_water_sigma": Variable(
                VOLUME[1:], "standard deviation of the error of precipitable water", "mm"
            ),
            "node_water_sigma": Variable(("level", "node"), "the same, of the water above each node", "mm"),
            "node_delay_sigma": Variable(("level", "node"), "the same, of the zenith wet delay above each node", "mm"),
            "information": Variable(VOLUME, "share of the prior variance that the data removed", "1"),
            "downweighted_stations": Variable((), "stations that disagree with the rest", None, object, ""),
            "true_slant_stations": Variable(
                (), "stations whose slants hold more than a ZWD and gradients", "1", np.int32, 0
            ),
            "surface_count": Variable((), "surface humidity observations used", "1", np.int32, 0),
            "profile_layer_count": Variable((), "layers of measured profiles used", "1", np.int32, 0),
            "profile_sites": Variable((), "where those profiles are from", None, object, ""),
            "rejected_profiles": Variable((), "those whose vapour the delays contradict", None, object, ""),
            "vmf_column_count": Variable((), "VMF1 columns that gave the height of the vapour", "1", np.int32, 0),
            "zhd_sigma": Variable((), "error that the stations' hydrostatic delays were taken to share", "mm"),
            "zhd_slope_sigma": Variable((), "the same, of their slope with height", "mm km-1"),
            **{f"{name}_noise": Variable((), f"learnt {name} error, as zenith delay", "mm") for name in NOISES},
        } | (TIME_VARIABLES if self.settings.time_reach else {})

    def solve(self, batch: Batch) -> Solutions:
        background = self._background(batch)
        errors = self._variability.errors(batch.first_guess.background)
        data = Data(batch, self.basis, self.domain, self.settings, background, errors)
        analysis = Analysis(batch, self.basis, self.domain, data, background, self.settings.cutoff)
        for group in data.groups():
            analysis.add(group, estimate(group.operator, self.settings.robust))
        return analysis.solutions()

    def _background(self, batch: Batch) -> Array:
        """At the nodes. Each plane takes a mean over the air it stands for, so that no thin layer is magnified."""
        heights, mesh = np.union1d(self.domain.result_heights, self.domain.heights), self.basis.mesh
        weights = self.basis.between_levels(heights, np.inf).T * plane_depths(heights)
        flattening = np.exp((heights - mesh.heights[:, None]) / batch.scale_heights_m[:, None, None])
        means = batch.run.put(flattening * weights / weights.sum(axis=1, keepdims=True))
        fine = batch.first_guess.background.on_grid(grid_points(*mesh.axes), heights)
        return (means @ fine).reshape(len(batch), -1)
