"""The places that a user names: stations of a result, coordinates, or a table of them."""

import difflib
import json
import numbers
import re
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.formats.gtx import load_geoid
from gnss_tomo_gpu.io.tables.place_table import check_places, read_places
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.geoid import Geoid, geoid_heights_m
from gnss_tomo_gpu.physics.projection import longitude_near
from gnss_tomo_gpu.physics.station_names import match_names
from gnss_tomo_gpu.physics.station_places import format_position
from gnss_tomo_gpu.products.stations import station_table
from gnss_tomo_gpu.settings import UNKNOWN_GEOID

_NUMBER = r"\s*([-+]?\d+\.?\d*)\s*"
_ROUNDING_DEG = 1e-6


class Place(NamedTuple):
    """``ground_m`` is above sea level. Where it is NaN, the result's ground applies."""

    name: str
    latitude: float
    longitude: float
    ground_m: float = np.nan


_OnePlace: TypeAlias = str | PathLike[str] | tuple[float, float] | pd.DataFrame | Place
At: TypeAlias = _OnePlace | Iterable[_OnePlace]
"""A station's name; latitude and longitude, as a pair or as "47.5,19"; a table of places or its file; or several."""


def find_places(result: xr.Dataset, at: At) -> list[Place]:
    """Raises InputError for one that is unknown, or outside the result."""
    places = list(_places(result, at))
    if not places:
        raise InputError("no place was given")
    for place in places:
        if not is_in_region(result, np.array(place.latitude), np.array(place.longitude)):
            south, north, west, east = region_of(result)
            extent = f"latitude {south:g} to {north:g} and longitude {west:g} to {east:g}"
            raise InputError(f"{place.name} is outside the result, which has {extent}")
    return places


def region_of(result: xr.Dataset) -> list[float]:
    """South, north, west and east."""
    return [float(result.variables[axis].data[end]) for axis in ("latitude", "longitude") for end in (0, -1)]


def is_in_region(result: xr.Dataset, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """A mask of positions in degrees."""
    south, north, west, east = region_of(result)
    longitude = longitude_near(longitude, (west + east) / 2)
    is_within_latitudes = (south - _ROUNDING_DEG <= latitude) & (latitude <= north + _ROUNDING_DEG)
    return is_within_latitudes & (west - _ROUNDING_DEG <= longitude) & (longitude <= east + _ROUNDING_DEG)


def _places(result: xr.Dataset, at: object) -> Iterator[Place]:
    if isinstance(at, Place):
        yield at
    elif isinstance(at, pd.DataFrame):
        yield from _of_table(result, check_places(at))
    elif isinstance(at, PathLike):
        yield from _of_table(result, read_places(Path(at)))
    elif isinstance(at, str):
        yield from _of_text(result, at)
    elif not isinstance(at, Iterable):
        raise InputError(f"a place is a station's name, a latitude and a longitude, or a table; not {at!r}")
    elif len(items := list(at)) == 2 and all(isinstance(item, numbers.Real) for item in items):
        yield _unnamed(*items)
    else:
        for item in items:
            yield from _places(result, item)


def _of_text(result: xr.Dataset, text: str) -> list[Place]:
    if match := re.fullmatch(f"{_NUMBER},{_NUMBER}", text):
        return [_unnamed(float(match[1]), float(match[2]))]
    stations = station_table(result)
    if name := match_names([text], stations.index).get(text):
        if doubt := stations.loc[name, "doubt"]:
            warn(f"the {doubt} of {name} is doubted, and the values above it rest on that {doubt}")
        return [Place(name, *stations.loc[name, ["latitude", "longitude", "height_m"]])]
    if Path(text).is_file():
        return _of_table(result, read_places(Path(text)))
    similar = difflib.get_close_matches(text.upper(), stations.index.tolist())
    hint = f"; did you mean {' or '.join(similar)}?" if similar else ""
    raise InputError(f"{text!r} is not a station of the result, a position such as 47.5,19.0, or a file{hint}")


def _of_table(result: xr.Dataset, table: pd.DataFrame) -> list[Place]:
    table = table.assign(ground_m=given_grounds_m(result, table))
    places = (Place(*row) for row in table[list(Place._fields)].itertuples(index=False))
    return [place._replace(name=place.name or format_position(place.latitude, place.longitude)) for place in places]


def given_grounds_m(result: xr.Dataset, table: pd.DataFrame) -> np.ndarray:
    """A table's ``ground_m``, or else its ellipsoidal ``height_m`` less the result's geoid. NaN is unknown."""
    grounds_m, heights_m = table["ground_m"].to_numpy(float), table["height_m"].to_numpy(float)
    if not (np.isnan(grounds_m) & np.isfinite(heights_m)).any():
        return grounds_m
    geoid_m = geoid_heights_m(geoid_of(result), table["latitude"].to_numpy(), table["longitude"].to_numpy())
    return np.where(np.isnan(grounds_m), heights_m - geoid_m, grounds_m)


def geoid_of(result: xr.Dataset) -> Geoid:
    """That by which its stations' heights were brought to sea level. Format 1 had none by default."""
    setting = json.loads(result.attrs.get("settings", "{}")).get("geoid")
    return load_geoid(UNKNOWN_GEOID if setting is None and "geoid" not in result.attrs else setting)


def _unnamed(latitude: float, longitude: float) -> Place:
    return Place(format_position(latitude, longitude), float(latitude), float(longitude))
