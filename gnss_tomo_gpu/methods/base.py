"""What all methods share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from gnss_tomo_gpu.compute.dispatch import dispatch
from gnss_tomo_gpu.compute.work import Work
from gnss_tomo_gpu.inversion.epoch import Epoch, Failure, Solution
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.mesh.storage import Storage, Variable
from gnss_tomo_gpu.settings import Settings

Traced = TypeVar("Traced")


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
    epochs: Sequence[Epoch],
    trace: Callable[[list[np.ndarray], list[np.ndarray], str], list[Traced]],
    kernels: tuple[str, ...],
    backend: str,
) -> tuple[list[Traced], str]:
    """Run ``trace(origins, directions, back end)``, which uses these ``kernels``, on all the rays. Also says where."""
    origins, directions = [epoch.rays.origins for epoch in epochs], [epoch.rays.directions for epoch in epochs]
    work = Work(1e-6 * sum(map(len, origins)), kernels)
    return dispatch(backend, (), work, lambda run: (trace(origins, directions, run.name), run.name))
