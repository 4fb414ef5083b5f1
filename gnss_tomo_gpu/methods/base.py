"""What all methods share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from gnss_tomo_gpu.compute.dispatch import dispatch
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


def trace_epochs(
    epochs: Sequence[Epoch], kernel: Callable[[list[Any], list[Any], str], list[Any]], backend: str
) -> tuple[list[Any], str]:
    """Run ``kernel(origins, directions, back end)`` on the rays of all the epochs. Also returns where it ran."""
    origins, directions = [epoch.rays.origins for epoch in epochs], [epoch.rays.directions for epoch in epochs]
    return dispatch(
        backend, (), 1e-6 * sum(map(len, origins)), lambda run: (kernel(origins, directions, run.name), run.name)
    )
