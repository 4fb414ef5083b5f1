"""The profile table: one row for each level at which any instrument measured humidity."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.tables import sounding_table
from gnss_tomo_gpu.io.tables.schema import Column, Origin, conform, plain_name
from gnss_tomo_gpu.io.tables.text import has_header, read_table
from gnss_tomo_gpu.physics import refractivity
from gnss_tomo_gpu.physics.climatology import standard_profile
from gnss_tomo_gpu.physics.zenith import standard_pressure

PPM, SIGMA = "wet_refractivity_ppm", "sigma_ppm"
NAMES = "station", "time", "latitude", "longitude", "height_m", PPM, SIGMA
UNNAMED = "profile"
_RELATIVE, _DEWPOINT = "relative_humidity_percent", "dewpoint_K"
_MOST_PPM = 250.0  # saturated air at 40 °C has 280


class _Air(NamedTuple):
    temperature_k: np.ndarray
    pressure_hpa: np.ndarray

    def of_vapour(self, hpa: np.ndarray) -> np.ndarray:
        return refractivity.refractivity_from_vapour_pressure(hpa, self.temperature_k)

    def of_specific_humidity(self, kg_kg: np.ndarray) -> np.ndarray:
        return self.of_vapour(refractivity.vapour_pressure_from_specific_humidity(kg_kg, self.pressure_hpa))


class _Measure(NamedTuple):
    """One way to give humidity. Retrievals are noisy, so they may be a little below zero."""

    limits: tuple[float, float]
    unit: str
    to_ppm: Callable[[np.ndarray, _Air], np.ndarray]
    needs: tuple[str, ...] = ("temperature_K",)


_WITH_PRESSURE = "temperature_K", "pressure_hPa"
_MEASURES = {
    PPM: _Measure((-20, _MOST_PPM), "ppm, without the hydrostatic part", lambda ppm, air: ppm, ()),
    _DEWPOINT: _Measure(
        (100, 320), "kelvin", lambda kelvin, air: air.of_vapour(refractivity.vapour_pressure_from_dewpoint(kelvin))
    ),
    "water_vapor_density_g_m3": _Measure(
        (-3, 50), "g/m³", lambda density, air: refractivity.refractivity_from_density(density, air.temperature_k)
    ),
    "specific_humidity_g_kg": _Measure(
        (-3, 40), "g/kg", lambda g_kg, air: air.of_specific_humidity(g_kg / 1000), _WITH_PRESSURE
    ),
    "mixing_ratio_g_kg": _Measure(
        (-3, 40), "g/kg", lambda g_kg, air: air.of_specific_humidity(g_kg / (1000 + g_kg)), _WITH_PRESSURE
    ),
    _RELATIVE: _Measure(
        (-10, 120),
        "percent",
        lambda percent, air: percent / 100 * refractivity.saturated_refractivity(air.temperature_k),
    ),
}
"""In order of preference."""
_OF_SOUNDINGS = {column.name: column for column in sounding_table.COLUMNS}
COLUMNS = (
    replace(_OF_SOUNDINGS["station"], optional=True),
    *(_OF_SOUNDINGS[name] for name in ("time", "latitude", "longitude", "pressure_hPa")),
    replace(_OF_SOUNDINGS["height_m"], blank="keep"),
    replace(_OF_SOUNDINGS["temperature_K"], optional=True, blank="keep"),
    *(
        Column(name, limits=measure.limits, hint=f"it must be in {measure.unit}", optional=True, blank="keep")
        for name, measure in _MEASURES.items()
    ),
    *(Column(name, limits=(0, _MOST_PPM), optional=True, blank="keep") for name in (SIGMA, "sigma")),
)


def recognise(file: TextFile) -> bool:
    """Whether the file has the header of a profile table."""
    return has_header(file, COLUMNS, one_of=tuple(_MEASURES))


def parse(file: TextFile) -> pd.DataFrame:
    """The file's rows of the `read_profiles` table."""
    return checked(read_table(file, COLUMNS), Origin("profile", file))


def checked(given: pd.DataFrame | Rows, origin: Origin) -> pd.DataFrame:
    """The columns `NAMES`, checked but not sorted. An unknown position or sigma is NaN."""
    table = conform(given, COLUMNS, origin)
    if not len(table):
        return table.reindex(columns=NAMES).astype({"station": str})
    if (name := next((name for name in _MEASURES if name in table), None)) is None:
        raise origin.error(f"it has no humidity; give values in one of the columns {', '.join(_MEASURES)}")
    table = table.assign(station=table["station"].astype(str) if "station" in table else UNNAMED)
    if {_DEWPOINT, "temperature_K"} <= set(table):
        table = sounding_table.with_heights(table, origin)
    _require_units(table, name, origin)
    _warn_of_other_sigmas(given.columns, origin)

    measure, values = _MEASURES[name], table[name].to_numpy()
    air, (own_sigmas, sigmas_ppm) = _air(table, name, origin), table.reindex(columns=["sigma", SIGMA]).to_numpy().T
    converted_sigmas = 0.5 * (measure.to_ppm(values + own_sigmas, air) - measure.to_ppm(values - own_sigmas, air))
    table[PPM], table[SIGMA] = measure.to_ppm(values, air), np.where(np.isnan(sigmas_ppm), converted_sigmas, sigmas_ppm)

    is_complete, needed = table[["height_m", PPM]].notna().all(axis=1), ", ".join(["height_m", name, *measure.needs])
    if not is_complete.any():
        raise origin.error(f"no row has all of {needed}")
    if not is_complete.all():
        origin.warn(f"left out {(~is_complete).sum()} rows that lack one of {needed}")
    _require_metres(table[is_complete], origin)
    return table.loc[is_complete, list(NAMES)]


def _warn_of_other_sigmas(titles: Iterable[object], origin: Origin) -> None:
    for title in map(str, titles):
        if "sigma" in plain_name(title) and plain_name(title) not in ("sigma", plain_name(SIGMA)):
            origin.warn(f"the column {title!r} is not used; an error in the humidity's own unit is named sigma")


def _require_metres(table: pd.DataFrame, origin: Origin) -> None:
    """On a mast, the air at the top is much like that at the foot."""
    heights_m, ppm = table["height_m"], table[PPM]
    top_ppm, foot_ppm = (ppm[heights_m == end].mean() for end in (heights_m.max(), heights_m.min()))
    if heights_m.max() < 100 and abs(top_ppm) < 0.6 * foot_ppm:
        raise origin.error("height_m is never above 100: it must be in metres, not kilometres")


def _require_units(table: pd.DataFrame, name: str, origin: Origin) -> None:
    """Of the mistakes that stay within a column's limits."""
    heights_m, largest = table["height_m"], table[name].abs().max()
    if name == _RELATIVE and largest <= 1.2:
        raise origin.error(f"{name} is never above 1.2: it must be in percent, not a fraction")
    if name not in (PPM, _RELATIVE) and largest < 0.04 and heights_m.min() < 5000:
        raise origin.error(
            f"{name} is never above 0.04: it must be in {_MEASURES[name].unit}, with grams, not kilograms"
        )
    if name == _DEWPOINT and "temperature_K" in table:
        sounding_table.require_unsaturated(table, origin)


def _air(table: pd.DataFrame, name: str, origin: Origin) -> _Air:
    """Lidars and radiometers may give neither, and an absolute humidity depends little on them."""
    heights_m = table["height_m"].to_numpy()
    if lacking := [column for column in _MEASURES[name].needs if column not in table]:
        if name == _RELATIVE:
            raise origin.error(f"{name} needs a column temperature_K")
        origin.warn(f"it has no {' or '.join(lacking)}, so a standard profile's is used; that can err by 10%")
    latitude = np.nan_to_num(table["latitude"].median(), nan=45.0)
    _, standard_k = standard_profile(latitude, table["time"].to_numpy(), heights_m)
    standard_hpa = standard_pressure(np.minimum(heights_m, 40e3))
    return _Air(np.asarray(table.get("temperature_K", standard_k)), np.asarray(table.get("pressure_hPa", standard_hpa)))
