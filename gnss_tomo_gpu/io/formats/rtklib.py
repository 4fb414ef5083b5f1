"""RTKLIB's solution status, from a PPP run with ``out-outstat=residual``. Its times are GPS time."""

import re

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.bad_rows import counting_bad_rows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.program_output import ProgramOutput, position_of
from gnss_tomo_gpu.io.formats.words import Line, as_numbers, numbered_lines, word_table
from gnss_tomo_gpu.io.tables import delay_table, residual_table
from gnss_tomo_gpu.io.tables.schema import Origin
from gnss_tomo_gpu.physics.time import GPS_ORIGIN, utc_from_gps
from gnss_tomo_gpu.physics.zenith import saastamoinen, standard_pressure

# The leading fields of each record. Forks add more.
_FIELDS = {
    "$POS": ["status", "x", "y", "z"],
    "$TROP": ["status", "receiver", "total", "sigma"],
    "$TRPG": ["status", "receiver", "north", "east", "north sigma", "east sigma"],
    "$SAT": ["satellite", "frequency", "azimuth", "elevation", "code", "phase", "valid"],
}
_FIXED, _PPP = 1, 6  # statuses; a relative solution can be fixed too
_LEAST_TOTAL_M = 0.5  # a relative solution writes only the wet part
_LEAST_SIGMA = 1e-6  # below what the files can hold
_RINEX_2_NAME = re.compile(r"(\w{4})\d{3}[0a-xA-X](\d\d)?")
_DATED_NAME = re.compile(r"(.+?)-(?:19|20)\d\d-?(?:\d{3}|\d\d-?\d\d)(?:[-T].*|\d{2}|\d{4}|\d{6})?")


def recognise(file: TextFile) -> bool:
    """Whether it has a record of a position."""
    return re.search(r"^\$POS,\d+,[\d.]+,\d,", file.head, re.MULTILINE) is not None


def parse(file: TextFile) -> ProgramOutput:
    """The position, and the delays and residuals if the file has them."""
    lines: dict[str, list[Line]] = {kind: [] for kind in _FIELDS}
    for number, text in numbered_lines(file):
        kind, _, rest = text.partition(",")
        if kind in lines:
            words = rest.split(",")
            if kind == "$TRPG" and len(words) == 6:  # with no sigmas
                words += ["0", "0"]
            lines[kind].append((number, " ".join(words[: 2 + len(_FIELDS[kind])])))
    if not file.content.endswith(b"\n"):
        raise file.error("the file is cut short", file.content.count(b"\n") + 1)

    with counting_bad_rows(file, sum(map(len, lines.values()))) as bad_rows:
        origin, station = Origin("solution", file, bad_rows), station_of(file)
        positions, totals, factors, sights = (_records(origin, lines[kind], kind) for kind in _FIELDS)
        totals, factors, sights = (_of_solutions(rows, positions) for rows in (totals, factors, sights))
        solved = _solved(file, positions, totals)
        best = _best_passes(solved, totals)
        place = position_of(file, station, best["time"].to_numpy(), best[["x", "y", "z"]].to_numpy())
        totals, factors = (rows[rows["solution"].isin(solved.index)] for rows in (totals, factors))
        sights = sights[sights["solution"].isin(best.index)]
        delays = _delays(totals, factors, place.iloc[0]).assign(station=station)
        residuals = _residuals(file, sights).assign(station=station)
        return ProgramOutput(
            delays=delay_table.checked(delays, origin) if len(delays) else None,
            positions=place,
            residuals=residual_table.checked(residuals, origin) if len(residuals) else None,
        )


def station_of(file: TextFile) -> str:
    """The file does not say, so it is the start of its name, less any date."""
    start = re.split(r"[._ ]", file.path.name)[0]
    match = _DATED_NAME.fullmatch(start) or _RINEX_2_NAME.fullmatch(start)
    return match[1] if match else start


def _records(origin: Origin, lines: list[Line], kind: str) -> pd.DataFrame:
    """Indexed by line number."""
    words = word_table(origin, lines, ["week", "second", *_FIELDS[kind]])
    table = words.assign(**{name: as_numbers(origin, words[name]) for name in words if name != "satellite"})
    in_range = table["week"].between(0, 9999) & table["second"].between(0, 604_800)
    origin.require(in_range.to_numpy(), table["second"], "of that week is not a valid time")
    table = origin.sound_rows(table)
    milliseconds = np.round(1000 * (604_800 * table["week"] + table["second"]).to_numpy(float))
    return table.assign(time=utc_from_gps(GPS_ORIGIN + milliseconds.astype("timedelta64[ms]")))


def _of_solutions(rows: pd.DataFrame, positions: pd.DataFrame) -> pd.DataFrame:
    """With the line of the position that each follows, or -1. A combined solution has each time twice, once a pass."""
    before = np.searchsorted(positions.index.to_numpy(int), rows.index.to_numpy(int)) - 1
    lines = np.append(positions.index.to_numpy(int), -1)[before]
    times = np.append(positions["time"].to_numpy(), np.datetime64("NaT", "ns"))[before]
    return rows.assign(solution=np.where(times == rows["time"].to_numpy(), lines, -1))


def _solved(file: TextFile, positions: pd.DataFrame, totals: pd.DataFrame) -> pd.DataFrame:
    """The positions of PPP solutions."""
    is_ppp = (totals["total"].median() > _LEAST_TOTAL_M) if len(totals) else (positions["status"] == _PPP).any()
    is_solved = positions["status"].isin([_FIXED, _PPP])
    if not is_ppp or not is_solved.any():
        raise file.error(
            "it is not a PPP solution: run RTKLIB with pos1-posmode=ppp-static and pos1-tropopt=est-ztdgrad"
        )
    if unsolved := positions["time"].nunique() - positions.loc[is_solved, "time"].nunique():
        file.warn(f"left out {unsolved:,} epochs that have no PPP solution")
    return positions[is_solved]


def _best_passes(solved: pd.DataFrame, totals: pd.DataFrame) -> pd.DataFrame:
    """At each time, the solution whose delay has the least error."""
    sigmas_m = totals.groupby("solution")["sigma"].last().reindex(solved.index)
    return solved.iloc[np.argsort(sigmas_m.to_numpy(), kind="stable")].drop_duplicates("time").sort_values("time")


def _combined(rows: pd.DataFrame, value: str, sigma: str) -> pd.DataFrame:
    """The ``value`` and ``sigma`` of each time: its passes, weighted by the inverse of their variances."""
    weights = np.maximum(rows[sigma], _LEAST_SIGMA) ** -2
    sums = pd.DataFrame({"weight": weights, "value": weights * rows[value]}).groupby(rows["time"]).sum()
    has_sigma = rows[sigma].groupby(rows["time"]).min() > 0
    return pd.DataFrame({"value": sums["value"] / sums["weight"], "sigma": sums["weight"] ** -0.5 * has_sigma})


def _delays(totals: pd.DataFrame, factors: pd.DataFrame, place: pd.Series) -> pd.DataFrame:
    """Its gradients are factors on the total less its own dry delay, which is the standard atmosphere's."""
    total = _combined(totals, "total", "sigma")
    north, east = (_combined(factors, way, f"{way} sigma")["value"].reindex(total.index) for way in ("north", "east"))
    height_m = max(place["height_m"], 0.0)
    wet_m = total["value"] - saastamoinen(standard_pressure(height_m), place["latitude"], height_m)
    columns = {
        "time": total.index,
        "ztd_m": total["value"],
        "ztd_sigma_m": total["sigma"],
        "gradient_north_m": north * wet_m,
        "gradient_east_m": east * wet_m,
        delay_table.MAPPING: "cotangent",
    }
    first_lines = totals.index.to_series().groupby(totals["time"]).min()
    return pd.DataFrame(columns).set_axis(first_lines.to_numpy())


def _residuals(file: TextFile, sights: pd.DataFrame) -> pd.DataFrame:
    """Of the first frequency, which is the ionosphere-free phase. Some programs never set the flag of validity."""
    sights = sights[sights["frequency"] == 1].drop_duplicates(["time", "satellite"], keep="last")
    is_valid = sights["valid"] != 0 if sights["valid"].any() else (sights["phase"] != 0) | (sights["code"] != 0)
    if invalid := (~is_valid).sum():
        file.warn_of_routine(invalid, "residuals that RTKLIB has marked as not valid")
    names = {"azimuth": "azimuth_deg", "elevation": "elevation_deg", "phase": "residual_m"}
    return sights[is_valid].rename(columns=names)
