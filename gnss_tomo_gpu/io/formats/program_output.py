"""What the files of the PPP programs share. Each holds a part of a station's solution, and the readers join them."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.io.files import InputFile, TextFile
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.tables.schema import Origin, conform_rows
from gnss_tomo_gpu.io.tables.station_table import GEODETIC
from gnss_tomo_gpu.physics.geodesy import geodetic_from_ecef

MOST_WANDER_M = 30.0  # of half of a station's positions from their median
_PRODUCTS_FOLDER = "product"  # where PRIDE keeps the orbits and clocks that it has downloaded
# GipsyX leaves the files of every pass beside the last ones. Their content does not tell them apart.
_FINAL_NAMES = {
    "smoothFinal.tdp": re.compile(r".*\.tdp(\.\w+)?"),
    "finalResiduals.out": re.compile(r"\w*Residuals\.out(\.\w+)?"),
}


class ProgramOutput(NamedTuple):
    """The parts that one file holds. Times are UTC."""

    delays: Rows | None = None  # as `delay_table.checked` gives them
    gradients: Rows | None = None  # station, time, until, gradient_north_m, gradient_east_m
    positions: Rows | None = None  # station, time, until, latitude, longitude, height_m
    residuals: Rows | None = None  # as `residual_table.checked` gives them, with directions

    def parts(self) -> dict[str, Rows]:
        """Those that have rows, by name."""
        return {name: table for name, table in self._asdict().items() if table is not None and len(table)}


def position_of(file: TextFile, station: str, times: np.ndarray, xyz_m: np.ndarray, up_m: float = 0.0) -> Rows:
    """One row of `positions`, from estimates (n, 3) and their times. The antenna is ``up_m`` above them."""
    middle_m = np.median(xyz_m, axis=0) if len(xyz_m) > 1 else xyz_m[0]
    if (wander_m := np.median(np.linalg.norm(xyz_m - middle_m, axis=1))) > MOST_WANDER_M:
        raise file.error(f"the receiver of {station} moves by {wander_m:,.0f} m, and only fixed stations can be used")
    latitude, longitude, height_m = map(float, geodetic_from_ecef(middle_m))
    row = {"station": station, "latitude": latitude, "longitude": longitude, "height_m": height_m + up_m}
    place = conform_rows(Rows([1], row), GEODETIC, Origin("station", file))
    return place.assign(station=np.asarray(place["station"]), time=times.min(), until=times.max())


def is_beside(path: Path, folders: Collection[Path]) -> bool:
    """Whether a file is in or under one of the folders that a program has written to, and so is no surprise."""
    return any(folder in folders or (bool(folders) and folder.name == _PRODUCTS_FOLDER) for folder in path.parents)


def without_drafts(files: list[InputFile]) -> list[InputFile]:
    """Less the earlier passes of GipsyX that lie in a folder, beside or under its final one."""
    for final_name, pattern in _FINAL_NAMES.items():
        finished = {file.path.parent for file in files if file.path.name.startswith(final_name)}
        files = [
            file
            for file in files
            if file.named
            or file.path.name.startswith(final_name)
            or not (pattern.fullmatch(file.path.name) and finished.intersection(file.path.parents))
        ]
    return [file for file in files if file.named or not file.path.name.startswith("prefitResiduals")]
