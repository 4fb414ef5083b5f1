"""GipsyX's time-dependent parameters and its residuals. Its times are GPS seconds from 2000-01-01 12:00."""

import re

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.bad_rows import counting_bad_rows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.program_output import ProgramOutput, position_of
from gnss_tomo_gpu.io.formats.words import as_numbers, numbered_lines, word_table
from gnss_tomo_gpu.io.rows import Cells, Rows, comes_again, looked_up
from gnss_tomo_gpu.io.tables import delay_table, residual_table
from gnss_tomo_gpu.io.tables.schema import Origin
from gnss_tomo_gpu.physics.time import utc_from_gps

_J2000 = np.datetime64("2000-01-01T12:00", "ns")
_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_PARAMETER_LINE = re.compile(rf"^ *(?:{_NUMBER} +){{4}}\.?(?:Station|Satellite|Source)\.", re.MULTILINE)
_RESIDUAL_LINE = re.compile(rf"^ *{_NUMBER} +\{{\S+\(\d+\)-\S+\(\d+\)\}} +\S+ +{_NUMBER} ", re.MULTILINE)
_PARAMETER = re.compile(
    r"Station\.(?P<station>[^.\s]+)\.(?:Trop\.|State\.Pos\.)(?P<name>WetZ|DryZ|GradNorth|GradEast|X|Y|Z)\s*$"
)
_LINK = re.compile(r"^\{(?P<station>.+?)\(\d+\)-(?P<satellite>.+?)\(\d+\)\}$")
_RESIDUAL_FIELDS = ["second", "link", "type", "residual_m", "elevation_deg", "azimuth_deg", "nadir", "yaw"]
_PHASE = re.compile(r"\} +IonoFreeL")


def recognise(file: TextFile) -> bool:
    """Whether it has a line of either kind."""
    return bool(_RESIDUAL_LINE.search(file.head) or _PARAMETER_LINE.search(file.head))


def parse(file: TextFile) -> ProgramOutput:
    """A file of parameters has the delays and positions."""
    return _residuals(file) if _RESIDUAL_LINE.search(file.head) else _parameters(file)


def _parameters(file: TextFile) -> ProgramOutput:
    lines = [line for line in numbered_lines(file) if "Station." in line[1] and _PARAMETER.search(line[1])]
    if not lines:
        return ProgramOutput()
    with counting_bad_rows(file, len(lines)) as bad_rows:
        origin = Origin("delay", file, bad_rows)
        words = word_table(origin, lines, ["second", "nominal", "value", "sigma", "parameter"])
        table = _extracted(words, "parameter", _PARAMETER).assign(time=_times(origin, words.cells("second")))
        table = table.assign(**{name: as_numbers(origin, words.cells(name)) for name in ("value", "sigma")})
        table = origin.sound_rows(table)
        table = table[~comes_again(table["time"], table["name"], table["station"])]
        codes, names = pd.factorize(table["station"], sort=True)
        stations = [table[codes == code] for code in range(len(names))]
        delays = [rows for rows in map(_delays, stations) if len(rows)]
        positions = [rows for own in stations if (rows := _position(file, own))]
        lines_of_delays = np.concatenate([np.empty(0, int), *(rows.index for rows in delays)])
        return ProgramOutput(
            delays=delay_table.checked(Rows(lines_of_delays, Rows.joined(delays).columns), origin) if delays else None,
            positions=Rows.joined(positions) if positions else None,
        )


def _extracted(words: Rows, column: str, pattern: re.Pattern[str]) -> Rows:
    """A column for each of the pattern's groups. It is None where the word does not match."""
    codes, texts = pd.factorize(words[column])
    matches = [pattern.search(text) for text in texts]
    groups = {name: np.array([match and match[name] for match in matches], object) for name in pattern.groupindex}
    return Rows(words.index, {name: values[codes] for name, values in groups.items()})


def _values_at(times: np.ndarray, parameters: Rows, name: str) -> np.ndarray:
    own = parameters[parameters["name"] == name]
    return looked_up(times, own["time"], own["value"])


def _delays(parameters: Rows) -> Rows:
    """At each wet delay of a station that was estimated. The ZHD may be written only once."""
    wet = parameters[(parameters["name"] == "WetZ") & (parameters["sigma"] > 0)]
    is_held_at_zero = (parameters["value"] == 0) & (parameters["sigma"] <= 0)  # gradients that were not estimated
    estimated = parameters[~is_held_at_zero]
    dry = estimated[estimated["name"] == "DryZ"]
    dry = dry[dry["time"].argsort()]
    return wet.only(["station", "time"]).assign(
        zhd_m=np.append(dry["value"], np.nan)[dry["time"].searchsorted(wet["time"], "right") - 1],
        zwd_m=wet["value"],
        ztd_sigma_m=wet["sigma"],
        gradient_north_m=_values_at(wet["time"], estimated, "GradNorth"),
        gradient_east_m=_values_at(wet["time"], estimated, "GradEast"),
        **{delay_table.MAPPING: "cotangent"},
    )


def _position(file: TextFile, parameters: Rows) -> Rows | None:
    times = parameters["time"][parameters["name"] == "X"]
    xyz_m = np.column_stack([_values_at(times, parameters, axis) for axis in "XYZ"])
    xyz_m = xyz_m[np.isfinite(xyz_m).all(axis=1)]
    return position_of(file, parameters["station"][0], parameters["time"], xyz_m) if len(xyz_m) else None


def _residuals(file: TextFile) -> ProgramOutput:
    phases = [(number, text) for number, text in numbered_lines(file) if _PHASE.search(text)]
    lines = [(number, text) for number, text in phases if "DELETED" not in text]
    if len(lines) < len(phases):
        file.warn_of_routine(len(phases) - len(lines), "residuals that GipsyX has deleted")
    if not lines:
        raise file.error("it has no residuals of the ionosphere-free phase")
    with counting_bad_rows(file, len(lines)) as bad_rows:
        origin = Origin("residual", file, bad_rows)
        words = word_table(origin, lines, _RESIDUAL_FIELDS)
        numbers = {
            name: as_numbers(origin, words.cells(name)) for name in ("residual_m", "elevation_deg", "azimuth_deg")
        }
        table = _extracted(words, "link", _LINK).assign(time=_times(origin, words.cells("second")), **numbers)
        return ProgramOutput(residuals=residual_table.checked(table, origin))


def _times(origin: Origin, words: Cells) -> np.ndarray:
    seconds = as_numbers(origin, words)
    in_range = (seconds >= -7e8) & (seconds <= 6e9)
    origin.require(in_range, words, "is not a valid time")
    return utc_from_gps(_J2000 + np.round(1000 * np.where(in_range, seconds, 0)).astype("timedelta64[ms]"))
