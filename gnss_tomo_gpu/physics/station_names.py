"""Match station names between files."""

import re
from collections.abc import Iterable

import pandas as pd

from gnss_tomo_gpu.errors import InputError

MARKER = "marker"
"""The column of a met table with a station's other name, if it has one."""
_LONG_NAME = re.compile(r"[A-Z0-9_]{4}\d\d[A-Z]{3}")  # such as POTS00DEU


def match_names(wanted: Iterable[str], known: Iterable[str]) -> dict[str, str]:
    """For each wanted name that has one, the known name of the same station.

    An equal name comes first, then one that differs in case, then the four-character form of a nine-character name
    or the reverse. Two nine-character names never match each other.
    """
    exact, wanted = set(_as_list(known)), _as_list(wanted)
    matches = {name: name for name in wanted if name in exact}
    if len(matches) == len(wanted):
        return matches
    by_code: dict[str, list[str]] = {}
    for name in sorted(exact):
        by_code.setdefault(_code(name), []).append(name)
    matches = {}
    for name in wanted:
        related = by_code.get(_code(name), [])
        found = [name] if name in exact else [other for other in related if other.upper() == name.upper()]
        found = found or [other for other in related if 4 in (len(other), len(name))]
        if len(found) > 1:
            raise InputError(f"station {name} could be {' or '.join(found)}; give it its full name")
        if found:
            matches[name] = found[0]
    return matches


def with_one_name_each(table: pd.DataFrame) -> pd.DataFrame:
    """The table with one name for each station: its longest, and in capitals if any spelling is."""
    columns = [column for column in ("station", "reference_station") if column in table]
    names = sorted({name for column in columns for name in table[column].unique().tolist()})
    spelling = {name.upper(): name for name in reversed(names)}
    long_names = [name for name in spelling.values() if _LONG_NAME.fullmatch(name.upper())]
    chosen = {name: spelling[name.upper()] for name in names} | (match_names(names, long_names) if long_names else {})
    if all(old == new for old, new in chosen.items()):
        return table
    return table.assign(**{column: table[column].astype(str).map(chosen) for column in columns})


def is_code(name: str) -> bool:
    """Whether it is a station's name of four or of nine characters."""
    return len(_code(name)) == 4


def named_as(met: pd.DataFrame, network: Iterable[str]) -> pd.DataFrame:
    """A met table whose stations take their marker's name, where that is what the network calls them."""
    if MARKER not in met:
        return met
    is_known = met[MARKER].isin(list(match_names(met[MARKER].dropna().unique(), network)))
    return met.assign(station=met["station"].mask(is_known, met[MARKER].astype(object)))


def _as_list(names: Iterable[str]) -> list[str]:
    """pandas is slow to give them one by one."""
    return names.tolist() if hasattr(names, "tolist") else list(names)


def _code(name: str) -> str:
    return name.upper()[:4] if _LONG_NAME.fullmatch(name.upper()) else name.upper()
