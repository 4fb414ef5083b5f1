"""What all methods share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from gnss_tomo_gpu.compute.work import Work
from gnss_tomo_gpu.inversion.algebraic import ART_BYTES_A_RAY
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

    @abstractmethod
    def work(self, ray_counts: Sequence[int]) -> Work:
        """What a GPU could save, on epochs of so many rays."""

    @abstractmethod
    def solve(self, batch: Batch) -> Solutions:
        """An epoch's solution does not depend on which others are in the batch."""
