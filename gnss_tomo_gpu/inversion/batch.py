"""What a method is given for a batch of epochs, and what it gives back."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.runtime.backend import Backend
from gnss_tomo_gpu.inversion.first_guess import FirstGuess
from gnss_tomo_gpu.inversion.other_times import OtherTimes
from gnss_tomo_gpu.inversion.profiles import Observed
from gnss_tomo_gpu.inversion.rays import Rays
from gnss_tomo_gpu.inversion.status import Failure
from gnss_tomo_gpu.mesh.field import Fields
from gnss_tomo_gpu.physics.weather_model import WeatherModel

Extra = Fields | Array | Sequence[str]
"""The values of one result variable, with the epochs along the first axis."""


class VmfColumns(NamedTuple):
    """Where VMF1 grids tell the height of the vapour."""

    places: np.ndarray  # (columns, 3): east, north and ground height
    aw: np.ndarray  # (epochs, columns); NaN where unknown


@dataclass(frozen=True, eq=False)
class Batch:
    """The rays and prior knowledge of some epochs. An `Array` is on the back end, and an ``ndarray`` on the host."""

    times: np.ndarray
    window: np.timedelta64
    rays: Rays
    first_guess: FirstGuess
    scale_heights_m: np.ndarray
    zhd_sigmas: np.ndarray  # (epochs, stations, 3), as in `physics.zhd_sigmas`
    surface_ppm: np.ndarray  # (epochs, stations); NaN where not measured
    profiles: Observed
    vmf: VmfColumns
    reference: WeatherModel | None
    other_times: OtherTimes | None = None  # with an assimilation window

    def __len__(self) -> int:
        return len(self.times)

    @property
    def owner_of_profiles(self) -> int:
        """Instruments are numbered: the stations, their met sensors, the VMF1 columns, and then all profiles as one."""
        return 2 * len(self.rays.names) + len(self.vmf.places)

    @property
    def run(self) -> Backend:
        return self.rays.run


@dataclass(frozen=True, eq=False)
class Solutions:
    """A solved batch. The values of an epoch that failed mean nothing."""

    fields: Fields  # wet refractivity, ppm
    crossed: Fields  # 1 at the unknowns that a ray touches, and 0 elsewhere
    residuals_m: Array  # observed less modelled, for each ray
    first_guess_residuals_m: Array
    # If the result's grid has more than the `fields`: its values, and those before they were held below saturation.
    on_result_grid: tuple[Array, Array] | None = None
    used: Array | None = None  # 1 for each ray, or 0 if it was rejected
    suspects: np.ndarray | None = None  # (epochs, stations): those that the method itself doubts
    station_offsets_m: np.ndarray | None = None  # (epochs, stations)
    failures: dict[int, Failure] = dataclasses.field(default_factory=dict)  # by the epoch's number in the batch
    extras: dict[str, Extra] = dataclasses.field(default_factory=dict)  # for the method's own result variables
