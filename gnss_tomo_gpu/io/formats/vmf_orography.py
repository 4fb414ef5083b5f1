"""The ellipsoidal heights of the VMF grids' nodes, from north to south and then from west to east."""

import re

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.files import TextFile

_VMF1_HEADER = re.compile(r"\s*90\.0+ +-90\.0+ +0\.0+ +360\.0+ +2\.0+ +2\.50* *\n")
_COLUMN_OF_HEIGHTS = re.compile(r"( *-?\d{1,4}\.\d+ *\n){1000}")
_VMF3_STEPS_DEG = {2592: 5.0, 64800: 1.0}  # by the number of cells


def recognise(file: TextFile) -> bool:
    """VMF1's has a header. VMF3's is one long column."""
    return bool(_VMF1_HEADER.match(file.head) or _COLUMN_OF_HEIGHTS.match(file.head))


def parse(file: TextFile) -> pd.DataFrame:
    """`latitude, longitude, height_m`."""
    header = _VMF1_HEADER.match(file.head)
    words = file.content[header.end() if header else 0 :].split()
    heights_m = pd.to_numeric(pd.Series(words).str.decode("utf-8"), errors="coerce").to_numpy(float)
    if not (sound := (heights_m > -500) & (heights_m < 9000)).all():
        raise file.error(f"its value number {sound.argmin() + 1:,} is not a height in metres")
    if header:
        latitudes, longitudes = np.linspace(90, -90, 91), np.linspace(0, 360, 145)
    else:
        step_deg = _VMF3_STEPS_DEG.get(len(words), 5.0 if len(words) < 3000 else 1.0)
        latitudes, longitudes = np.arange(90 - step_deg / 2, -90, -step_deg), np.arange(step_deg / 2, 360, step_deg)
    if len(words) != (expected := len(latitudes) * len(longitudes)):
        raise file.error(f"it has {len(words):,} heights, and its grid has {expected:,} nodes")
    nodes = pd.MultiIndex.from_product([latitudes, longitudes], names=["latitude", "longitude"]).to_frame(index=False)
    return nodes.assign(height_m=heights_m)[nodes["longitude"] < 360]
