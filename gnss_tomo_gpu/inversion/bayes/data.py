"""The data of some epochs, in the form that optimal estimation takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Generic, Protocol, Self, TypeVar, cast

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.backend import Backend
from gnss_tomo_gpu.inversion.bayes.covariance import Covariance
from gnss_tomo_gpu.inversion.bayes.patches import Patches
from gnss_tomo_gpu.inversion.bayes.separable import Separable
from gnss_tomo_gpu.inversion.stacks import median


class Kind(IntEnum):
    """What a row measures. The first four are in millimetres of zenith delay."""

    ZENITH = 0
    NORTH_GRADIENT = 1
    EAST_GRADIENT = 2
    SKY_PATTERN = 3  # what true slants hold beyond those three
    SURFACE = 4  # ppm
    WET_HEIGHT = 5  # metres
    PADDING = 6  # a row of zeros with unit noise, which changes nothing


NOISES = "zenith", "gradient", "ray"
USUAL_NOISE_MM = np.array([2.0, 0.4, 2.5])
NOBODY = -1  # the owner of padding

# Errors that all rows of a kind share: the dry model and the antennas; the dry gradient; the weather model.
_SHARED_ERRORS = {Kind.ZENITH: 2.0, Kind.NORTH_GRADIENT: 0.3, Kind.EAST_GRADIENT: 0.3, Kind.WET_HEIGHT: 100.0}
# Zenith delays also share an error that grows with a station's height: the dry model's height reduction, and air that
# follows the hills. It would otherwise pass for moisture in the lowest kilometre.
HEIGHT_TREND_MM_PER_KM = 10.0


class Covariances(Protocol):
    """All that a direct solve needs of G, for each epoch."""

    @property
    def run(self) -> Backend:
        """Where its arrays are."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the grid: levels, rows and columns."""

    def signals(self, priors: Sequence[Covariance]) -> Array:
        """G B Gᵀ for each of the priors: (epochs, priors, rows, rows)."""

    def cross_covariance(self, prior: Covariance) -> Array:
        """G B, (epochs, rows, unknowns), in the prior's precision."""

    def increments(self, prior: Covariance, weights: Array) -> Array:
        """B Gᵀ times (epochs, rows, 1)."""

    def of_epochs(self, epochs: slice) -> Self:
        """For some of the epochs."""

    def of_rows(self, rows: np.ndarray) -> Self:
        """Some of the rows."""


class Operator(Covariances, Protocol):
    """G, for each epoch: the rows that give the data from the unknowns of a grid."""

    def apply(self, fields: Array) -> Array:
        """G times (epochs, unknowns, count)."""

    def spread(self, weights: Array) -> Array:
        """Gᵀ times (epochs, rows, count)."""

    def cropped(self) -> tuple[Self, slice, slice]:
        """On the smallest box of the grid that it touches, with that box's rows and columns."""

    def as_patches(self) -> Patches:
        """In the general form."""


Rows = TypeVar("Rows", bound=Covariances, covariant=True)


@dataclass(frozen=True, eq=False)
class DataOf(Generic[Rows]):
    """Arrays (epochs, rows, ...). The rows' errors are independent but for `shared_errors`."""

    operator: Rows
    values: Array
    noise_shares: Array  # (epochs, rows, NOISES): a row's variance is these times the noise variances,
    own_variances: Array  # plus this
    kinds: np.ndarray
    owners: np.ndarray  # the rows of one instrument have the same number
    positions: np.ndarray  # (epochs, rows, 3): east, north and height
    doubted: np.ndarray  # (rows,): those whose errors are too large to teach anything
    lasting_errors: np.ndarray | None = None  # (epochs, rows, stations): more of the `shared_errors`
    elevation_errors: Array | None = None  # (epochs, rows, shapes): the same, for true slants

    @property
    def run(self) -> Backend:
        return self.operator.run

    def of_epochs(self, epochs: slice) -> Self:
        return self._at(self.operator.of_epochs(epochs), epochs, self.doubted)

    def of_rows(self, rows: np.ndarray) -> Self:
        return self._at(self.operator.of_rows(rows), (slice(None), rows), self.doubted[rows])

    def trusted(self) -> Self:
        """The rows that are not doubted."""
        return self.of_rows(np.flatnonzero(~self.doubted)) if self.doubted.any() else self

    def shared_errors(self) -> Array:
        """U (epochs, rows, few), such that U Uᵀ is the covariance of the errors that rows share."""
        by_kind = [sigma * (self.kinds == kind) for kind, sigma in _SHARED_ERRORS.items()]
        is_zenith, heights_m = self.kinds == Kind.ZENITH, self.positions[..., 2]
        above_km = (heights_m - median(heights_m, is_zenith, empty=0.0)[:, None]) / 1000
        shared = np.stack([*by_kind, HEIGHT_TREND_MM_PER_KM * above_km * is_zenith], axis=2)
        if self.lasting_errors is not None:
            shared = np.dstack([shared, self.lasting_errors])
        if self.elevation_errors is None:
            return self.run.put(shared)
        return self.run.xp.concatenate([self.run.put(shared), self.elevation_errors], axis=2)

    def elevation_errors_among(self, first: int, rows: int) -> Array | None:
        """For a larger set of rows, in which these start at ``first``."""
        if self.elevation_errors is None:
            return None
        epochs, own, shapes = self.elevation_errors.shape
        errors = self.run.xp.zeros((epochs, rows, shapes))
        errors[:, first : first + own] = self.elevation_errors
        return errors

    def variances(self, noise_variances: Array) -> Array:
        """Of each row's independent error, for noise variances (epochs, NOISES)."""
        return (self.noise_shares @ noise_variances[:, :, None])[:, :, 0] + self.own_variances

    def _at(self, operator: Covariances, key: slice | tuple[slice, np.ndarray], doubted: np.ndarray) -> Self:
        names = [name for name in vars(self) if name not in ("operator", "doubted")]
        arrays = {name: array[key] for name in names if (array := getattr(self, name)) is not None}
        return replace(self, operator=cast(Rows, operator), doubted=doubted, **arrays)


Data = DataOf[Operator]


def joined(parts: Sequence[Data]) -> Data:
    """The rows of all the parts, with the doubted parts last. Only the first may have `elevation_errors`."""
    parts = sorted(parts, key=lambda part: bool(part.doubted.any()))
    xp = parts[0].run.xp
    return DataOf(
        _joined_operators([part.operator for part in parts]),
        values=xp.concatenate([part.values for part in parts], axis=1),
        noise_shares=xp.concatenate([part.noise_shares for part in parts], axis=1),
        own_variances=xp.concatenate([part.own_variances for part in parts], axis=1),
        kinds=np.concatenate([part.kinds for part in parts], axis=1),
        owners=np.concatenate([part.owners for part in parts], axis=1),
        positions=np.concatenate([part.positions for part in parts], axis=1),
        doubted=np.concatenate([part.doubted for part in parts]),
        elevation_errors=parts[0].elevation_errors_among(0, sum(len(part.doubted) for part in parts)),
    )


def _joined_operators(operators: list[Operator]) -> Operator:
    separable = [operator for operator in operators if isinstance(operator, Separable)]
    if len(separable) == len(operators):
        return Separable.joined(separable)
    return Patches.joined([operator.as_patches() for operator in operators])
