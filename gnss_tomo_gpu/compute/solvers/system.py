"""What a back end is handed to run ART, and what it hands back."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.sparse import Csr


class Prepared(NamedTuple):
    """A checked matrix, and what a back end has made of it ahead of any right-hand side."""

    matrix: Csr
    scale: Array | None  # (n,) float64
    packed: object = None  # only the back end that made it knows what it is


class System(NamedTuple):
    """One checked system. Its arrays may be on the host or on a device; the dense ones share one dtype."""

    matrix: Csr
    right_sides: Array  # (m, r)
    start: Array  # (n, r), within the bounds
    order: Array  # int64 rows of one sweep
    scale: Array | None  # (n,)
    bounds: tuple[Array, ...] | None  # (n,) lower and (n,) upper, or None
    packed: object = None  # as in Prepared


class SystemStack(NamedTuple):
    """Several systems as one block-diagonal system with a scale, and where each starts in it, and one more."""

    whole: System
    first_rows: np.ndarray
    first_columns: np.ndarray
    first_places: np.ndarray  # in the order


class Schedule(NamedTuple):
    """How to sweep."""

    sweeps: int
    relaxation: float
    block_size: int
    tolerance: float | None
    min_improvement: float | None
    multiplicative: bool = False

    @property
    def monitored(self) -> bool:
        """Whether the residual is needed after every sweep."""
        return self.tolerance is not None or self.min_improvement is not None

    @property
    def bytes_an_entry(self) -> int:
        """Roughly what a GPU needs for each entry of a matrix. Blocks need a sort of them all."""
        return 40 if self.block_size == 1 else 130

    def follow(
        self, sweep: Callable[[], np.ndarray], norms: np.ndarray, right_side_norms: np.ndarray
    ) -> tuple[int, np.ndarray, str]:
        """Sweep until it is time to stop. ``sweep()`` makes one, and returns the residual norms after it.

        Returns the sweeps made, the last norms and the stop reason.
        """
        done, before = 0, None
        while not (reason := self.early_stop(norms, before, right_side_norms)) and done < self.sweeps:
            before, norms = norms, sweep()
            done += 1
        return done, norms, reason or "sweeps"

    def early_stop(self, norms: np.ndarray, before: np.ndarray | None, right_side_norms: np.ndarray) -> str | None:
        """The reason to stop at these residual norms, if there is one. ``before`` are those of the sweep before."""
        if self.tolerance is not None and (norms <= self.tolerance * right_side_norms).all():
            return "tolerance"
        if (
            self.min_improvement is not None
            and before is not None
            and (norms >= (1 - self.min_improvement) * before).all()
        ):
            return "stalled"
        return None


class Outcome(NamedTuple):
    """One solved system."""

    x: Array  # (n, r)
    sweeps: int
    residual_norms: np.ndarray  # (r,) float64, on the host
    stop_reason: str
