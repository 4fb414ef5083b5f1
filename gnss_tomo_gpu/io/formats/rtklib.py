"""RTKLIB's solution status, from a PPP run with ``out-outstat=residual``. Its times are GPS time."""

import re

import numpy as np

from gnss_tomo_gpu.io.bad_rows import counting_bad_rows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.program_output import ProgramOutput, position_of
from gnss_tomo_gpu.io.formats.words import Line, as_numbers, numbered_lines, word_table
from gnss_tomo_gpu.io.rows import Rows, comes_again, looked_up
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
        place = position_of(file, station, best["time"], np.column_stack([best[axis] for axis in "xyz"]))
        totals, factors = (rows[np.isin(rows["solution"], solved.index)] for rows in (totals, factors))
        delays = _delays(totals, factors, place).assign(station=station)
        residuals = _residuals(file, sights[np.isin(sights["solution"], best.index)]).assign(station=station)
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


def _records(origin: Origin, lines: list[Line], kind: str) -> Rows:
    """Indexed by line number."""
    words = word_table(origin, lines, ["week", "second", *_FIELDS[kind]])
    table = words.assign(
        **{name: as_numbers(origin, words.cells(name)) for name in words.columns if name != "satellite"}
    )
    in_range = (table["week"] >= 0) & (table["week"] <= 9999) & (table["second"] >= 0) & (table["second"] <= 604_800)
    origin.require(in_range, table.cells("second"), "of that week is not a valid time")
    table = origin.sound_rows(table)
    milliseconds = np.round(1000 * (604_800 * table["week"] + table["second"]))
    return table.assign(time=utc_from_gps(GPS_ORIGIN + milliseconds.astype("timedelta64[ms]")))


def _of_solutions(rows: Rows, positions: Rows) -> Rows:
    """With the line of the position that each belongs to. A combined solution has each time twice, once a pass."""
    before = np.searchsorted(positions.index, rows.index) - 1
    follows_its_own = np.append(positions["time"], np.datetime64("NaT", "ns"))[before] == rows["time"]
    by_time = looked_up(rows["time"], positions["time"], positions.index)
    return rows.assign(solution=np.where(follows_its_own, np.append(positions.index, -1)[before], by_time))


def _solved(file: TextFile, positions: Rows, totals: Rows) -> Rows:
    """The positions of PPP solutions."""
    is_ppp = np.median(totals["total"]) > _LEAST_TOTAL_M if len(totals) else (positions["status"] == _PPP).any()
    solved = positions[(positions["status"] == _FIXED) | (positions["status"] == _PPP)]
    if not is_ppp or not len(solved):
        raise file.error(
            "it is not a PPP solution: run RTKLIB with pos1-posmode=ppp-static and pos1-tropopt=est-ztdgrad"
        )
    if unsolved := len(np.setdiff1d(positions["time"], solved["time"])):
        file.warn(f"left out {unsolved:,} epochs that have no PPP solution")
    return solved


def _best_passes(solved: Rows, totals: Rows) -> Rows:
    """At each time, the solution whose delay has the least error."""
    sigmas_m = looked_up(solved.index, totals["solution"], totals["sigma"])
    worst_first = solved[sigmas_m.argsort(kind="stable")[::-1]]
    return worst_first[~comes_again(worst_first["time"])]


def _combined(rows: Rows, value: str, sigma: str) -> Rows:
    """The ``value`` and ``sigma`` of each ``time``: its passes, weighted by the inverse of their variances."""
    times, firsts, numbers = np.unique(rows["time"], return_index=True, return_inverse=True)
    weights = np.maximum(rows[sigma], _LEAST_SIGMA) ** -2
    total = np.bincount(numbers, weights)
    first = rows[value][firsts]  # so that a single pass keeps its value to the bit
    mean = first + np.bincount(numbers, weights * (rows[value] - first[numbers])) / total
    is_single_or_unknown = (np.bincount(numbers) == 1) | (rows[sigma][firsts] <= 0)
    sigmas = np.where(is_single_or_unknown, rows[sigma][firsts], total**-0.5)
    return Rows(rows.index[firsts], {"time": times, "value": mean, "sigma": sigmas})


def _delays(totals: Rows, factors: Rows, place: Rows) -> Rows:
    """Its gradients are factors on the total less its own ZHD, which is the standard atmosphere's."""
    total = _combined(totals, "total", "sigma")
    height_m = np.maximum(place["height_m"], 0.0)
    wet_m = total["value"] - saastamoinen(standard_pressure(height_m), place["latitude"], height_m)
    columns = {"ztd_m": total["value"], "ztd_sigma_m": total["sigma"], delay_table.MAPPING: "cotangent"}
    for way in "north", "east":
        factor = _combined(factors, way, f"{way} sigma")
        columns[f"gradient_{way}_m"] = looked_up(total["time"], factor["time"], factor["value"]) * wet_m
    return total.assign(**columns)


def _residuals(file: TextFile, sights: Rows) -> Rows:
    """Of the first frequency, which is the ionosphere-free phase. Some programs never set the flag of validity."""
    sights = sights[sights["frequency"] == 1]
    sights = sights[~comes_again(sights["time"], sights["satellite"])]
    is_valid = sights["valid"] != 0 if sights["valid"].any() else (sights["phase"] != 0) | (sights["code"] != 0)
    if invalid := (~is_valid).sum():
        file.warn_of_routine(invalid, "residuals that RTKLIB has marked as not valid")
    sights = sights[is_valid]
    return sights.assign(azimuth_deg=sights["azimuth"], elevation_deg=sights["elevation"], residual_m=sights["phase"])
