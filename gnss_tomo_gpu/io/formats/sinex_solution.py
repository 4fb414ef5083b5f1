"""The stations' positions in a SINEX solution."""

import re

import pandas as pd

from gnss_tomo_gpu.io.bad_rows import counting_bad_rows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.words import Line, as_numbers, word_table
from gnss_tomo_gpu.io.tables.schema import Origin, conform
from gnss_tomo_gpu.io.tables.station_table import GEODETIC
from gnss_tomo_gpu.physics.geodesy import geodetic_from_ecef

_FIELDS = ["index", "type", "station", "point", "solution", "epoch", "unit", "constraint", "value"]
_AXES = ["STAX", "STAY", "STAZ"]
_ANTENNA_HEIGHT = re.compile(r" (\S+) .* UNE +(-?\d*\.\d+)")


def recognise(file: TextFile) -> bool:
    """Whether it opens as SINEX does."""
    return file.head.lstrip().startswith("%=SNX")


def issued(file: TextFile) -> str:
    """The end of its data, as text that sorts by time."""
    times = re.findall(r"(\d\d)?(\d\d):(\d{3}:\d{5})", file.head.lstrip().partition("\n")[0])
    return "".join(f"{'19' if year > '50' else '20'}{year}:{rest}" for _, year, rest in times[2:3])


def parse(file: TextFile) -> pd.DataFrame:
    """The file's rows of the `read_stations` table: each station's last solution, at its antenna."""
    lines = [(number, " ".join(text.split()[: len(_FIELDS)])) for number, text in _block(file, "SOLUTION/ESTIMATE")]
    lines = [line for line in lines if re.match(r"\S+ STA[XYZ] ", line[1])]
    if not lines:
        raise file.error("it has no STAX, STAY and STAZ in a SOLUTION/ESTIMATE block")
    with counting_bad_rows(file, len(lines)) as bad_rows:
        origin = Origin("station", file, bad_rows)
        words = word_table(origin, lines, _FIELDS).frame()
        origin.require((words["unit"] == "m").to_numpy(), words["unit"], "is not m")
        values = origin.sound_rows(words.assign(value=as_numbers(origin, words["value"]), line=words.index))
        solutions = values.drop_duplicates(["station", "point", "solution", "type"], keep="last")
        keys = ["station", "point", "solution"]
        xyz_m = solutions.pivot(index=keys, columns="type", values="value").reindex(columns=_AXES)
        table = xyz_m.join(solutions.groupby(keys)["line"].max()).reset_index().set_index("line").sort_index()
        if (partial := table[_AXES].isna().any(axis=1)).any():
            origin.reject(table.index[partial], "the station lacks one of STAX, STAY and STAZ")
        table = table[~partial].drop_duplicates("station", keep="last")

        matches = (_ANTENNA_HEIGHT.match(text) for _, text in _block(file, "SITE/ECCENTRICITY"))
        above_marker_m = table["station"].map({match[1]: float(match[2]) for match in matches if match})
        latitude, longitude, height_m = geodetic_from_ecef(table[_AXES].to_numpy(float))
        table = table.assign(latitude=latitude, longitude=longitude, height_m=height_m + above_marker_m.fillna(0.0))
        return conform(table, GEODETIC, origin).astype({"station": str})


def _block(file: TextFile, name: str) -> list[Line]:
    """Its lines of data. The rest of the file is not split, as its matrices can be huge."""
    start = file.content.find(f"\n+{name}".encode())
    if start < 0:
        return []
    first_line = file.content.count(b"\n", 0, start) + 2
    end = file.content.find(f"\n-{name}".encode(), start)
    if end < 0:
        raise file.error(f"the file is cut short: its block {name} is not closed", first_line)
    lines = enumerate(file.content[start + 1 : end].decode().split("\n"), start=first_line)
    return [(number, text) for number, text in lines if text.startswith(" ")]
