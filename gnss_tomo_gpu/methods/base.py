"""What all methods share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from gnss_tomo_gpu.inversion.epoch import Epoch, Failure, Solution
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.mesh.storage import Storage, Variable
from gnss_tomo_gpu.settings import Settings


class Method(ABC):
    """Built once for a run, so that it can keep its mesh."""

    def __init__(self, domain: Domain, settings: Settings) -> None:
        self.domain, self.settings = domain, settings

    @property
    @abstractmethod
    def storage(self) -> Storage:
        """How the result holds this method's unknowns."""

    @property
    def variables(self) -> dict[str, Variable]:
        """Result variables that this method fills through ``Solution.extras``."""
        return {}

    @abstractmethod
    def solve(self, epochs: Sequence[Epoch]) -> Sequence[Solution | Failure]:
        """One outcome an epoch. It does not depend on which other epochs are in the batch."""
