"""Formats that users have at hand and that are not read, with what to give instead."""

import re
from pathlib import Path
from typing import NamedTuple

_RUN_PPP = "process it with PRIDE PPP-AR, RTKLIB or GipsyX, and give their output as --tropo"
_NOT_NEEDED = "it is input to GNSS software, and a solve does not need it"
_AS_PRIOR = "give it as --prior"


class Unread(NamedTuple):
    """A format, known by a pattern in its opening bytes."""

    name: str
    advice: str
    pattern: bytes

    def __str__(self) -> str:
        return f"it is {self.name}; {self.advice}"


_RINEX = rb"(?m)^[ \d.]{20}%s.*RINEX VERSION / TYPE"
UNREAD = (
    Unread("a compressed RINEX observation file", _RUN_PPP, rb"CRINEX VERS"),
    Unread("a RINEX observation file", _RUN_PPP, _RINEX % b"O"),
    Unread("a RINEX clock file", _NOT_NEEDED, rb"(?m)^[ \d.]{20,21}C.*RINEX VERSION / TYPE"),
    Unread("a RINEX navigation file", "give SP3 files as --orbits, or no orbits at all", _RINEX % b"[NGHELC]"),
    Unread("an ANTEX file", _NOT_NEEDED, rb"ANTEX VERSION / SYST"),
    Unread("an IONEX map of the ionosphere", _NOT_NEEDED, rb"IONEX VERSION / TYPE"),
    Unread("a file of signal biases", _NOT_NEEDED, rb"\A%=BIA"),
    Unread("an ORBEX file of attitudes", "give SP3 files as --orbits", rb"\A%=ORBEX"),
    Unread(
        "an RTKLIB file of positions",
        "give the .stat file that out-outstat=residual writes beside it",
        rb"(?m)\A% program *: *(RTK|rtk|rnx2)|^% +(GPST|UTC) .*Q +ns ",
    ),
    Unread(
        "a site-wise VMF file", "give the grids as --vmf", rb"\A(#.*\n)*\w{4,8} +\d{5}\.\d\d +0\.001\d+ +0\.000\d+ "
    ),
    Unread(
        "PRIDE's list of first positions", "give its pos or kin files", rb"\A( *\w{4}( +-?\d{1,7}\.\d+){3} *\r?\n)+\Z"
    ),
    Unread("a GPT2 or GPT3 grid", "give VMF1 or VMF3 grids as --vmf", rb"\A% +lat +lon +p:a0"),
    Unread("a BUFR message", "give the same delays in COST-716, or soundings as a table", rb"\A[\s\w\x01]{0,60}BUFR\0"),
    Unread("a GRIB weather model", _AS_PRIOR, rb"\AGRIB"),
    Unread("NetCDF", f"if it is a weather model, {_AS_PRIOR}", rb"\A(\x89HDF|CDF[\x01\x02\x05])"),
    Unread(
        "a raw stream from a receiver", f"convert it to RINEX, {_RUN_PPP}", rb"\A(\xd3[\0-\x03]|\xb5\x62|\$@.{0,6}\0)"
    ),
    Unread("an Excel workbook", "save its sheet as CSV", rb"\A\xd0\xcf\x11\xe0"),
)
_OPENING_BYTES = 4096
_BY_NAME = Unread(
    "named as observations, navigation or a product for positioning",
    _NOT_NEEDED,
    rb"(?i).*(_[GRECJISM][NO]\.[cr][rn]x|\.(\d\d[odnglp]|clk(_\w+)?|bia|bsx|erp|obx|atx|inx))(\.(gz|z|bz2|zip))?",
)


def unread_format(content: bytes) -> Unread | None:
    """The one that a file is, if any."""
    return next((known for known in UNREAD if re.search(known.pattern, content[:_OPENING_BYTES])), None)


def unread_by_name(path: Path) -> Unread | None:
    """For a file whose content is lost. The IGS's names tell what it was."""
    return _BY_NAME if re.fullmatch(_BY_NAME.pattern, path.name.encode(errors="replace")) else None
