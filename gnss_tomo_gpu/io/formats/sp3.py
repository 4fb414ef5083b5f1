"""SP3 orbits, versions a to d."""

import re

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.bad_rows import counting_bad_rows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.records import Records
from gnss_tomo_gpu.physics.time import SECOND, utc_from_gps

_OPENING = re.compile(r"\s*#[a-d ][PV ]\d{4} .*\n\s*##")
_SATELLITE = re.compile(r"([A-Z]?) ?(\d\d?)")
_OTHER_RECORDS = (b"#", b"+", b"%", b"/*", b"V", b"EP", b"EV", b"EOF")
_UTC_SYSTEMS = ("UTC", "GLO")
_SECONDS_BEHIND_GPS = {"GPS": 0, "ccc": 0, "": 0, "GAL": 0, "QZS": 0, "IRN": 0, "BDT": 14, "TAI": -19}
_COORDINATE_FIELDS = [("x", 4, 18), ("y", 18, 32), ("z", 32, 46)]
_PREDICTED_FLAG = (79, 80)


def recognise(file: TextFile) -> bool:
    """Whether the file opens with the two header lines of SP3."""
    return _OPENING.match(file.head) is not None


def parse(file: TextFile) -> pd.DataFrame:
    """The file's rows of the `read_orbits` table, with `predicted` and the sampling interval `step_s`."""
    records = Records.of(file, width=80)
    is_epoch, is_position = records.starting_with(b"*"), records.starting_with(b"P")
    epochs, positions, others = records[is_epoch], records[is_position], records[~is_epoch & ~is_position]
    others.require(others.starting_with(*_OTHER_RECORDS), "not an SP3 record")
    if not len(positions):
        raise file.error("it holds no positions")
    _require_all_epochs(others, len(epochs), last_line=int(records.line_numbers[-1]))

    times = epochs.times(1, 31)
    epochs.require(~np.isnat(times), "the date and time are missing")
    steps_s = np.diff(times) / SECOND
    epochs[1:].require(steps_s > 0, "the epoch is not later than the one before it")
    epoch = np.cumsum(is_epoch)[is_position] - 1
    positions.require(epoch >= 0, "a position comes before the first epoch")

    if not file.content.endswith(b"\n") and is_position[-1]:
        positions[-1:].numbers(*_COORDINATE_FIELDS[-1])  # refuses a file that is cut short
    with counting_bad_rows(file, len(positions)) as bad_rows:
        positions = positions.marking(bad_rows)
        xyz_km = np.column_stack([positions.numbers(*field) for field in _COORDINATE_FIELDS])
        known = np.count_nonzero(xyz_km, axis=1) > 0
        radius_km = np.hypot.reduce(xyz_km[known], axis=1)
        positions[known].require_between("the orbit's radius (km)", radius_km, 6400, 1e5)
        if not known.all():
            file.warn(f"left out {np.count_nonzero(~known)} positions that are marked as missing")
        columns = {
            "time": _as_utc(times, others)[epoch],
            "satellite": _satellites(positions),
            **dict(zip(["x_m", "y_m", "z_m"], 1000 * xyz_km.T, strict=True)),
            "predicted": positions.field(*_PREDICTED_FLAG) == b"P",
            "step_s": np.median(steps_s) if steps_s.size else 0.0,
        }
        return bad_rows.dropped_from(pd.DataFrame(columns, positions.line_numbers)[known])


def _require_all_epochs(records: Records, found: int, last_line: int) -> None:
    """Old files have no EOF line, so without one the header's count shows whether the file is whole."""
    if not records.starting_with(b"EOF").any():
        declared = records[:1].numbers("the number of epochs", 32, 39)[0]
        if found < declared:
            raise records.file.error(f"the file is cut short after {found} of its {declared:.0f} epochs", last_line)


def _as_utc(times: np.ndarray, records: Records) -> np.ndarray:
    descriptor = records[records.starting_with(b"%c")][:1]
    system = "".join(descriptor.texts(9, 12)[0])
    if system in _UTC_SYSTEMS:
        return times
    descriptor.require(np.array([system in _SECONDS_BEHIND_GPS]), f"unknown time system {system!r}")
    return utc_from_gps(times + _SECONDS_BEHIND_GPS[system] * SECOND)


def _satellites(positions: Records) -> np.ndarray:
    """Names such as G01. Version a gives a bare number, which means GPS."""
    texts, index = positions.texts(1, 4)
    matches = [_SATELLITE.fullmatch(text) for text in texts]
    positions.require(np.array([match is not None for match in matches])[index], "not a satellite's name")
    names = [f"{match[1] or 'G'}{int(match[2]):02d}" if match else "" for match in matches]
    return np.array(names, dtype=object)[index]
