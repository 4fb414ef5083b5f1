"""The observations of some epochs, all as one kind of row."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.kriging import covariance, systems
from gnss_tomo_gpu.compute.kriging.dense import padded
from gnss_tomo_gpu.compute.runtime.backend import Backend

NOISES = "zenith", "gradient", "ray"
USUAL_NOISE_MM = 2.0, 0.4, 2.5
LIFETIME_S, LIFETIME_LENGTH_M = 6 * 3600.0, 100e3  # how long a feature of that size lasts


class Kind(IntEnum):
    """What a row measures. Unless it says otherwise, it is in millimetres of zenith delay."""

    ZENITH = 0
    NORTH_GRADIENT = 1
    EAST_GRADIENT = 2
    SURFACE = 3  # ppm
    WET_HEIGHT = 4  # metres
    PROFILE = 5  # ppm
    SWD_PATTERN = 6  # what full SWDs hold beyond the ZWD and gradients


_FIRST_UNSCREENED = Kind.PROFILE


class Observations(NamedTuple):
    """Arrays (rows, ...) on the host, in any order."""

    epochs: np.ndarray
    kinds: np.ndarray
    owners: np.ndarray  # the rows of one instrument have the same number
    positions: np.ndarray  # east, north and height
    seconds: np.ndarray  # after the epoch
    innovations: np.ndarray  # observed less background
    noise_shares: np.ndarray  # a row's variance is these times those of the `NOISES`,
    variances: np.ndarray  # plus this
    lasting_mm: np.ndarray  # an error that it shares with its owner's other rows
    profiles: np.ndarray  # weights on the planes; zero for a row that is traced through the mesh
    shared_errors: np.ndarray  # U (rows, few), where U Uᵀ is the covariance of the errors that all rows share

    @classmethod
    def joined(cls, parts: Sequence["Observations"]) -> "Observations":
        """The rows of all the parts."""
        width = max(part.shared_errors.shape[1] for part in parts)
        widened = [
            part if part.shared_errors.size else part._replace(shared_errors=np.zeros((len(part.kinds), width)))
            for part in parts
        ]
        return cls(*map(np.concatenate, zip(*widened, strict=True)))

    @property
    def takes_slope(self) -> np.ndarray:
        """A mask of the gradients that were not traced."""
        is_gradient = (self.kinds == Kind.NORTH_GRADIENT) | (self.kinds == Kind.EAST_GRADIENT)
        return is_gradient & (self.profiles[:, -1] != 0)

    @property
    def places(self) -> np.ndarray:
        """(rows, 3): east, north, and the time as a distance that decorrelates as much."""
        return np.column_stack([self.positions[:, :2], self.seconds * LIFETIME_LENGTH_M / LIFETIME_S])

    def chosen(self, rows: np.ndarray) -> "Observations":
        """By a mask, or by their numbers."""
        return Observations(*(column[rows] for column in self))

    def of_epochs(self, epochs: np.ndarray) -> "Observations":
        """The rows of some rising epochs, which are then numbered from 0."""
        rows = self.chosen(np.isin(self.epochs, epochs))
        return rows._replace(epochs=epochs.searchsorted(rows.epochs))

    def carried_back(self, winds_m_s: np.ndarray) -> "Observations":
        """Where the air that they saw is at the epoch, for winds (epochs, 2)."""
        positions = self.positions.copy()
        positions[:, :2] -= self.seconds[:, None] * winds_m_s[self.epochs]
        return self._replace(positions=positions)

    def table(self) -> np.ndarray:
        """As the kernels take it."""
        shared, takes_slope = self.shared_errors, self.takes_slope
        table = np.zeros((len(shared), systems.SHARED + shared.shape[1]))
        table[:, [covariance.EAST, covariance.NORTH]] = self.positions[:, :2]
        table[:, covariance.SECONDS] = self.seconds
        table[:, covariance.EAST_SLOPE] = takes_slope & (self.kinds == Kind.EAST_GRADIENT)
        table[:, covariance.NORTH_SLOPE] = takes_slope & (self.kinds == Kind.NORTH_GRADIENT)
        table[:, systems.INNOVATION] = self.innovations
        table[:, systems.VARIANCE] = self.variances
        table[:, systems.OWNER] = self.owners
        table[:, systems.LASTING] = self.lasting_mm
        table[:, systems.CROWD] = np.where(self.kinds >= _FIRST_UNSCREENED, -1, self.kinds)
        table[:, systems.BLAMES] = ~takes_slope  # a product's gradients are often wild where its ZWD is sound
        table[:, systems.NOISE_SHARES : systems.SHARED] = self.noise_shares
        table[:, systems.SHARED :] = shared
        return table

    def for_kernels(self, run: Backend, table: np.ndarray) -> systems.Rows:
        """Above the planes comes one more level, whose slope is the hydrostatic gradient."""
        planes = self.profiles.shape[1]
        profiles = np.zeros((len(table), padded(planes + 1, run.lanes)))
        profiles[:, :planes] = self.profiles
        profiles[:, planes] = table[:, covariance.EAST_SLOPE] + table[:, covariance.NORTH_SLOPE]
        return systems.Rows(run.put(table), run.put(profiles))
