"""GipsyX's time-dependent parameters and its residuals. Its times are GPS seconds from 2000-01-01 12:00."""

import re

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.bad_rows import counting_bad_rows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.program_output import ProgramOutput, position_of
from gnss_tomo_gpu.io.formats.words import as_numbers, numbered_lines, word_table
from gnss_tomo_gpu.io.tables import delay_table, residual_table
from gnss_tomo_gpu.io.tables.schema import Origin
from gnss_tomo_gpu.physics.time import utc_from_gps

_J2000 = np.datetime64("2000-01-01T12:00", "ns")
_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_PARAMETER_LINE = re.compile(rf"^ *(?:{_NUMBER} +){{4}}\.?(?:Station|Satellite|Source)\.", re.MULTILINE)
_RESIDUAL_LINE = re.compile(rf"^ *{_NUMBER} +\{{\S+\(\d+\)-\S+\(\d+\)\}} +\S+ +{_NUMBER} ", re.MULTILINE)
_PARAMETER = r"Station\.(?P<station>[^.\s]+)\.(?:Trop\.|State\.Pos\.)(?P<name>WetZ|DryZ|GradNorth|GradEast|X|Y|Z)\s*$"
_LINK = r"^\{(?P<station>.+?)\(\d+\)-(?P<satellite>.+?)\(\d+\)\}$"
_RESIDUAL_FIELDS = ["second", "link", "type", "residual_m", "elevation_deg", "azimuth_deg", "nadir", "yaw"]
_PHASE = re.compile(r"\} +IonoFreeL")


def recognise(file: TextFile) -> bool:
    """Whether it has a line of either kind."""
    return bool(_RESIDUAL_LINE.search(file.head) or _PARAMETER_LINE.search(file.head))


def parse(file: TextFile) -> ProgramOutput:
    """A file of parameters has the delays and positions."""
    return _residuals(file) if _RESIDUAL_LINE.search(file.head) else _parameters(file)


def _parameters(file: TextFile) -> ProgramOutput:
    wanted = re.compile(_PARAMETER)
    lines = [line for line in numbered_lines(file) if "Station." in line[1] and wanted.search(line[1])]
    if not lines:
        return ProgramOutput()
    with counting_bad_rows(file, len(lines)) as bad_rows:
        origin = Origin("delay", file, bad_rows)
        words = word_table(origin, lines, ["second", "nominal", "value", "sigma", "parameter"])
        table = words["parameter"].str.extract(_PARAMETER).assign(time=_times(origin, words["second"]))
        table = origin.sound_rows(
            table.assign(**{name: as_numbers(origin, words[name]) for name in ("value", "sigma")})
        )
        table = table.drop_duplicates(["station", "time", "name"], keep="last")
        delays = _delays(table)
        return ProgramOutput(
            delays=delay_table.checked(delays, origin) if len(delays) else None, positions=_positions(file, table)
        )


def _delays(table: pd.DataFrame) -> pd.DataFrame:
    """At each wet delay that was estimated. The dry delay may be written only once."""
    wet = table[(table["name"] == "WetZ") & (table["sigma"] > 0)]
    keys = pd.MultiIndex.from_frame(wet[["station", "time"]])
    is_held_at_zero = (table["value"] == 0) & (table["sigma"] <= 0)  # gradients that were not estimated
    values = table[~is_held_at_zero].pivot(index=["station", "time"], columns="name", values="value")
    values = values.reindex(columns=["DryZ", "GradNorth", "GradEast"])
    values["DryZ"] = values["DryZ"].groupby("station").ffill()
    dry_m, north_m, east_m = values.reindex(keys).to_numpy().T
    columns = {"zhd_m": dry_m, "gradient_north_m": north_m, "gradient_east_m": east_m, delay_table.MAPPING: "cotangent"}
    return wet.rename(columns={"value": "zwd_m", "sigma": "ztd_sigma_m"}).assign(**columns)


def _positions(file: TextFile, table: pd.DataFrame) -> pd.DataFrame | None:
    places = []
    for station, rows in table.groupby("station"):
        xyz_m = rows.pivot(index="time", columns="name", values="value").reindex(columns=list("XYZ")).dropna()
        if len(xyz_m):
            places.append(position_of(file, str(station), rows["time"].to_numpy(), xyz_m.to_numpy()))
    return pd.concat(places, ignore_index=True) if places else None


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
        numbers = {name: as_numbers(origin, words[name]) for name in ("residual_m", "elevation_deg", "azimuth_deg")}
        table = words["link"].str.extract(_LINK).assign(time=_times(origin, words["second"]), **numbers)
        return ProgramOutput(residuals=residual_table.checked(table, origin))


def _times(origin: Origin, words: pd.Series) -> np.ndarray:
    seconds = as_numbers(origin, words)
    in_range = seconds.between(-7e8, 6e9).to_numpy()
    origin.require(in_range, words, "is not a valid time")
    return utc_from_gps(_J2000 + np.round(1000 * np.where(in_range, seconds, 0)).astype("timedelta64[ms]"))
