"""``hull``: an even mesh inside the convex hull of the pierce points (Ding et al. 2018)."""

import numpy as np

from gnss_tomo_gpu.mesh.hull_mesh import hull_mesh, mean_edge
from gnss_tomo_gpu.methods.adaptive import AdaptiveMethod


class Hull(AdaptiveMethod):
    """The paper's edge length, but at most two spacings: a large network's hull has edges far longer than that."""

    def plane_nodes(self, hull: np.ndarray, height_m: float, coarsening: float) -> np.ndarray:
        spacing_m = self.domain.spacing_m
        length_m = np.clip(self.settings.edge_ratio * mean_edge(hull), 0.15 * spacing_m, 2 * spacing_m)
        return hull_mesh(hull, coarsening * length_m).nodes
