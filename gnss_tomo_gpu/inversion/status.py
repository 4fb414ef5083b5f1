"""What became of an epoch."""

from dataclasses import dataclass
from enum import IntEnum


class Status(IntEnum):
    """The values are stored in results, so they never change."""

    SOLVED = 0
    NO_DATA = 1
    TOO_FEW_RAYS = 2
    SINGULAR = 3
    NOT_CONVERGED = 4
    UNPHYSICAL = 5
    SUPERSATURATED = 6
    UNCONVERGED_DELAYS = 7

    @property
    def meaning(self) -> str:
        """In words."""
        return self.name.lower().replace("_", " ")


WITH_FIELD = Status.SOLVED, Status.SUPERSATURATED, Status.UNCONVERGED_DELAYS


@dataclass(frozen=True)
class Failure:
    """An epoch that has no field, and why."""

    status: Status
    reason: str


class UnsolvableError(ArithmeticError):
    """Equations that have no trustworthy solution. Its arguments are those of `Failure`."""
