"""The VMF1 and VMF3 grids of TU Wien: one epoch a file."""

import re

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.bad_rows import counting_bad_rows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.records import Records, calendar_time
from gnss_tomo_gpu.io.tables.vmf_table import LIMITS

_DATA_TYPES = re.compile(r"^! *Data_types: *VMF([13]) *\(lat lon ah aw zhd zwd\)", re.MULTILINE | re.IGNORECASE)
_CREATED = re.compile(r"created: *(\d{4}-\d\d-\d\d)")
_LIMITS = {"latitude": (-90, 90), "longitude": (-180, 360), **LIMITS}


def recognise(file: TextFile) -> bool:
    """Whether the header declares the columns of either."""
    return _DATA_TYPES.search(file.head) is not None


def issued(file: TextFile) -> str:
    """The creation date in the header, as text that sorts by time; empty if there is none."""
    match = _CREATED.search(file.head)
    return match[1] if match else ""


def parse(file: TextFile) -> pd.DataFrame:
    """The file's rows of the `read_vmf` table."""
    records = Records.of(file, width=80)
    is_header = records.starting_with(b"!")
    header, nodes = records[is_header], records[~is_header]

    epoch, start = _entry(header, "Epoch")
    time = calendar_time(epoch.field(start)[0].decode(errors="replace"))
    epoch.require(np.array([time is not None]), "the date and time are not valid")
    scale, start = _entry(header, "Scale_factor")
    scale.require(scale.separated_numbers(["factor"], start)["factor"] == 1, "the scale factor is not 1")

    nodes.require_whole_last_line()
    with counting_bad_rows(file, len(nodes)) as bad_rows:
        nodes = nodes.marking(bad_rows)
        values = nodes.separated_numbers(list(_LIMITS))
        for name, limits in _LIMITS.items():
            nodes.require_between(name, values[name], *limits)
        _require_whole_grid(header, nodes, values["latitude"], values["longitude"])
        columns = {"time": np.full(len(nodes), time, dtype="datetime64[ns]"), **values}
        if _DATA_TYPES.findall(file.head)[0] == "3":
            columns["version"] = np.full(len(nodes), 3.0)
        return bad_rows.dropped_from(pd.DataFrame(columns, nodes.line_numbers))


def _entry(header: Records, key: str) -> tuple[Records, int]:
    """The header line with this key, and the column at which its value starts."""
    label = f"! {key}:".encode()
    line = header[header.starting_with(label)][:1]
    if not len(line):
        raise header.file.error(f"the header has no {key}")
    return line, len(label)


def _require_whole_grid(header: Records, nodes: Records, latitude: np.ndarray, longitude: np.ndarray) -> None:
    line, start = _entry(header, "Range/resolution")
    names = ["south", "north", "west", "east", "latitude step", "longitude step"]
    south, north, west, east, latitude_step, longitude_step = line.separated_numbers(names, start).values()
    line.require(np.minimum(latitude_step, longitude_step) > 1e-3, "the resolution is not positive")
    for steps in ((latitude - south) / latitude_step, (longitude - west) / longitude_step):
        nodes.require(np.abs(steps - np.round(steps)) < 1e-3, "the position is not on the header's grid")
    rows = np.round(np.abs(north - south) / latitude_step) + 1
    columns = np.round(np.abs(east - west) / longitude_step) + (np.abs(east - west) < 360)  # 360° repeats 0°
    if len(nodes) < (expected := (rows * columns).item()):
        last_line = int(np.append(header.line_numbers, nodes.line_numbers).max())
        raise nodes.file.error(f"the file is cut short after {len(nodes)} of its {expected:.0f} grid points", last_line)
