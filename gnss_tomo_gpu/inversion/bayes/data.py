"""All that a batch observed: as rows for optimal estimation, and as the delays that a field gives for its rays."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.geometry.node_mesh import grid_points
from gnss_tomo_gpu.inversion.batch import Batch, Extra
from gnss_tomo_gpu.inversion.bayes import columns
from gnss_tomo_gpu.inversion.bayes.assimilation_window import AssimilationWindow
from gnss_tomo_gpu.inversion.bayes.background_errors import BackgroundErrors
from gnss_tomo_gpu.inversion.bayes.detail import FineBackground
from gnss_tomo_gpu.inversion.bayes.full_slants import FullSlants
from gnss_tomo_gpu.inversion.bayes.observations import Kind, Observations
from gnss_tomo_gpu.inversion.bayes.operators import PathOperator, PointOperator
from gnss_tomo_gpu.inversion.bayes.patterns import RoughPrior
from gnss_tomo_gpu.inversion.bayes.profile_rows import agree_with_the_delays, profile_extras, profile_rows
from gnss_tomo_gpu.inversion.bayes.shared_errors import with_shared_errors
from gnss_tomo_gpu.inversion.bayes.station_fit import StationFit
from gnss_tomo_gpu.mesh.bilinear_basis import BilinearBasis
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.settings import Settings

_OF_STATIONS = slice(Kind.EAST_GRADIENT + 1)  # among the sources


class Group(NamedTuple):
    """Epochs that are solved together."""

    epochs: np.ndarray
    operator: PointOperator
    slants: FullSlants | None


class Data:
    """For a ``background`` (epochs, unknowns) on the mesh of the ``basis``, which has those ``errors``."""

    def __init__(
        self,
        batch: Batch,
        basis: BilinearBasis,
        domain: Domain,
        settings: Settings,
        background: Array,
        errors: BackgroundErrors,
    ) -> None:
        self._batch, self._basis, self._background, self._errors = batch, basis, background, errors
        planes, known = basis.mesh.heights, batch.first_guess.background
        self.fit = StationFit(batch.rays, settings.gradient_mapping, settings.robust)
        self.window = AssimilationWindow(batch, batch.other_times, planes, errors) if batch.other_times else None
        gradient_floor_mm = 0.0 if settings.gradient_noise_mm else columns.LEAST_GRADIENT_ERROR_MM
        self._sources = columns.station_sources(batch, self.fit, basis, gradient_floor_mm)
        self._has_height = np.isfinite(batch.vmf.aw) & settings.vmf_height & ~known.of_model[:, None]
        if self._has_height.any():
            self._sources.append(columns.wet_height_source(batch, basis, self._has_height))

        self._of_background = self._modelled(background, self._sources)
        self._details = [np.zeros(values.shape) for values in self._of_background]
        self._fine = None if known.model is None else FineBackground(batch, known.model, domain)
        for number, in_full in enumerate(self._fine.modelled(self.fit) if self._fine else []):
            self._details[number] = (in_full - self._of_background[number]) * known.of_model[:, None]

        self._winds_m_s = self.window.winds_m_s if self.window else np.zeros((len(batch), 2))
        self._profiles, self._uses_layer = None, np.ones(len(batch.profiles.epochs), bool)
        if len(batch.profiles.epochs):
            rows = profile_rows(batch, basis, background, self._fine)
            if settings.robust:
                self._uses_layer = agree_with_the_delays(batch, rows, errors)
            self._profiles = rows.chosen(self._uses_layer).carried_back(self._winds_m_s)

    def groups(self) -> Iterator[Group]:
        """The epochs without full SWDs, then those with: on the CPU one by one, to fit its cache."""
        has_slants = self.fit.full_slants.any(axis=1)
        plain, traced = np.flatnonzero(~has_slants), np.flatnonzero(has_slants)
        for epochs in [plain, *(traced[:, None] if self._batch.run.name == "cpu" else [traced])]:
            if len(epochs):
                yield self._group(epochs)

    def zenith_and_gradients_mm(self, fields: Array) -> np.ndarray:
        """(sets, epochs, stations, 3) in fields (sets, epochs, unknowns), with a weather model's detail."""
        details = np.stack(self._details[_OF_STATIONS], axis=2)
        found = [np.stack(self._modelled(each, self._sources[_OF_STATIONS]), axis=2) for each in to_host(fields)]
        return np.stack(found) + details

    def extras(self) -> dict[str, Extra]:
        """For the result."""
        return {
            "true_slant_stations": self.fit.full_slants.sum(axis=1),
            "surface_count": np.isfinite(self._batch.surface_ppm).sum(axis=1),
            "vmf_column_count": self._has_height.sum(axis=1),
            **profile_extras(self._batch, self._uses_layer),
        } | (self.window.extras() if self.window else {})

    def _group(self, epochs: np.ndarray) -> Group:
        batch, mesh, errors = self._batch, self._basis.mesh, self._errors.of_epochs(epochs)
        nodes = grid_points(*mesh.axes)
        sources = zip(self._sources, self._of_background, self._details, strict=True)
        parts = [source.observations(epochs, coarse + detail) for source, coarse, detail in sources]
        parts += [self._profiles.of_epochs(epochs)] if self._profiles else []
        if not self.fit.full_slants[epochs].any():
            return Group(epochs, PointOperator(batch.run, self._joined(parts, epochs), errors, nodes), None)

        slants = FullSlants(batch, self.fit, mesh, epochs, self._winds_m_s)
        if self._fine:
            slants.allow_for(self._fine, self._background[epochs])
        of_slants, traced = slants.observations(self._background[epochs], RoughPrior.of(errors))
        rows = self._joined([of_slants, *parts], epochs)
        return Group(epochs, PathOperator(batch.run, rows, errors, nodes, traced), slants)

    def _joined(self, parts: list[Observations], epochs: np.ndarray) -> Observations:
        rows = Observations.joined(parts)
        return with_shared_errors(self.window.extended(rows, epochs) if self.window else rows, self._batch, epochs)

    def _modelled(self, fields: Array, sources: list[columns.Source]) -> list[np.ndarray]:
        by_node = columns.by_node(fields, self._basis.mesh)
        return [source.modelled(by_node) for source in sources]
