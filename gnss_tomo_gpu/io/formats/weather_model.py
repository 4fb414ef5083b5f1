"""Weather-model files: NetCDF or GRIB on pressure levels, and the truth that a simulation saves."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.files import InputFile, Paths, find_files
from gnss_tomo_gpu.io.formats.model_axes import LEAD, Need, Span, needed_part, standard_fields
from gnss_tomo_gpu.io.formats.model_files import for_each_file
from gnss_tomo_gpu.io.formats.model_humidity import Saturation, saturation_of
from gnss_tomo_gpu.io.formats.model_layers import Columns, Layer, columns_of
from gnss_tomo_gpu.io.formats.model_names import ON_HEIGHTS
from gnss_tomo_gpu.io.formats.pressure_levels import onto_heights
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.strays import read_each
from gnss_tomo_gpu.memory import require_memory
from gnss_tomo_gpu.physics.constants import STANDARD_GRAVITY
from gnss_tomo_gpu.physics.time import as_times
from gnss_tomo_gpu.physics.weather_model import MODEL_HEIGHTS_M, WeatherModel
from gnss_tomo_gpu.settings import Settings

MAX_VALUES = 300_000_000
_BYTES_A_VALUE = 32  # three float32 fields, their copy when times are joined, and the pressure levels
_VALUES_AT_A_TIME = 2**20  # of a field on pressure levels
_HEIGHT_UNITS = {"m", "gpm", "metres", "meters"}


class _Part(NamedTuple):
    """The part that is needed of one field of one file."""

    path: Path
    field: xr.DataArray


def read_model(
    paths: Paths,
    region: Sequence[float] | None = None,
    span: Span | None = None,
    most_columns: int | None = None,
    *,
    humidity_over: str = "auto",
) -> WeatherModel:
    """Read NetCDF or GRIB files that share a grid. Where forecasts overlap, the latest one counts.

    They hold ``z`` or ``gh``, ``t``, and ``q`` or ``r`` on pressure levels, shared among the files in any way; or
    ``wet_refractivity`` and ``air_temperature`` on heights. To save memory, give the ``region`` (south, north, west,
    east) and the ``span`` (first and last time) that are needed, and thin the grid to ``most_columns``.
    ``humidity_over`` is as in `Settings`.
    """
    humidity_over = Settings(humidity_over=humidity_over).humidity_over
    files, need = find_files(paths), Need(region, span, most_columns)
    parts = _parts(files, need) or _parts(files, need._replace(takes_nearest=True))
    first = parts[0]
    latitudes, longitudes = (first.field[axis].to_numpy() for axis in ("latitude", "longitude"))
    for path, field in parts:
        if not (np.array_equal(field["latitude"], latitudes) and np.array_equal(field["longitude"], longitudes)):
            raise InputError.in_file(path, f"its grid differs from that of {first.path}")
    others = len({part.path for part in parts}) - 1
    name = f"the weather model {first.path.name}" + (f" and {others} more" if others else "")

    if not (layers := [layer for part in parts for layer in _layers(part, humidity_over)]):
        raise InputError.in_file(first.path, "it has only missing values in the area that is needed")
    times = columns_of(layers)
    heights_m = {columns.levels if columns.is_on_heights else tuple(MODEL_HEIGHTS_M) for columns in times}
    if len(heights_m) > 1:
        raise InputError(f"the files of {name} are on different heights")
    batches = [_on_heights(batch, latitudes) for batch in _batches(times)]
    ppm, kelvin, *pressure_hpa = (np.concatenate(fields) for fields in zip(*batches, strict=False))
    axes = np.array([columns.time for columns in times]), np.array(heights_m.pop()), latitudes, longitudes
    return WeatherModel(name, *axes, ppm, kelvin, *pressure_hpa)


def model_layers(path: Path) -> Rows:
    """The ``time`` of each field on each level of a file, and a name for that ``layer``."""

    def listed(_: Path, datasets: list[xr.Dataset]) -> list[Rows]:
        return [
            Rows(
                np.arange(field.sizes["time"]),
                {"layer": f"{field.name} {level:g}", "time": as_times(field["time"].data)},
            )
            for field in standard_fields(datasets)
            for level in field[field.dims[1]].to_numpy()
        ]

    return Rows.joined([rows for member in for_each_file(path, listed) for rows in member])


def _parts(files: list[InputFile], need: Need) -> list[_Part]:
    def of_file(path: Path, datasets: list[xr.Dataset]) -> list[_Part]:
        needed = (needed_part(field, need) for field in standard_fields(datasets))
        return [_Part(path, _loaded(field)) for field in needed if field.size]

    archives = read_each(files, lambda path: for_each_file(path, of_file))
    return [part for archive in archives for parts in archive for part in parts]


def _loaded(field: xr.DataArray) -> xr.DataArray:
    size = field.sizes["time"] * len(MODEL_HEIGHTS_M) * field.sizes["latitude"] * field.sizes["longitude"]
    if size > MAX_VALUES:
        raise InputError(f"the part needed has {size:.2g} values; the limit is {MAX_VALUES:,}")
    require_memory(_BYTES_A_VALUE * size, "the part needed", "a smaller region or a shorter span")
    return field.load()


def _layers(part: _Part, humidity_over: str) -> Iterator[Layer]:
    """In the units of `Layer`. A blank one is only a gap in the file's axes, or lies under the ground."""
    path, field = part
    name, values, unit = str(field.name), field.to_numpy(), str(field.attrs.get("units", "")).lower()
    if name == "gh" or (name == "z" and unit in _HEIGHT_UNITS):
        name, values = "z", values * STANDARD_GRAVITY
    if name == "r" and (unit == "1" or (not unit.startswith(("%", "percent")) and not (values >= 2).any())):
        values = 100 * values
    saturation = saturation_of(field.attrs) if humidity_over == "auto" else Saturation(humidity_over, "it was given")
    times, leads_h, levels = (field[axis].to_numpy() for axis in ("time", LEAD, field.dims[1]))
    for step, level in np.argwhere(np.isfinite(values).any(axis=(2, 3))):
        yield Layer(
            path, name, times[step], float(leads_h[step]), float(levels[level]), values[step, level], saturation
        )


def _batches(times: list[Columns]) -> Iterator[list[Columns]]:
    """Runs of times with like levels, short enough to need little memory."""
    for _, run in groupby(times, lambda columns: (columns.is_on_heights, columns.levels)):
        alike = list(run)
        count = max(_VALUES_AT_A_TIME // (len(alike[0].levels) * alike[0].first.values.size), 1)
        yield from (alike[first : first + count] for first in range(0, len(alike), count))


def _on_heights(batch: list[Columns], latitudes: np.ndarray) -> np.ndarray:
    """Refractivity, temperature and, if the levels tell it, pressure."""
    if not batch[0].is_on_heights:
        return onto_heights(batch, latitudes)
    fields = np.array([[[layer.values for layer in columns.fields[name]] for columns in batch] for name in ON_HEIGHTS])
    if not np.isfinite(fields).all():
        raise InputError.in_file(batch[0].first.path, "it has missing values")
    return fields
