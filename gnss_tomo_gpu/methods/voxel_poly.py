"""``voxel-poly``: a polynomial a layer, fitted to the voxels that rays crossed (Yao, Xin and Zhao 2019)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from gnss_tomo_gpu.compute.arrays import to_host
from gnss_tomo_gpu.compute.geometry.node_mesh import grid_points
from gnss_tomo_gpu.compute.runtime.threads import parallel_map
from gnss_tomo_gpu.inversion.batch import Batch, Solutions
from gnss_tomo_gpu.inversion.polynomials import fit_layer, variation_index
from gnss_tomo_gpu.mesh.storage import Storage, Variable, voxel_storage
from gnss_tomo_gpu.mesh.voxel_basis import PolynomialBasis
from gnss_tomo_gpu.methods.voxel import Voxel

Reference = tuple[np.ndarray, np.ndarray]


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

    def solve(self, batch: Batch) -> Solutions:
        return self.in_stored_form(batch, super().solve(batch))

    def in_stored_form(self, batch: Batch, solutions: Solutions) -> Solutions:
        voxels, shape = solutions, (len(batch), *self.grid.shape)
        values, crossed = (to_host(fields.values).reshape(shape) for fields in (voxels.fields, voxels.crossed))
        fits = parallel_map(
            lambda i: self._fitted(values[i], crossed[i] > 0, self._references(batch, i)), range(len(batch))
        )
        coefficients, indices = map(np.array, zip(*fits, strict=True))
        selection = "cross-validation" if batch.reference is None else "reference model"
        return replace(
            voxels,
            fields=replace(voxels.fields, bases=[self.polynomials], values=batch.run.put(coefficients)),
            extras={"variation_index": indices, "polynomial_selection": [selection] * len(batch)},
        )

    @cached_property
    def _terms(self) -> np.ndarray:
        return self.polynomials.terms(self.centres)

    def _references(self, batch: Batch, epoch: int) -> Sequence[Reference | None]:
        """For each layer, the terms and the weather model's values within the region."""
        if batch.reference is None:
            return [None] * self.grid.shape[0]
        inner = ((self.centres >= self.domain.inner[0]) & (self.centres <= self.domain.inner[1])).all(axis=1)
        place = self.domain.projection.to_degrees(self.centres[inner])
        truth = batch.reference.refractivity(*place, self.basis.level_heights[:, None], batch.times[epoch])
        return [(self._terms[inner], values) for values in truth]

    def _fitted(
        self, voxels: np.ndarray, crossed: np.ndarray, references: Sequence[Reference | None]
    ) -> tuple[np.ndarray, list[float]]:
        """One epoch's coefficients, and each layer's variation index. They are fitted on the host."""
        extent = self.polynomials.terms(grid_points(*np.linspace(*self.domain.inner, 9).T))
        coefficients, indices = [], []
        for layer, seen, reference in zip(voxels, crossed, references, strict=True):
            used = seen if seen.any() else ~seen
            indices.append(variation_index(np.where(used, layer, np.nan), *self.grid.centres[:2]))
            coefficients.append(fit_layer(self._terms[used.ravel()], layer[used], indices[-1], extent, reference))
        return np.concatenate(coefficients), indices
