"""``voxel-poly``: a polynomial a layer, fitted to the voxels that rays crossed (Yao, Xin and Zhao 2019)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from gnss_tomo_gpu.compute.node_mesh import grid_points
from gnss_tomo_gpu.compute.threads import parallel_map
from gnss_tomo_gpu.inversion.epoch import Epoch, Failure, Solution
from gnss_tomo_gpu.inversion.polynomials import fit_layer, variation_index
from gnss_tomo_gpu.mesh.field import Field
from gnss_tomo_gpu.mesh.storage import Storage, Variable, voxel_storage
from gnss_tomo_gpu.mesh.voxel_basis import PolynomialBasis
from gnss_tomo_gpu.methods.voxel import Voxel


class VoxelPoly(Voxel):
    """The residuals are those of the voxel solution. A layer that no ray crossed is fitted to all its voxels."""

    @cached_property
    def polynomials(self) -> PolynomialBasis:
        degrees = np.column_stack(self.domain.projection.to_degrees(self.centres))
        return PolynomialBasis(self.grid, self.domain.projection, degrees.mean(axis=0), degrees.std(axis=0))

    @property
    def storage(self) -> Storage:
        return voxel_storage(self.polynomials)

    @property
    def variables(self) -> dict[str, Variable]:
        return {
            "variation_index": Variable(("level",), "east-west over north-south rate of change", "1"),
            "polynomial_selection": Variable((), "what chose the polynomials", None, object, ""),
        }

    def solve(self, epochs: Sequence[Epoch]) -> Sequence[Solution | Failure]:
        terms = self.polynomials.terms(self.centres)
        pairs = list(zip(epochs, super().solve(epochs), strict=True))
        return parallel_map(
            lambda pair: pair[1] if isinstance(pair[1], Failure) else self._fitted(pair[0], pair[1], terms), pairs
        )

    def _fitted(self, epoch: Epoch, voxels: Solution, terms: np.ndarray) -> Solution:
        layers = self.grid.shape[0]
        inner = ((self.centres >= self.domain.inner[0]) & (self.centres <= self.domain.inner[1])).all(axis=1)
        references = [None] * layers
        if epoch.reference is not None:
            place = self.domain.projection.to_degrees(self.centres[inner])
            truth = epoch.reference.refractivity(*place, self.basis.level_heights[:, None], epoch.time)
            references = [(terms[inner], values) for values in truth]  # type: ignore[misc]

        extent = self.polynomials.terms(grid_points(*np.linspace(*self.domain.inner, 9).T))
        coefficients, indices = [], []
        for values, crossed, reference in zip(
            voxels.field.values.reshape(layers, -1),
            voxels.crossed.values.reshape(layers, -1) > 0,
            references,
            strict=True,
        ):
            used = crossed if crossed.any() else ~crossed
            layer = np.where(used, values, np.nan).reshape(self.grid.shape[1:])
            indices.append(variation_index(layer, *self.grid.centres[:2]))
            coefficients.append(fit_layer(terms[used], values[used], indices[-1], extent, reference))
        selection = "cross-validation" if epoch.reference is None else "reference model"
        field = Field(self.polynomials, np.concatenate(coefficients), epoch.scale_height_m)
        return replace(voxels, field=field, extras={"variation_index": indices, "polynomial_selection": selection})
