"""What a back end is handed to run ART, and what it hands back."""

from typing import Any, NamedTuple

from .sparse import Csr


class System(NamedTuple):
    """One checked system. The float arrays share one dtype."""

    matrix: Csr
    right_sides: Any  # (m, r)
    start: Any  # (n, r), within the bounds
    order: Any  # int64 rows of one sweep
    scale: Any  # (n,), or None
    bounds: Any  # (n,) lower and (n,) upper, or None


class Schedule(NamedTuple):
    """How to sweep."""

    sweeps: int
    relaxation: float
    block_size: int
    tolerance: float | None


class Outcome(NamedTuple):
    """One solved system."""

    x: Any  # (n, r)
    sweeps: int
    residual_norms: Any  # (r,) float64, on the host
    converged: bool
