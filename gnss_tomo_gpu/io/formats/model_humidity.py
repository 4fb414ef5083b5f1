"""Whether a weather model's relative humidity is over water, or over ice in cold air. No file says; the model tells."""

import re
from collections.abc import Hashable, Mapping
from typing import NamedTuple

# NCEP's generating processes (its Office Note 388, table A): HRRR, NAM, RUC, NMM and RAP.
_NCEP_REGIONAL_PROCESSES = {83, 84, 86, 89, 105}
_NCEP_REGIONAL = re.compile(r"(?<![a-z])(nam|rap|ruc|hrrr|rapid refresh)(?![a-z])")
_NCEP = re.compile(r"(?<![a-z])(kwbc|ncep|nmc|gfs|gdas|gefs)(?![a-z])|national cent(er|re)s for environmental pred")
_NCEP_GLOBAL = re.compile(r"(?<![a-z])(gfs|gdas|gefs|cfsr?|fnl|reanalysis)(?![a-z])")
_ECMWF = re.compile(r"(?<![a-z])(ecmw?f|era-?5)|european centre for medium")
_OF_THE_MAKER = re.compile(r"institution|title|source|cent(er|re)|generating_process", re.IGNORECASE)


class Saturation(NamedTuple):
    """What a relative humidity is a share of, and how that is known."""

    over: str  # "water", or "ice" in cold air
    reason: str
    is_guess: bool = False

    def __str__(self) -> str:
        meaning = "ice in cold air" if self.over == "ice" else self.over
        return f"r is taken as over {meaning}, since {self.reason}; --humidity-over overrides that"


def saturation_of(attributes: Mapping[Hashable, object]) -> Saturation:
    """From the attributes of a file and of its field, in GRIB or NetCDF.

    Converters keep the centre and lose the model, whose name may then be only in the file's history.
    """
    maker = " ".join(str(value) for name, value in attributes.items() if _OF_THE_MAKER.search(str(name))).lower()
    history = re.sub(r"\S*/", "", str(attributes.get("history", "")).lower())  # without the folders of its files
    process = attributes.get("GRIB_generatingProcessIdentifier")
    if _NCEP.search(maker):
        names = "" if process else f"{maker} {history}"
        if process in _NCEP_REGIONAL_PROCESSES or _NCEP_REGIONAL.search(names):
            return Saturation("water", "it is from one of NCEP's regional models")
        if process or _NCEP_GLOBAL.search(names):
            return Saturation("ice", "it is from one of NCEP's global models")
        return Saturation("ice", "it is from NCEP and does not name its model; NAM, RAP and HRRR are over water", True)
    if _ECMWF.search(maker) or "grib_to_netcdf" in history:  # its older files tell only by the program that made them
        return Saturation("ice", "it is from ECMWF")
    return Saturation("water", "it names neither ECMWF nor NCEP")
