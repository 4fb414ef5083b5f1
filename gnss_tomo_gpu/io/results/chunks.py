"""Write the large variables of a NetCDF-4 file, compressed on all cores.

The NetCDF library would deflate them on one core, at a tenth of the speed. The file is the same to any reader.
"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from isal import isal_zlib

from gnss_tomo_gpu.compute.runtime.threads import parallel_map
from gnss_tomo_gpu.io.results.rounding import rounded

_BYTES_AT_A_TIME = 2**25


def declare(path: Path, result: xr.Dataset, epochs_a_chunk: Mapping[str, int]) -> None:
    """Begin a file with some of a result's variables, whose first dimension is time. They have no values yet."""
    import netCDF4

    with netCDF4.Dataset(path, "w") as file:
        for dim, size in result.sizes.items():
            file.createDimension(str(dim), None if dim == "time" else size)
        for name, epochs in epochs_a_chunk.items():
            values = result[name]
            variable = file.createVariable(
                name,
                values.dtype,
                tuple(map(str, values.dims)),
                compression="zlib",
                complevel=1,
                shuffle=True,
                chunksizes=(epochs, *values.shape[1:]),
                fill_value=np.nan if values.dtype.kind == "f" else None,
            )
            listed = values.encoding.get("coordinates")
            variable.setncatts(values.attrs | ({"coordinates": listed} if listed else {}))
        # One value gives time its length. A chunk that is replaced leaves its room behind, so it must stay small.
        variable[(len(values) - 1, *[0] * (values.ndim - 1))] = 0


def fill(path: Path, result: xr.Dataset, epochs_a_chunk: Mapping[str, int], steps: Mapping[str, float]) -> None:
    """Store the values of the variables that were declared. Those with ``steps`` are rounded on the way."""
    import h5py

    with h5py.File(path, "r+") as file:
        for name, epochs in epochs_a_chunk.items():
            values, stored = result[name].to_numpy(), file[name].id
            file[name].resize(len(values), axis=0)
            firsts = range(0, len(values), epochs)
            count = max(_BYTES_AT_A_TIME // values[:epochs].nbytes, 1)
            for group in (firsts[start : start + count] for start in range(0, len(firsts), count)):
                packed = parallel_map(partial(_packed, values, epochs, steps.get(name)), group)
                for first, chunk in zip(group, packed, strict=True):
                    stored.write_direct_chunk((first, *[0] * (values.ndim - 1)), chunk)


def _packed(values: np.ndarray, epochs: int, step: float | None, first: int) -> bytes:
    """One whole chunk, through HDF5's shuffle and deflate filters."""
    part = np.ascontiguousarray(values[first : first + epochs])
    part = rounded(part, step) if step else part
    shuffled = np.zeros((values.itemsize, epochs * values[0].size), np.uint8)
    shuffled[:, : part.size] = part.reshape(-1, 1).view(np.uint8).T
    return isal_zlib.compress(shuffled.data, 1)
