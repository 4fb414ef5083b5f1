"""Put a weather model's columns together from its layers, however they were shared among files and forecasts."""

from collections.abc import Callable, Collection, Hashable, Iterable
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.formats.model_humidity import Saturation
from gnss_tomo_gpu.io.formats.model_names import ON_HEIGHTS, lacking
from gnss_tomo_gpu.notices import warn

FEWEST_LEVELS = 5
_VAPOUR_HPA = 800.0, 300.0  # a model should reach from below the one to above the other
_MIDDLE_HPA = 600.0, 700.0  # and must, from these
_WIDEST_GAP_HPA = 250.0  # the standard levels leave 200

Key = TypeVar("Key", bound=Hashable)


class Layer(NamedTuple):
    """One field on one level at one time."""

    path: Path
    name: str  # z in m²/s², t in K, q in kg/kg, r in percent; or one of `ON_HEIGHTS`
    time: np.datetime64
    lead_h: float
    level: float  # in hPa, or in metres
    values: np.ndarray  # (latitudes, longitudes)
    saturation: Saturation


class Columns(NamedTuple):
    """The fields of one time, on the levels that they share, lowest first."""

    time: np.datetime64
    levels: tuple[float, ...]
    fields: dict[str, list[Layer]]  # z, t and one humidity; or `ON_HEIGHTS`

    @property
    def first(self) -> Layer:
        """Its path stands for them all."""
        return next(iter(self.fields.values()))[0]

    @property
    def is_on_heights(self) -> bool:
        return self.first.name in ON_HEIGHTS


def columns_of(layers: list[Layer]) -> list[Columns]:
    """In order of time. A time that lacks a field or levels is left out, with a warning; unless all are."""
    usable, faults = [], []
    for _, own in sorted(_grouped(layers, lambda layer: layer.time).items()):
        try:
            usable.append(_columns(own))
        except InputError as error:
            faults.append(InputError.in_file(own[0].path, str(error)))
    if not usable:
        held = {layer.name for layer in layers}
        if not _missing(held) and all(_missing(own) for own in _names_by_time(layers)):
            raise InputError.in_file(layers[0].path, "the files of z, t and q share no time")
        raise faults[0]
    if faults:
        warn(f"left out {len(faults)} model times, the first for {faults[0]}")
    guesses = (own["r"][0] for _, _, own in usable if "r" in own and own["r"][0].saturation.is_guess)
    if guess := next(guesses, None):
        warn(f"{guess.path}: {guess.saturation}")
    _warn_of_short_columns([columns for columns in usable if not columns.is_on_heights])
    return usable


def _columns(layers: list[Layer]) -> Columns:
    fields = {name: _latest_forecast(own) for name, own in _grouped(layers, lambda layer: layer.name).items()}
    if set(ON_HEIGHTS) <= fields.keys():
        return _on_shared_levels({name: fields[name] for name in ON_HEIGHTS}, lowest_is_least=True)
    if missing := _missing(fields):
        raise InputError(lacking(missing))
    choices = [
        _on_shared_levels({name: fields[name] for name in ("z", "t", humidity)}, lowest_is_least=False)
        for humidity in ("q", "r")
        if humidity in fields
    ]
    columns = max(choices, key=lambda choice: sum(level >= _VAPOUR_HPA[1] for level in choice.levels))
    levels = columns.levels
    if len(levels) < FEWEST_LEVELS or levels[0] < _MIDDLE_HPA[0] or levels[-1] > _MIDDLE_HPA[1]:
        shared = ", ".join(f"{level:g}" for level in levels) + " hPa" if levels else "none"
        raise InputError(
            f"z, t and humidity must share at least {FEWEST_LEVELS} pressure levels that reach the middle of the "
            f"troposphere, 600 to 700 hPa; they share {shared}"
        )
    if gap := _gap(levels):
        raise InputError("z, t and humidity share no level with values between {:g} and {:g} hPa".format(*gap))
    return columns


def _gap(levels_hpa: Iterable[float]) -> tuple[float, float] | None:
    pairs = pairwise(sorted(levels_hpa, reverse=True))
    return next(((lower, upper) for lower, upper in pairs if lower - upper > _WIDEST_GAP_HPA), None)


def _latest_forecast(layers: list[Layer]) -> dict[float, Layer]:
    """By level. One that has only partly arrived gives way to an earlier one; of equals, the first file's counts."""
    by_lead = _grouped(layers, lambda layer: layer.lead_h)
    forecasts = [{layer.level: layer for layer in reversed(by_lead[lead_h])} for lead_h in sorted(by_lead)]
    return forecasts[0] if layers[0].name in ON_HEIGHTS else max(forecasts, key=_wholeness)


def _wholeness(levels_hpa: Collection[float]) -> tuple[bool, float]:
    """Whether some levels are enough, and how much of the vapour's depth they span."""
    is_usable = len(levels_hpa) >= FEWEST_LEVELS and _gap(levels_hpa) is None
    return is_usable, max(levels_hpa) - max(min(levels_hpa), _VAPOUR_HPA[1])


def _on_shared_levels(fields: dict[str, dict[float, Layer]], lowest_is_least: bool) -> Columns:
    first, *others = fields.values()
    levels = tuple(sorted(set(first).intersection(*others), reverse=not lowest_is_least))
    time = next(iter(first.values())).time
    return Columns(time, levels, {name: [layers[level] for level in levels] for name, layers in fields.items()})


def _missing(names: Iterable[str]) -> list[str]:
    held = {"q" if name == "r" else name for name in names}
    return [name for name in ("z", "t", "q") if name not in held]


def _names_by_time(layers: list[Layer]) -> list[set[str]]:
    return [{layer.name for layer in own} for own in _grouped(layers, lambda layer: layer.time).values()]


def _warn_of_short_columns(usable: list[Columns]) -> None:
    lowest_hpa = min((columns.levels[0] for columns in usable), default=np.inf)
    highest_hpa = max((columns.levels[-1] for columns in usable), default=0.0)
    if lowest_hpa < _VAPOUR_HPA[0]:
        warn(f"the weather model begins at {lowest_hpa:g} hPa, and is continued downwards by a standard profile")
    if highest_hpa > _VAPOUR_HPA[1]:
        warn(f"the weather model ends at {highest_hpa:g} hPa, and is continued upwards by a standard profile")


def _grouped(layers: list[Layer], key: Callable[[Layer], Key]) -> dict[Key, list[Layer]]:
    groups: dict[Key, list[Layer]] = {}
    for layer in layers:
        groups.setdefault(key(layer), []).append(layer)
    return groups
