"""What all methods share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from gnss_tomo_gpu.compute.runtime.work import art_occupies_a_gpu
from gnss_tomo_gpu.compute.sparse import Sparse
from gnss_tomo_gpu.inversion.algebraic import ART_BYTES_A_RAY, Assembly, solve_by_art
from gnss_tomo_gpu.inversion.batch import Batch, Solutions
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.mesh.storage import Storage, Variable
from gnss_tomo_gpu.settings import Settings


class Method(ABC):
    """Built once for a run, so that it can keep its mesh. Several threads may use it at once."""

    bytes_a_ray = ART_BYTES_A_RAY
    """Roughly what a batch takes, which sets its size."""

    def __init__(self, domain: Domain, settings: Settings) -> None:
        self.domain, self.settings = domain, settings

    @property
    @abstractmethod
    def storage(self) -> Storage:
        """How the result holds this method's unknowns."""

    @property
    def variables(self) -> dict[str, Variable]:
        """Result variables that this method fills through ``Solutions.extras``."""
        return {}

    def suits_a_gpu(self, ray_counts: Sequence[int]) -> bool:
        """Whether a batch of epochs with so many rays could keep one busy."""
        return True

    @abstractmethod
    def solve(self, batch: Batch) -> Solutions:
        """An epoch's solution does not depend on which others are in the batch."""


class AlgebraicMethod(Method):
    """One that writes an equation for each ray. Unless it says otherwise, ART solves them."""

    @abstractmethod
    def assemble(self, batch: Batch) -> Assembly:
        """Its equations."""

    def suits_a_gpu(self, ray_counts: Sequence[int]) -> bool:
        return art_occupies_a_gpu([self.bytes_a_ray * count for count in ray_counts], self.settings.block_size)

    def solve(self, batch: Batch) -> Solutions:
        return solve_by_art(batch, self.assemble(batch), self.settings)

    def constraint_rows(self, batch: Batch, assembly: Assembly) -> tuple[Sparse, np.ndarray]:
        """Of the first epoch, on the host and unweighted: their matrix, and their right-hand side in ppm."""
        if assembly.constraints is None:
            return scipy.sparse.csr_matrix((0, assembly.first_guesses.shape[1])), np.zeros(0)
        matrix = assembly.constraints.for_scale_height(batch.scale_heights_m[0])
        return matrix, np.zeros(matrix.shape[0])

    def in_stored_form(self, batch: Batch, solutions: Solutions) -> Solutions:
        """From the unknowns of the equations to those of the `storage`."""
        return solutions
