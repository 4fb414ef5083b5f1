"""SINEX_TRO 0.01, 1.00 and 2.00: zenith delays, stations, slants and residuals."""

import functools

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.sinex_blocks import Sinex
from gnss_tomo_gpu.io.formats.sinex_sites import positions
from gnss_tomo_gpu.io.gradient_conventions import PRODUCER
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.tables import delay_table, residual_table, slant_table
from gnss_tomo_gpu.io.tables.schema import Origin
from gnss_tomo_gpu.physics.station_names import match_names
from gnss_tomo_gpu.physics.station_places import POSITION

_ZENITH_FIELDS = ("TROTOT", "TRODRY", "TROWET", "TGNTOT", "TGNWET", "TGETOT", "TGEWET", "PRESS")
_SLANT_FIELDS = ("SLTTOT", "SLTDRY", "SLTWET", "SLTGRD", "SLTTGW", "SATRES", "SAT", "SATELE", "SATAZI")


def recognise(file: TextFile) -> bool:
    """Whether the first line says so."""
    return file.head.lstrip().startswith("%=TRO")


def issued(file: TextFile) -> str:
    """The creation time in the first line, as text that sorts by time."""
    created = "".join(file.head.split()[3:4])
    return created if created[2:3] != ":" else ("19" if created > "51" else "20") + created


def parse_delays(file: TextFile) -> Rows:
    """The file's rows of the `read_tropo` table."""
    sinex = Sinex(file)
    with sinex.reading("TROP/SOLUTION", "delay") as origin:
        fields = sinex.solution(origin, "TROP/SOLUTION", "TROPO", _ZENITH_FIELDS)
        table = fields.only(["station", "time"]).assign(
            ztd_m=_first_of(fields, "TROTOT"),
            zhd_m=_first_of(fields, "TRODRY"),
            zwd_m=_first_of(fields, "TROWET"),
            ztd_sigma_m=_first_of(fields, "TROTOT STDDEV", "TROWET STDDEV"),
            gradient_north_m=_first_of(fields, "TGNWET", "TGNTOT"),
            gradient_east_m=_first_of(fields, "TGEWET", "TGETOT"),
            pressure_hPa=_first_of(fields, "PRESS"),
        )
        if file.head.split()[2:3] == ["NGL"]:  # the agency that made the file
            table = table.assign(**{PRODUCER: "NGL"})
        return delay_table.checked(_with_positions(table, sinex), origin)


def parse_stations(file: TextFile) -> Rows:
    """The file's rows of the `read_stations` table."""
    return positions(Sinex(file))


def parse_slants(file: TextFile) -> Rows:
    """The file's rows of the `read_slants` table."""
    sinex = Sinex(file)
    with sinex.reading("SLANT/SOLUTION", "slant") as origin:
        fields = _slant_fields(sinex, origin, "SAT", "SATAZI", "SATELE")
        table = fields.only(["station", "time"]).assign(
            satellite=fields["SAT"],
            azimuth_deg=fields["SATAZI"],
            elevation_deg=fields["SATELE"],
            swd_m=_slant_wet_delays_m(fields),
        )
        table = _with_positions(table, sinex)
        is_whole = np.isfinite(table["latitude"] + table["azimuth_deg"] + table["elevation_deg"] + table["swd_m"])
        if not len(table := table[is_whole]):
            raise file.error("no slant has a station position, a direction, and SLTWET or both SLTTOT and SLTDRY")
        if incomplete := len(fields) - len(table):
            file.warn(f"left out {incomplete} slants that lack a station position, a direction or a wet delay")
        origin.require(table["swd_m"] != 0, table.cells("swd_m"), "was never estimated")
        sigma_m = _first_of(fields, "SLTTOT STDDEV", "SLTWET STDDEV")[is_whole]
        if (known := sigma_m > 0).any():
            if not known.all():
                file.warn(f"{(~known).sum()} slants have no STDDEV and took the largest")
            table = table.assign(sigma_m=np.where(known, sigma_m, sigma_m[known].max()))
        return slant_table.checked(table, origin)


def parse_residuals(file: TextFile) -> Rows:
    """The file's rows of the `read_residuals` table."""
    sinex = Sinex(file)
    with sinex.reading("SLANT/SOLUTION", "residual") as origin:
        fields = _slant_fields(sinex, origin, "SAT", "SATRES")
        names = {"SAT": "satellite", "SATRES": "residual_m", "SATAZI": "azimuth_deg", "SATELE": "elevation_deg"}
        return residual_table.checked(fields.assign(**{new: fields.get(old) for old, new in names.items()}), origin)


def _slant_fields(sinex: Sinex, origin: Origin, *required: str) -> Rows:
    fields = sinex.solution(origin, "SLANT/SOLUTION", "SLANT", _SLANT_FIELDS)
    if missing := [name for name in required if name not in fields]:
        raise sinex.file.error(f"SLANT/SOLUTION has no field {', '.join(missing)}")
    return fields


def _slant_wet_delays_m(fields: Rows) -> np.ndarray:
    """SLTWET is only the symmetric part, so it stands without the gradient and residual only as a last resort."""
    symmetric_m = _first_of(fields, "SLTWET")
    gradient_m = _first_of(fields, "SLTTGW", "SLTGRD")
    residual_m = _first_of(fields, "SATRES")
    total_less_dry_m = _first_of(fields, "SLTTOT") - _first_of(fields, "SLTDRY")
    known_parts_m = symmetric_m + np.nan_to_num(gradient_m) + np.nan_to_num(residual_m)
    return _first_known(symmetric_m + (gradient_m + residual_m), total_less_dry_m, known_parts_m)


def _first_of(fields: Rows, *names: str) -> np.ndarray:
    """In each row, the first of some fields that has a value."""
    return _first_known(*map(fields.get, names))


def _first_known(*choices: np.ndarray) -> np.ndarray:
    return functools.reduce(lambda first, second: np.where(np.isnan(first), second, first), choices)


def _with_positions(table: Rows, sinex: Sinex) -> Rows:
    sites = positions(sinex)
    codes, names = pd.factorize(table["station"])
    matches, number_of = match_names(names, sites["station"]), {name: row for row, name in enumerate(sites["station"])}
    rows = np.array([number_of.get(matches.get(name), -1) for name in names], int)[codes]
    return table.assign(**{name: np.append(sites[name], np.nan)[rows] for name in POSITION})
