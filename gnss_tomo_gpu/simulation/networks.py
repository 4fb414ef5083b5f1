"""The built-in network: the Hong Kong Satellite Positioning Reference Station Network."""

import pandas as pd

_STATIONS = """
HKCL 22.296 113.908 8    HKFN 22.495 114.138 41   HKKS 22.368 114.312 45   HKKT 22.445 114.067 35
HKLM 22.219 114.120 9    HKLT 22.418 113.997 126  HKMW 22.256 114.003 195  HKNP 22.249 113.894 351
HKOH 22.248 114.229 166  HKPC 22.285 114.038 18   HKQT 22.291 114.213 5    HKSC 22.322 114.141 20
HKSL 22.372 113.928 95   HKSS 22.431 114.269 39   HKST 22.395 114.184 259  HKTK 22.547 114.223 23
HKWS 22.434 114.335 64   T430 22.495 114.138 41
"""


def hong_kong_stations() -> pd.DataFrame:
    """``station, latitude, longitude, height_m`` of its 18 stations."""
    words = _STATIONS.split()
    table = pd.DataFrame({name: words[i::4] for i, name in enumerate(("station", "latitude", "longitude", "height_m"))})
    return table.astype({"latitude": float, "longitude": float, "height_m": float})
