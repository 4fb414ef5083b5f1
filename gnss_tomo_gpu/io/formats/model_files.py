"""Open the NetCDF or GRIB files of a weather model, plain or packed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import xarray as xr

from gnss_tomo_gpu.errors import InputError, NotDataError
from gnss_tomo_gpu.io.compression import PACKING_MARKS, DamagedPackingError
from gnss_tomo_gpu.io.files import InputFile, read_archive
from gnss_tomo_gpu.io.formats.grib import GRIB_MARK, opened_grib
from gnss_tomo_gpu.io.strays import read_each

Content = TypeVar("Content")

NETCDF_MARKS = b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"
_MODEL_MARKS = (*NETCDF_MARKS, GRIB_MARK)


def opening_bytes(path: Path) -> bytes:
    """Enough of a file to tell NetCDF, GRIB and packing."""
    try:
        with path.open("rb") as file:
            return file.read(8)
    except OSError as error:
        raise InputError.in_file(path, f"cannot be read: {error.strerror}") from None


def holds_model(path: Path) -> bool:
    """Whether a file is NetCDF or GRIB, or packs one that is."""
    opening = opening_bytes(path)
    try:
        contents = read_archive(path).values() if opening.startswith(PACKING_MARKS) else [opening]
    except NotDataError:
        return False
    except DamagedPackingError as error:  # whichever reader takes it will say so
        contents = [error.opening]
    return any(content.startswith(_MODEL_MARKS) for content in contents)


def for_each_file(path: Path, use: Callable[[Path, list[xr.Dataset]], Content]) -> list[Content]:
    """Call ``use`` on the file, or on each one in a zip, while it is open. Any fault is reported as the file's."""
    opening = opening_bytes(path)
    packed = opening.startswith(PACKING_MARKS)
    contents = read_archive(path) if packed else {path: opening}

    def read(name: Path) -> Content:
        if not contents[name].startswith(_MODEL_MARKS):
            raise NotDataError.in_file(name, "cannot be read as a weather model: it is not NetCDF or GRIB")
        opened = opened_grib if contents[name].startswith(GRIB_MARK) else _opened_netcdf
        try:
            with opened(contents[name] if packed else name) as datasets:
                return use(name, datasets)
        except InputError as error:
            raise type(error).in_file(name, str(error)) from None
        except (OSError, ValueError, RuntimeError, TypeError, KeyError, IndexError) as error:
            raise InputError.in_file(name, f"cannot be read as a weather model: {error}") from None

    return read_each((InputFile(name, named=name == path) for name in contents), read)


@contextmanager
def _opened_netcdf(source: Path | bytes) -> Iterator[list[xr.Dataset]]:
    with xr.open_dataset(source, engine="netcdf4", decode_timedelta=False) as data:
        yield [data]
