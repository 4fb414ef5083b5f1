"""Values of the VMF grids at stations."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.physics.columns import require_columns
from gnss_tomo_gpu.physics.mapping import Coefficients, vmf1_wet_coefficients, vmf3_wet_coefficients
from gnss_tomo_gpu.physics.time import Times, as_times
from gnss_tomo_gpu.physics.zenith import interpolate_series

MAX_GAP_S = 12 * 3600.0  # grids come every six hours, so one may be missing


def function_of(vmf: pd.DataFrame) -> str:
    """ "vmf1" or "vmf3": the one that a table's coefficients belong to."""
    return "vmf3" if "version" in vmf and (vmf["version"] == 3).any() else "vmf1"


def wet_coefficients(vmf: pd.DataFrame, times: np.ndarray, latitude: np.ndarray, longitude: np.ndarray) -> Coefficients:
    """Those of the table's own function, which broadcast to (t, s)."""
    aw = interpolate_vmf(vmf, "aw", times, latitude, longitude)
    if function_of(vmf) == "vmf3":
        return vmf3_wet_coefficients(aw, latitude, longitude, times[:, None])
    return vmf1_wet_coefficients(aw)


def interpolate_vmf(
    vmf: pd.DataFrame, column: str, times: Times, latitude: np.ndarray, longitude: np.ndarray
) -> np.ndarray:
    """One column of a `read_vmf` table at `times` (t,) and positions (s,) in degrees, as (t, s).

    Bilinear in space and linear in time; NaN outside the grid or its period.
    """
    require_columns(vmf, ["time", "latitude", "longitude", column], "VMF")
    needed = _rows_around(vmf["latitude"].to_numpy(dtype=float), latitude)
    time_index, grid_times = pd.factorize(as_times(vmf["time"])[needed], sort=True)
    row, latitudes = pd.factorize(vmf["latitude"].to_numpy(dtype=float)[needed], sort=True)
    meridian, longitudes = pd.factorize(vmf["longitude"].to_numpy(dtype=float)[needed] % 360, sort=True)
    if min(latitudes.size, longitudes.size) < 2:
        raise InputError("the VMF table needs at least two latitudes and two longitudes")
    grid = np.full((grid_times.size, latitudes.size, longitudes.size), np.nan)
    grid[time_index, row, meridian] = vmf[column].to_numpy(dtype=float)[needed]

    # Repeating the first meridian one turn later closes the circle.
    west, eastward = _cell(
        np.append(longitudes, longitudes[0] + 360), (longitude - longitudes[0]) % 360 + longitudes[0]
    )
    east = (west + 1) % longitudes.size
    south, northward = _cell(latitudes, latitude)
    lower = grid[:, south, west] * (1 - eastward) + grid[:, south, east] * eastward
    upper = grid[:, south + 1, west] * (1 - eastward) + grid[:, south + 1, east] * eastward

    wanted = as_times(times)
    values = np.empty((wanted.size, latitude.size))
    for index, series in enumerate((lower * (1 - northward) + upper * northward).T):
        values[:, index] = interpolate_series(grid_times, series, wanted, MAX_GAP_S)
    return values


def _rows_around(grid_latitudes: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """The rows of a table that lie in the band of some latitudes, with two more parallels on either side."""
    parallels = np.unique(grid_latitudes[np.diff(grid_latitudes, prepend=np.nan) != 0])  # they come in runs
    if not parallels.size or not latitude.size:
        return np.arange(len(grid_latitudes))
    first, last = np.searchsorted(parallels, [latitude.min(), latitude.max()])
    south, north = parallels.take([first - 2, last + 2], mode="clip")
    return np.flatnonzero((grid_latitudes >= south) & (grid_latitudes <= north))


def _cell(edges: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each position and the fraction across it, which is NaN outside the grid."""
    widths = np.diff(edges)
    cell = np.clip(np.searchsorted(edges, positions, side="right") - 1, 0, widths.size - 1)
    fraction = (positions - edges[cell]) / widths[cell]
    in_grid = (widths[cell] < 1.5 * widths.min()) | (
        fraction == 0
    )  # a regional grid leaves one wide cell round the back
    return cell, np.where(in_grid & (fraction >= 0) & (fraction <= 1), fraction, np.nan)
