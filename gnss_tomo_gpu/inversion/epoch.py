"""What a method is given for an epoch, and what it gives back."""

import dataclasses
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from gnss_tomo_gpu.inversion.first_guess import FirstGuess
from gnss_tomo_gpu.inversion.rays import Rays
from gnss_tomo_gpu.mesh.field import Field
from gnss_tomo_gpu.physics.weather_model import WeatherModel


class Status(IntEnum):
    """The values are stored in results, so they never change."""

    SOLVED = 0
    NO_DATA = 1
    TOO_FEW_RAYS = 2
    SINGULAR = 3
    NOT_CONVERGED = 4
    UNPHYSICAL = 5
    SUPERSATURATED = 6


WITH_FIELD = Status.SOLVED, Status.SUPERSATURATED


@dataclass(frozen=True, eq=False)
class Epoch:
    """The rays and prior knowledge of one time."""

    time: np.datetime64
    rays: Rays
    first_guess: FirstGuess
    scale_height_m: float
    window: np.timedelta64
    reference: WeatherModel | None
    surface_names: list[str]
    surface: np.ndarray  # (n, 4): east, north, height and wet refractivity
    vmf_columns: np.ndarray  # (n, 4): east, north, ground height and a_w


@dataclass(frozen=True, eq=False)
class Solution:
    """A solved epoch."""

    field: Field  # wet refractivity, ppm
    crossed: Field  # 1 at the unknowns that a ray touches, and 0 elsewhere
    residuals_m: np.ndarray  # observed less modelled, for each ray used
    first_guess_residuals_m: np.ndarray
    backend: str
    extras: dict[str, Any] = dataclasses.field(default_factory=dict)  # for the method's own result variables
    used: np.ndarray | None = None  # a mask of the epoch's rays, if any were rejected
    suspects: tuple[str, ...] = ()  # the stations that the method itself doubts


@dataclass(frozen=True)
class Failure:
    """An epoch that has no field, and why."""

    status: Status
    reason: str


class UnsolvableError(ArithmeticError):
    """Equations that have no trustworthy solution. Its arguments are those of `Failure`."""
