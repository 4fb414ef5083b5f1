"""Positions that disagree about where a station is."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import format_names
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.constants import EARTH_RADIUS_M
from gnss_tomo_gpu.physics.projection import longitude_near

POSITION = ["latitude", "longitude", "height_m"]
ANOTHER_SITE_M = 500.0
"""Positions further apart over the ground than this are those of different stations."""

_ROUNDING_M, _HEIGHT_ROUNDING_M = 100.0, 10.0  # a latitude may have only three decimals
_METRES_PER_DEGREE = np.radians(EARTH_RADIUS_M)


class Position(NamedTuple):
    """Degrees, and metres above the ellipsoid."""

    latitude: float
    longitude: float
    height_m: float

    def __str__(self) -> str:
        return f"{format_position(self.latitude, self.longitude, digits=4)} {self.height_m:,.0f} m"

    def metres_to(self, other: "Position") -> float:
        """Over the ground, on a sphere."""
        north, east = np.radians([other.latitude - self.latitude, other.longitude - self.longitude])
        widths = np.cos(np.radians(self.latitude)) * np.cos(np.radians(other.latitude))
        return 2 * EARTH_RADIUS_M * np.arcsin(np.sqrt(min(np.sin(north / 2) ** 2 + widths * np.sin(east / 2) ** 2, 1)))

    def disagrees_with(self, other: "Position") -> bool:
        """By more than rounding, or an antenna's height, explains."""
        return self.metres_to(other) > _ROUNDING_M or abs(self.height_m - other.height_m) > _HEIGHT_ROUNDING_M


def format_position(latitude: float, longitude: float, digits: int = 2) -> str:
    """Such as 33.90°S 151.20°E."""
    east = float(longitude_near(longitude, 0.0))
    return (
        f"{abs(latitude):.{digits}f}°{'S' if latitude < 0 else 'N'} {abs(east):.{digits}f}°{'W' if east < 0 else 'E'}"
    )


def conflicts(table: pd.DataFrame) -> dict[str, tuple[Position, Position]]:
    """Of each station of a table whose positions disagree: the one furthest from its last, and the last."""
    found = {}
    for name, positions in _scattered(table):
        last = positions[-1]
        if others := [position for position in positions if position.disagrees_with(last)]:
            found[name] = max(others, key=last.metres_to), last
    return found


def describe_conflicts(found: dict[str, tuple[Position, Position]]) -> str:
    """For a message."""
    return format_names([f"{name} is at {one} and at {other}" for name, (one, other) in found.items()], "; ", most=6)


def warn_of_conflicts(table: pd.DataFrame, outcome: str) -> None:
    """``outcome`` says which position is used."""
    if found := conflicts(table):
        warn(f"{len(found)} stations have conflicting positions, and {outcome}: {describe_conflicts(found)}")


def with_one_site_each(table: pd.DataFrame) -> pd.DataFrame:
    """Where rows at different sites share a name, those nearest to the network keep it. The rest add their position."""
    new_names: dict[tuple[str, Position], str] = {}
    facts = []
    for name, positions in _scattered(table):
        sites = _sites(positions)
        if len(set(sites.values())) > 1:
            home, *others = sorted(set(sites.values()), key=_middle(table, but=name).metres_to)
            names = {
                site: f"{name}_{format_position(*site[:2], 3)}".replace("°", "").replace(" ", "_") for site in others
            }
            new_names |= {(name, position): names[site] for position, site in sites.items() if site != home}
            facts += [f"{name} is at {home} and at {site}, which becomes {names[site]}" for site in others]
    if not facts:
        return table
    warn(f"one name is used at different places, so these count as different stations: {format_names(facts, '; ')}")
    stations = table["station"].to_numpy(object, copy=True)
    rows = np.flatnonzero(table["station"].isin({name for name, _ in new_names}))
    keys = zip(stations[rows], map(Position._make, table[POSITION].to_numpy()[rows].tolist()), strict=True)
    stations[rows] = [new_names.get(key, key[0]) for key in keys]
    kind = "category" if isinstance(table["station"].dtype, pd.CategoricalDtype) else str
    return table.assign(station=stations).astype({"station": kind})


def _scattered(table: pd.DataFrame) -> Iterator[tuple[str, list[Position]]]:
    """The stations whose positions may disagree, each with its distinct ones in the order of their last rows."""
    if not set(POSITION) <= set(table.columns):
        return
    columns = [table[name].to_numpy(float) for name in POSITION]
    codes, names = pd.factorize(table["station"])
    is_last_of_run = np.append(np.any([values[1:] != values[:-1] for values in (codes, *columns)], axis=0), True)
    rows = np.flatnonzero(is_last_of_run[: len(table)] & np.isfinite(sum(columns)))
    codes, positions = codes[rows], np.column_stack([values[rows] for values in columns])
    last = np.zeros((len(names), len(POSITION)))
    last[codes] = positions
    shifts_m = abs(positions - last[codes]) * [_METRES_PER_DEGREE, _METRES_PER_DEGREE, 1.0]
    for code in np.unique(codes[shifts_m.max(axis=1) > _HEIGHT_ROUNDING_M]):
        distinct = pd.DataFrame(positions[codes == code]).drop_duplicates(keep="last")
        yield str(names[code]), list(map(Position._make, distinct.to_numpy().tolist()))


def _sites(positions: list[Position]) -> dict[Position, Position]:
    """The site of each position: the first one, in any fixed order, that is near it."""
    sites: list[Position] = []
    site_of = {}
    for position in sorted(positions):
        site_of[position] = next((site for site in sites if site.metres_to(position) <= ANOTHER_SITE_M), position)
        if site_of[position] is position:
            sites.append(position)
    return site_of


def _middle(table: pd.DataFrame, but: str) -> Position:
    """Of the other stations; or, if there are none, of this one's rows."""
    placed = table[["station", *POSITION]].dropna()
    others = placed[placed["station"] != but].drop_duplicates("station")
    latitude, longitude, _ = (others if len(others) else placed)[POSITION].to_numpy(float).T
    return Position(float(np.median(latitude)), float(np.median(longitude_near(longitude, longitude[0]))), 0.0)
