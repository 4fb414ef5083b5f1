"""What some files still lack for a solve. The solve's own reading of them has the last word."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.errors import InputError, format_names
from gnss_tomo_gpu.io.descriptions import MODEL, Content, Description
from gnss_tomo_gpu.notices import withheld
from gnss_tomo_gpu.physics.station_names import match_names
from gnss_tomo_gpu.physics.time import format_time
from gnss_tomo_gpu.physics.weather_model import HELD_FOR
from gnss_tomo_gpu.run.folders.sources import KINDS
from gnss_tomo_gpu.run.inputs.given import Inputs
from gnss_tomo_gpu.run.solve import prepare
from gnss_tomo_gpu.settings import Settings

FLAGS = {kind.holds: name for name, kind in KINDS.items() if kind.holds} | {
    MODEL: "prior",
    "gradients": "tropo",
    "geoid": "geoid",
    "terrain": "terrain",
}
"""The flag that takes each kind of data."""
_WITH_SLANTS = "slants", "prior", "profiles", "met", "vmf"
_ROWS_IN_A_TRIAL = 5_000_000
_DAY = np.timedelta64(1, "D")
_MARGINS = {"orbits": np.timedelta64(15, "m"), "VMF grids": np.timedelta64(5, "m"), MODEL: HELD_FOR}


def flag_for(description: Description) -> str:
    """The flag that takes a file with some contents. All of a PPP program's files go together."""
    return "tropo" if description.is_program_output else FLAGS[description.contents[0].holds]


class Lack(NamedTuple):
    """Something that is missing, or is of no use."""

    text: str
    is_fatal: bool


class Readiness:
    """Of the files that were described."""

    def __init__(self, descriptions: Sequence[Description]) -> None:
        self._descriptions = descriptions
        self._delays = self._of("zenith delays") or self._of("slants")

    def lacks(self) -> Iterator[Lack]:
        """The worst come first."""
        if not self._delays:
            yield Lack(f"there are no zenith delays or slants{self._where_delays_are()}", True)
            return
        obstacles = [*self._of_faults(), *self._of_choices(), *self._of_positions()]
        yield from obstacles
        if not any(lack.is_fatal for lack in obstacles):
            yield from self._of_trial()
        yield from self._of_spans()
        yield from self._of_zhd()
        if not self._of("soundings") and not self._of(MODEL):
            yield Lack("with no weather model or soundings for --prior, the first guess is a standard profile", False)

    def _of(self, holds: str) -> list[Content]:
        return [content for each in self._descriptions for content in each.contents if content.holds == holds]

    def _where_delays_are(self) -> str:
        advice = {
            "PRIDE PPP-AR": "PRIDE's are in its ztd files",
            "GipsyX": "GipsyX's are in smoothFinal.tdp",
            "RTKLIB": "RTKLIB writes them with pos1-tropopt=est-ztdgrad",
        }
        return "".join(
            f"; {text}" for name, text in advice.items() if any(each.format_name == name for each in self._descriptions)
        )

    def _of_choices(self) -> Iterator[Lack]:
        if {"tropo", "slants"} <= {flag_for(each) for each in self._descriptions if each.contents}:
            yield Lack("a choice between --tropo and --slants, since a solve takes only one", True)
        if (grids := len({content.grid for content in self._of(MODEL)})) > 1:
            yield Lack(f"a choice among the weather models' {grids} grids, since --prior takes only one", True)

    def _of_positions(self) -> Iterator[Lack]:
        names = {name for content in self._delays for name in content.stations}
        placed = {name for content in (*self._delays, *self._of("stations")) for name in content.placed}
        if unplaced := sorted(names - set(match_names(names, placed))):
            count = f"{len(unplaced)} of {len(names)} stations have no coordinates"
            yield Lack(f"{count}, so give --stations: {format_names(unplaced)}", len(unplaced) == len(names))

    def _of_faults(self) -> Iterator[Lack]:
        if damaged := [each.path.name for each in self._descriptions if each.is_fault]:
            yield Lack(f"these files are refused, so repair or move them: {format_names(damaged)}", True)

    def _of_trial(self) -> Iterator[Lack]:
        """Do all that a solve does before it solves."""
        paths: dict[str, list[str]] = {}
        tried = self._for_trial()
        if len(tried) < sum(bool(each.contents) for each in self._descriptions):
            yield Lack("each file was read, but only those of the first day were tried together", False)
        for each in tried:
            paths.setdefault(flag_for(each), []).append(str(each.archive or each.path))
        grids = {flag: paths.pop(flag)[0] for flag in list(paths) if flag in ("geoid", "terrain")}
        if "slants" in paths:
            paths = {flag: files for flag, files in paths.items() if flag in _WITH_SLANTS}
        faults = []
        with withheld() as caught:
            try:
                prepare(Inputs().updated(**paths), Settings.from_mapping(grids))
            except InputError as error:
                faults.append(Lack(str(error), True))
        yield from faults
        files = tuple(path for each in paths.values() for path in each)  # their own warnings are listed with them
        texts = (str(each) for each in caught if not hasattr(each, "__notes__"))
        yield from (Lack(text, False) for text in dict.fromkeys(texts) if not text.startswith(files))

    def _for_trial(self) -> list[Description]:
        """Of an archive that only a run into a folder could hold, the files of its first day."""
        usable = [each for each in self._descriptions if each.contents]
        first, last = _span(self._delays)
        if sum(content.rows for content in self._delays) <= _ROWS_IN_A_TRIAL and last - first <= 31 * _DAY:
            return usable
        spans = [each.contents[0].span or (first, first) for each in usable]
        return [each for each, span in zip(usable, spans, strict=True) if span[0] <= first + _DAY]

    def _of_spans(self) -> Iterator[Lack]:
        for holds in ("orbits", "VMF grids", "surface weather", "residuals", "soundings", "profiles", MODEL):
            by_name: dict[str, list[Content]] = {}
            for each in self._descriptions:
                name = f"the part of --tropo with {holds}" if each.is_program_output else f"--{FLAGS[holds]} ({holds})"
                for content in each.contents:
                    if content.holds == holds and content.span:
                        by_name.setdefault(name, []).append(content)
            for name, contents in by_name.items():
                yield from self._of_span(name, contents)

    def _of_span(self, name: str, contents: list[Content]) -> Iterator[Lack]:
        holds = contents[0].holds
        first, last = _span(self._delays)
        begins, ends = _span(contents)
        margin = _MARGINS.get(holds, np.timedelta64(1, "h"))
        lasts = KINDS[FLAGS[holds]].before if holds in ("soundings", "profiles") else margin
        spans = "{} to {}; the delays, {} to {}".format(*map(format_time, (begins, ends, first, last)))
        if begins - margin > last or ends + lasts < first:
            yield Lack(f"{name} misses the delays: it spans {spans}", holds == "orbits")
        elif begins - margin > first or ends + lasts < last:
            yield Lack(f"{name} reaches only some of the delays: it spans {spans}", False)

    def _of_zhd(self) -> Iterator[Lack]:
        has_own = all(
            content.columns & {"zwd_m", "zhd_m", "pressure_hPa"} or "ztd_m" not in content.columns
            for content in self._delays
        )
        if has_own or self._of("surface weather") or self._of(MODEL):
            return
        if not (grids := self._of("VMF grids")):
            yield Lack(
                "the delays are totals; without --met, --vmf or a weather model their hydrostatic part is a guess",
                False,
            )
        elif not any("height_m" in content.columns for content in grids):
            yield Lack("the VMF grids give the hydrostatic part, but lack their orography file", False)


def _span(contents: list[Content]) -> tuple[np.datetime64, np.datetime64]:
    spans = np.array([content.span for content in contents])
    return spans.min(), spans.max()
