"""Open a GRIB file's fields on pressure levels, through cfgrib."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path

import xarray as xr

from gnss_tomo_gpu.errors import InputError

GRIB_MARK = b"GRIB"
_CHOICES = ("z", "gh"), ("t",), ("q", "r")  # of each, the first that the file has
_LEVELS = "isobaricInhPa"


@contextmanager
def opened_grib(source: Path | bytes) -> Iterator[xr.Dataset]:
    """Lazily, on the levels that its fields share. Nothing is written beside the file."""
    faults = _library_faults()
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if isinstance(source, bytes):
            (scratch / "unpacked").write_bytes(source)
            source = scratch / "unpacked"
        try:
            found = (_first_of(names, source, scratch) for names in _CHOICES)
            fields = [stack.enter_context(field) for field in found if field is not None]
            if not fields:
                raise InputError("it has no geopotential, temperature or humidity on pressure levels: download those")
            yield xr.merge(fields, join="inner", compat="override").assign_attrs(format="GRIB")
        except faults as error:
            raise InputError(f"cannot be read as GRIB; it may be cut short: {error}") from None


def _first_of(names: tuple[str, ...], path: Path, scratch: Path) -> xr.Dataset | None:
    """Each field is opened by itself, since a forecast's fields are not all on the same levels."""
    for name in names:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            data = xr.open_dataset(
                path,
                engine="cfgrib",
                filter_by_keys={"typeOfLevel": _LEVELS, "shortName": name},
                indexpath=str(scratch / "{short_hash}.idx"),
                errors="raise",
                decode_timedelta=False,
            )
        if data.data_vars:
            data[name].attrs["GRIB_centre"] = data.attrs.get("GRIB_centre", "")
            return data if _LEVELS in data.dims else data.expand_dims(_LEVELS)
    return None


def _library_faults() -> tuple[type[Exception], ...]:
    try:
        import_module("cfgrib")
        return import_module("eccodes").CodesInternalError, EOFError
    except (ImportError, RuntimeError) as error:
        raise InputError(f"it is GRIB, so run pip install '.[grib]' in the gnss-tomo-gpu checkout ({error})") from None
