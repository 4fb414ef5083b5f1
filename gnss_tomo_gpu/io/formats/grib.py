"""Open a GRIB file's fields on pressure levels, through cfgrib."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path

import xarray as xr

from gnss_tomo_gpu.errors import InputError, NotDataError
from gnss_tomo_gpu.io.formats.model_names import ON_LEVELS

GRIB_MARK = b"GRIB"
_LEVELS = "isobaricInhPa"


@contextmanager
def opened_grib(source: Path | bytes) -> Iterator[list[xr.Dataset]]:
    """Lazily, and each field by itself, since they need not share their levels. Nothing is written beside the file."""
    faults = _library_faults()
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if isinstance(source, bytes):
            (scratch / "unpacked").write_bytes(source)
            source = scratch / "unpacked"
        try:
            opened = (stack.enter_context(_field(name, source, scratch)) for name in ON_LEVELS)
            if not (fields := [data.assign_attrs(format="GRIB") for data in opened if data.data_vars]):
                raise NotDataError("it has no geopotential, temperature or humidity on pressure levels: download those")
            yield fields
        except faults as error:
            raise InputError(f"cannot be read as GRIB; it may be cut short: {error}") from None


def _field(name: str, path: Path, scratch: Path) -> xr.Dataset:
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return xr.open_dataset(
            path,
            engine="cfgrib",
            filter_by_keys={"typeOfLevel": _LEVELS, "shortName": name},
            read_keys=["generatingProcessIdentifier"],
            indexpath=str(scratch / "{short_hash}.idx"),
            errors="raise",
            decode_timedelta=False,
        )


def _library_faults() -> tuple[type[Exception], ...]:
    try:
        import_module("cfgrib")
        return import_module("eccodes").CodesInternalError, EOFError
    except (ImportError, RuntimeError) as error:
        raise InputError(f"it is GRIB, so run pip install '.[grib]' in the gnss-tomo-gpu checkout ({error})") from None
