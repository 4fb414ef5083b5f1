"""What a back end is handed to run ART, and what it hands back."""

from typing import Any, NamedTuple

from gnss_tomo_gpu.compute.sparse import Csr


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
    min_improvement: float | None

    @property
    def monitored(self) -> bool:
        """Whether the residual is needed after every sweep."""
        return self.tolerance is not None or self.min_improvement is not None

    def early_stop(self, norms: Any, before: Any, right_side_norms: Any) -> str | None:
        """Why to stop at these residual norms, if at all. ``before`` is None ahead of the first sweep."""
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

    x: Any  # (n, r)
    sweeps: int
    residual_norms: Any  # (r,) float64, on the host
    stop_reason: str
