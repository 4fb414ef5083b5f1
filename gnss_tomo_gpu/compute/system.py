"""What a back end is handed to run ART, and what it hands back."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gnss_tomo_gpu.compute.sparse import Csr


class System(NamedTuple):
    """One checked system. Its arrays may be on the host or on a device; the dense ones share one dtype."""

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

    def follow(self, advance: Callable[[int], Any], norms: Any, right_side_norms: Any) -> tuple[int, Any, str]:
        """Sweep until it is time to stop. ``advance(sweeps)`` returns the residual norms after that many more.

        Returns the sweeps made, the last norms and the stop reason.
        """
        done, before = 0, None
        while not (reason := self._early_stop(norms, before, right_side_norms)) and done < self.sweeps:
            count = 1 if self.monitored else self.sweeps
            before, norms, done = norms, advance(count), done + count
        return done, norms, reason or "sweeps"

    def _early_stop(self, norms: Any, before: Any, right_side_norms: Any) -> str | None:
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
