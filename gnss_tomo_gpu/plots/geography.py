"""The frame of a map: its proportions, coasts, borders and stations."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, MaxNLocator

from gnss_tomo_gpu.io.outlines import outlines_in
from gnss_tomo_gpu.physics.projection import longitude_near
from gnss_tomo_gpu.products.stations import station_residuals, station_table

_MOST_NAMED = 6


class MapFrame:
    """Of a result's region. Degrees of longitude are narrowed as at its middle, so that proportions are true there."""

    def __init__(self, result: xr.Dataset) -> None:
        self.south, self.north = result["latitude"].to_numpy()[[0, -1]].tolist()
        self.west, self.east = result["longitude"].to_numpy()[[0, -1]].tolist()
        self.stretch = 1 / np.cos(np.radians((self.south + self.north) / 2))
        self.tallness = self.stretch * (self.north - self.south) / (self.east - self.west)
        """The map's height over its width."""
        self.outlines = outlines_in((self.south, self.north, self.west, self.east))

    def eastings(self, longitude: np.ndarray | pd.Series) -> np.ndarray:
        """Longitudes as the region numbers them."""
        return longitude_near(longitude, (self.west + self.east) / 2)

    def draw(self, axes: Axes) -> None:
        """The axes, coasts and borders."""
        axes.add_collection(LineCollection(self.outlines.coasts, colors="0.1", linewidths=0.7, gid="coasts"))
        axes.add_collection(LineCollection(self.outlines.borders, colors="0.2", linewidths=0.6, gid="borders"))
        axes.set(xlim=(self.west, self.east), ylim=(self.south, self.north), aspect=self.stretch)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda east, _: _degrees(float(longitude_near(east, 0.0)), "EW")))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda north, _: _degrees(north, "NS")))
        axes.xaxis.set_major_locator(MaxNLocator(4 if self.tallness < 1.6 else 2, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))

    def draw_stations(self, axes: Axes, stations: pd.DataFrame) -> list[Artist]:
        """Those of `stations_of`. Returns the keys for a legend."""
        stations = stations.assign(east=self.eastings(stations["longitude"]))
        stations = stations[stations["east"].between(self.west, self.east)]
        stations = stations[stations["latitude"].between(self.south, self.north)]
        sound, doubted = stations[~stations["is_doubted"]], stations[stations["is_doubted"]]
        size = float(np.clip(1100 / max(len(stations), 1), 10, 26))
        keys: list[Artist] = []
        if len(sound):
            dots = axes.scatter(sound["east"], sound["latitude"], size, "k", marker="^", label="station", zorder=4)
            dots.set(edgecolor="white", linewidth=0.35, gid="stations")
            keys.append(dots)
        if len(doubted):
            crosses = axes.scatter(doubted["east"], doubted["latitude"], 48, "#d7191c", marker="X", zorder=5)
            crosses.set(edgecolor="white", linewidth=0.6, label="doubted station", gid="doubted")
            keys.append(crosses)
        for name, station in doubted.iterrows() if len(doubted) <= _MOST_NAMED else ():
            place = station["east"], station["latitude"]
            label = axes.annotate(str(name), place, (4, 4), textcoords="offset points", fontsize=7, color="#a50f15")
            label.set(
                parse_math=False, in_layout=False, zorder=5, path_effects=[withStroke(linewidth=2, foreground="w")]
            )
        return keys


def stations_of(epoch: xr.Dataset) -> pd.DataFrame:
    """The stations that an epoch used. ``is_doubted`` is for wrong coordinates, or disagreeing with the rest."""
    stations = station_table(epoch).assign(is_doubted=False)
    if stations.empty:
        return stations
    used = station_residuals(epoch).set_index("station")
    stations = stations.loc[used.index]
    return stations.assign(is_doubted=used["suspect"] | (stations["doubt"] != ""))


def _degrees(value: float, sides: str) -> str:
    side = "" if round(value, 6) % 180 == 0 else sides[int(value < 0)]
    return f"{abs(round(value, 6)):g}°{side}"
