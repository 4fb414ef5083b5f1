"""``optimal``: the most probable field and its uncertainty, with variances learnt from each epoch's data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gnss_tomo_gpu.compute.design import design_matrices
from gnss_tomo_gpu.compute.node_mesh import GridMesh
from gnss_tomo_gpu.inversion.bayes.compression import Compression
from gnss_tomo_gpu.inversion.bayes.covariance import Covariance
from gnss_tomo_gpu.inversion.bayes.data import NOISES, USUAL_NOISE_MM, Data
from gnss_tomo_gpu.inversion.bayes.extras import surface_data, wet_height_data
from gnss_tomo_gpu.inversion.bayes.likelihood import Variances
from gnss_tomo_gpu.inversion.bayes.matrix_free import solve_iteratively
from gnss_tomo_gpu.inversion.bayes.posterior import Posterior, solve_directly
from gnss_tomo_gpu.inversion.bayes.variability import prior_covariance
from gnss_tomo_gpu.inversion.epoch import Epoch, Failure, Solution, UnsolvableError
from gnss_tomo_gpu.inversion.rays import PPM
from gnss_tomo_gpu.mesh.bilinear_basis import BilinearBasis
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.mesh.field import Field, plane_depths
from gnss_tomo_gpu.mesh.storage import VOLUME, Storage, Variable, grid_storage
from gnss_tomo_gpu.methods.base import Method, trace_epochs
from gnss_tomo_gpu.physics.bending import EFFECTIVE_RADIUS_M
from gnss_tomo_gpu.settings import Settings

MOST_DIRECT_ROWS = 2000
MOST_DIRECT_ENTRIES = 25_000_000  # rows × unknowns
# The expected spread of the logarithm of each thing that is learnt.
WEATHER_FREEDOM, AIR_MASS_FREEDOM, NOISE_FREEDOM = 1.2, 0.7, 1.0


class Optimal(Method):
    """A bilinear grid with five-point quadrature. docs/optimal.md gives the model."""

    def __init__(self, domain: Domain, settings: Settings) -> None:
        super().__init__(domain, settings)
        self.basis = BilinearBasis(GridMesh(domain.heights, *domain.axes()))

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
        }

    def solve(self, epochs: Sequence[Epoch]) -> Sequence[Solution | Failure]:
        def assemble(origins: list[Any], directions: list[Any], backend: str) -> list[Any]:
            options: dict[str, Any] = {"radius": EFFECTIVE_RADIUS_M, "interpolation": "bilinear", "backend": backend}
            scale_heights = [epoch.scale_height_m for epoch in epochs]
            return design_matrices(origins, directions, self.basis.mesh, scale_height=scale_heights, **options)

        designs, backend = trace_epochs(epochs, assemble, ("bilinear_rows",), self.settings.backend)
        # A small epoch is mostly Python, and a large one threads its own kernels.
        return [self._solve_epoch(epoch, design, backend) for epoch, design in zip(epochs, designs, strict=True)]

    def _solve_epoch(self, epoch: Epoch, design: Any, backend: str) -> Solution | Failure:
        compression, used = Compression(epoch.rays), None
        if self.settings.robust and (wild := compression.wild_rays()).any():
            used = ~wild
            compression, design = Compression(epoch.rays[used]), design[used]
        rays, mesh = compression.rays, self.basis.mesh
        prior = prior_covariance(epoch.first_guess.background, self.domain, mesh.axes, self.settings)
        usual, background = self._usual_variances(prior), self._background(epoch)

        parts = [
            compression.data(design, prior, float(np.sqrt(usual.noises[-1])), self.settings.gradient_noise_mm is None)
        ]
        names = [*np.asarray(rays.stations[compression.first]), *(f"{name} (met)" for name in epoch.surface_names)]
        if len(epoch.surface):
            parts.append(surface_data(epoch, self.basis, first_owner=len(compression.first)))
        if columns := len(epoch.vmf_columns) * self.settings.vmf_height:
            parts.append(wet_height_data(epoch, self.basis, first_owner=len(names)))
        data = Data.joined(parts)
        try:
            posterior = self._update(replace(data, values=data.values - data.matrix @ background), prior, usual)
        except UnsolvableError as error:
            return Failure(*error.args)

        x, prior_variances = (
            np.maximum(background + posterior.increment, 0.0),
            prior.scaled(posterior.learnt.factors).variances(),
        )
        extras = {
            "wet_refractivity_sigma": Field(self.basis, np.sqrt(posterior.variances), epoch.scale_height_m),
            "information": Field(self.basis, 1 - posterior.variances / prior_variances, np.inf),
            "downweighted_stations": ", ".join(str(names[owner]) for owner in posterior.suspects if owner < len(names)),
            "true_slant_stations": compression.true_slants.sum(),
            "surface_count": len(epoch.surface),
            "vmf_column_count": columns,
            **{f"{name}_noise": np.sqrt(value) for name, value in zip(NOISES, posterior.learnt.noises, strict=True)},
        }
        crossed = Field(self.basis, (np.bincount(design.indices, minlength=mesh.size) > 0).astype(float), np.inf)
        backend = "cuda" if posterior.backend == "cuda" else backend
        after, before = (rays.delays_m - design @ values / PPM for values in (x, epoch.first_guess.on_mesh(mesh)))
        suspects = tuple(str(names[owner]) for owner in posterior.suspects if owner < len(compression.first))
        field = Field(self.basis, x, epoch.scale_height_m)
        return Solution(field, crossed, after, before, backend, extras, used, suspects)

    def _background(self, epoch: Epoch) -> np.ndarray:
        """At the nodes. Each plane takes a mean over the air it stands for, so that no thin layer is magnified."""
        heights, mesh = np.union1d(self.domain.result_heights, self.domain.heights), self.basis.mesh
        weights = self.basis.between_levels(heights, np.inf).T * plane_depths(heights)
        flattened = weights * np.exp((heights - mesh.heights[:, None]) / epoch.scale_height_m)
        return (
            flattened @ epoch.first_guess.background.on_grid(mesh.nodes[0], heights) / weights.sum(axis=1)[:, None]
        ).ravel()

    def _usual_variances(self, prior: Covariance) -> Variances:
        given = [getattr(self.settings, f"{name}_noise_mm") for name in NOISES]
        noises = [(value or usual) ** 2 for value, usual in zip(given, USUAL_NOISE_MM, strict=True)]
        terms = np.append(np.full(len(prior.terms) - 1, WEATHER_FREEDOM), AIR_MASS_FREEDOM)
        freedom = np.append(
            terms * (self.settings.prior_sigma is None), [NOISE_FREEDOM * (value is None) for value in given]
        )
        return Variances(np.append(np.ones(len(terms)), noises), freedom)

    def _update(self, data: Data, prior: Covariance, usual: Variances) -> Posterior:
        settings = self.settings
        small = len(data) <= MOST_DIRECT_ROWS and np.prod(data.matrix.shape) <= MOST_DIRECT_ENTRIES
        if small and not settings.matrix_free:
            return solve_directly(data, prior, usual, settings.robust)
        return solve_iteratively(data, prior, usual, settings.robust, settings.samples, settings.backend)
