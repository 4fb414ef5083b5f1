"""A result that may be too large for the memory, read a file at a time."""

import math
from collections.abc import Iterator
from operator import methodcaller

import numpy as np
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.files import Paths
from gnss_tomo_gpu.io.results.interchange import MAP_AXES
from gnss_tomo_gpu.io.results.netcdf import join_files, load_result, result_files
from gnss_tomo_gpu.io.strays import read_each

_POINTS_A_PART = 3_000_000


class StoredRun:
    """Its ``outline`` has the coordinates, and the values of each epoch and station, but no fields."""

    def __init__(self, paths: Paths) -> None:
        outlines = dict(read_each(result_files(paths), lambda path: (path, load_result(path, outline_of))))
        self.outline = join_files(outlines, paths)
        if "status" not in self.outline:
            causes = "only a part of a result; or a simulation's truth, which serves only as a model to compare with"
            raise InputError(f"{paths} has no variable 'status', so it holds {causes}")
        self._times_of = {path: outline["time"].to_numpy() for path, outline in outlines.items()}

    def parts(self, times: np.ndarray | None = None) -> Iterator[xr.Dataset]:
        """Some epochs, or all, with their fields."""
        for path, own in self._times_of.items():
            for positions in _parts_of(self.outline, own, times):
                yield load_result(path, methodcaller("isel", time=positions))


class HeldRun:
    """The same, of a result that is in memory."""

    def __init__(self, result: xr.Dataset) -> None:
        self._result = result
        self.outline = outline_of(result)

    def parts(self, times: np.ndarray | None = None) -> Iterator[xr.Dataset]:
        for positions in _parts_of(self.outline, self.outline["time"].to_numpy(), times):
            yield self._result.isel(time=positions)


Run = StoredRun | HeldRun


def outline_of(result: xr.Dataset) -> xr.Dataset:
    """Without its fields; or ``below_ground``, of which every file has a copy as large as the grid."""
    fields = [name for name, array in result.data_vars.items() if set(array.dims) - {"time", "station"}]
    return result.drop_vars([*fields, "below_ground"], errors="ignore")


def _parts_of(outline: xr.Dataset, own: np.ndarray, wanted: np.ndarray | None) -> list[np.ndarray]:
    """The positions of the wanted times among a file's own."""
    positions = np.arange(len(own)) if wanted is None else np.flatnonzero(np.isin(own, wanted))
    count = max(_POINTS_A_PART // (math.prod(outline.sizes[axis] for axis in ("height", *MAP_AXES))), 1)
    return [positions[first : first + count] for first in range(0, len(positions), count)]
