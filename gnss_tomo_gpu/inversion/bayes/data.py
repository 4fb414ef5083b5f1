"""The data of one epoch, in the form that optimal estimation takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import scipy.sparse


class Kind(IntEnum):
    """What a row measures. The first four are in millimetres of zenith delay."""

    ZENITH = 0
    NORTH_GRADIENT = 1
    EAST_GRADIENT = 2
    SKY_PATTERN = 3  # what true slants hold beyond those three
    SURFACE = 4  # ppm
    WET_HEIGHT = 5  # metres


NOISES = "zenith", "gradient", "ray"
USUAL_NOISE_MM = np.array([2.0, 0.4, 2.5])

# Errors that all rows of a kind share: the dry model and the antennas; the dry gradient; the weather model.
_SHARED_ERRORS = {Kind.ZENITH: 2.0, Kind.NORTH_GRADIENT: 0.3, Kind.EAST_GRADIENT: 0.3, Kind.WET_HEIGHT: 100.0}
# Zenith delays also share an error that grows with a station's height: the dry model's height reduction, and air that
# follows the hills. It would otherwise pass for moisture in the lowest kilometre.
HEIGHT_TREND_MM_PER_KM = 10.0


@dataclass(frozen=True, eq=False)
class Data:
    """p rows, whose errors are independent but for `shared_errors`."""

    matrix: Any  # (p, unknowns) CSR
    values: np.ndarray
    kinds: np.ndarray
    owners: np.ndarray  # the rows of one instrument have the same number
    positions: np.ndarray  # (p, 3): east, north and height
    noise_shares: np.ndarray  # (p, NOISES): a row's variance is these times the noise variances,
    own_variances: np.ndarray  # plus this

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: np.ndarray) -> "Data":
        return Data(*(values[rows] for values in vars(self).values()))

    @classmethod
    def of_kind(
        cls,
        kind: Kind,
        matrix: Any,
        values: np.ndarray,
        owners: Any,
        positions: np.ndarray,
        noise_shares: Any = 0.0,
        sigmas: Any = 0.0,
    ) -> "Data":
        """Rows of one kind. The arguments after ``values`` broadcast."""
        ones = np.ones(len(values), int)
        shares = np.zeros((len(values), len(NOISES))) + noise_shares
        return cls(matrix, values, kind * ones, owners * ones, positions * ones[:, None], shares, sigmas**2 * ones)

    @classmethod
    def joined(cls, parts: Sequence["Data"]) -> "Data":
        """The rows of all the parts."""
        if len(parts) == 1:
            return parts[0]
        matrices, *others = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(scipy.sparse.vstack(matrices, "csr"), *map(np.concatenate, others))

    def shared_errors(self) -> np.ndarray:
        """U (p, few), such that U Uᵀ is the covariance of the errors that rows share."""
        by_kind = [sigma * (self.kinds == kind) for kind, sigma in _SHARED_ERRORS.items()]
        above_km = (self.positions[:, 2] - np.median(self.positions[:, 2])) / 1000
        return np.column_stack([*by_kind, HEIGHT_TREND_MM_PER_KM * above_km * (self.kinds == Kind.ZENITH)])

    def doubted_gradients(self) -> np.ndarray:
        """A mask of the gradients of rebuilt slants."""
        return (self.kinds <= Kind.EAST_GRADIENT) & (self.own_variances > 0)

    def variances(self, noise_variances: np.ndarray) -> np.ndarray:
        """Of each row's independent error."""
        return self.noise_shares @ noise_variances + self.own_variances
