"""The blocks of a SINEX_TRO file, and the tables in its solution blocks."""

import re
import statistics
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.bad_rows import counting_bad_rows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.words import Line, as_numbers, numbered_lines, word_table, year_day_times
from gnss_tomo_gpu.io.rows import Cells, Rows
from gnss_tomo_gpu.io.tables.schema import Origin
from gnss_tomo_gpu.physics.time import utc_from_gps

_SPELLINGS = {"SIG": "STDDEV", "STDEV": "STDDEV", "TRWET": "TROWET", "TRDRY": "TRODRY", "TRTOT": "TROTOT"}
_DELAY_PREFIXES = ("TRO", "TGN", "TGE", "SLT", "SATRES")
_EPOCH = re.compile(r"([0-9]{2}|[0-9]{4}):([0-9]{3}):([0-9]{1,5}(?:\.[0-9]*)?)")
_MISSING = (-999.0, -999.9, -999.99, -999.999)


@dataclass
class Block:
    """The lines of data, and the words of the comments above them."""

    lines: list[Line] = field(default_factory=list)
    comments: list[list[str]] = field(default_factory=list)
    elisions: int = 0


class Sinex:
    """A file, split into its blocks."""

    def __init__(self, file: TextFile) -> None:
        self.file, self._blocks = file, _split(file)

    def lines(self, name: str) -> list[Line]:
        """Of a block; none if it is absent."""
        return self._blocks.get(name, Block()).lines

    def described(self, keyword: str) -> list[str]:
        """The values of a keyword of TROP/DESCRIPTION, given as a pattern. They may run over several lines."""
        matches = (re.match(rf"\s*(?:{keyword})\s(.*)", text) for _, text in self.lines("TROP/DESCRIPTION"))
        return [word for match in matches if match for word in match[1].split()]

    @contextmanager
    def reading(self, name: str, what: str) -> Iterator[Origin]:
        """The origin of a table from a solution block, which counts the block's bad rows."""
        if not self.lines(name):
            raise self.file.error(f"it has no data in a {name} block")
        with counting_bad_rows(self.file, len(self.lines(name))) as bad_rows:
            yield Origin(what, self.file, bad_rows)

    def solution(self, origin: Origin, name: str, kind: str, wanted: tuple[str, ...]) -> Rows:
        """`station`, UTC `time` and those of the `wanted` fields that a block has, indexed by line number.

        `kind` is TROPO or SLANT. Delays are in metres. The STDDEV that follows field X is named "X STDDEV".
        """
        block = self._blocks[name]
        if block.elisions:
            self.file.warn(f"skipped {block.elisions} lines of {name} that hold only '...'")
        older = r"|SOLUTION_FIELDS_\d" if kind == "TROPO" else ""
        declared = _field_names(self.described(f"{kind} PARAMETER NAMES{older}"))
        names = self._names(block, declared, wanted)
        words = word_table(origin, block.lines, ["station", "epoch", *names])
        scales = self._scales(kind, declared)
        table = {"station": words["station"], "time": self._times(origin, words.cells("epoch"))}
        for column in (column for column in names if column.split()[0] in wanted):
            if names.count(column) > 1:
                raise self.file.error(f"{name} has {names.count(column)} fields named {column}")
            if column == "SAT":
                table[column] = words[column]
            else:
                values = as_numbers(origin, words.cells(column))
                usual_scale = 1e3 if column.startswith(_DELAY_PREFIXES) else 1.0
                values[(values[:, None] == _MISSING).any(axis=1)] = np.nan
                table[column] = values / scales.get(column, usual_scale)
        return origin.sound_rows(Rows(words.index, table))

    def _names(self, block: Block, declared: list[str], wanted: tuple[str, ...]) -> list[str]:
        """The comment above the data wins, as it is written with the data and some declarations are stale."""
        usual_length = statistics.mode(len(text.split()) for _, text in block.lines[:100])
        for comment in reversed(block.comments):
            titles = _field_names(comment[2:])
            if len(comment) == usual_length and set(titles) & set(wanted):
                if len(declared) == len(titles):  # a title that is merely abbreviated takes its declared name
                    unknown = [title.split()[0] not in wanted and title not in declared for title in titles]
                    pairs = zip(titles, declared, unknown, strict=True)
                    titles = [name if odd and name not in titles else title for title, name, odd in pairs]
                if declared and titles != declared:
                    self.file.warn("the declared fields differ from the comment above the data, which was followed")
                return titles
        if not declared:
            raise self.file.error(
                "neither TROP/DESCRIPTION nor a comment names the fields of this line", block.lines[0][0]
            )
        return declared

    def _scales(self, kind: str, declared: list[str]) -> dict[str, float]:
        if not (words := self.described(f"{kind} PARAMETER UNITS")):
            return {}
        units = pd.to_numeric(np.array(words, object), errors="coerce")
        if len(units) != len(declared) or not ((units >= 1e-9) & (units <= 1e9)).all():
            raise self.file.error(f"{kind} PARAMETER UNITS must give a positive factor for each parameter name")
        return dict(zip(declared, units, strict=False))

    def _times(self, origin: Origin, epochs: Cells) -> np.ndarray:
        codes, distinct = pd.factorize(epochs.values)
        parts = [match.groups() if (match := _EPOCH.fullmatch(text)) else [np.nan] * 3 for text in distinct]
        times = year_day_times(origin, epochs.index, *np.array(parts, object).reshape(-1, 3).astype(float)[codes].T)
        system = " ".join(self.described("TIME SYSTEM")) or "UTC"
        if system not in ("G", "GPS", "UTC"):
            raise self.file.error(f"TIME SYSTEM must be G or UTC, not {system!r}")
        return times if system == "UTC" else utc_from_gps(times)


def _field_names(words: list[str]) -> list[str]:
    names: list[str] = []
    for word in words:
        name = _SPELLINGS.get(word.strip("_").upper(), word.strip("_").upper()) or word
        names.append(f"{names[-1]} STDDEV" if name == "STDDEV" and names else name)
    return names


def _split(file: TextFile) -> dict[str, Block]:
    blocks: dict[str, Block] = {}
    name, opened = None, 0
    for number, text in numbered_lines(file):
        if text.startswith("+"):
            if name is not None:
                raise _never_closed(file, name, opened)
            name, opened = text[1:].strip(), number
            if name in blocks and name.endswith("SOLUTION"):
                raise file.error(f"a second {name} block: give joined files one by one", number)
            blocks.setdefault(name, Block())
        elif text.startswith("-"):
            name = None
        elif not text.strip() or text.startswith("%"):
            continue
        elif text.lstrip().startswith("*"):
            if name is not None and not blocks[name].lines:
                blocks[name].comments.append(text.lstrip()[1:].split())
        elif name is None:
            raise file.error("this line is outside every block", number)
        elif text.strip() == "...":
            blocks[name].elisions += 1
        else:
            blocks[name].lines.append((number, text))
    if name == "TROP/SOLUTION" and _is_from_bnc(blocks):
        file.warn("BNC has not closed this file yet, so only its whole rows so far were read")
        unfinished_line = file.content.count(b"\n") + 1
        blocks[name].lines = [line for line in blocks[name].lines if line[0] != unfinished_line]
    elif name is not None:
        raise _never_closed(file, name, opened)
    return blocks


def _never_closed(file: TextFile, name: str, line: int) -> InputError:
    return file.error(f"the block {name[:40]} is never closed: the file is cut short", line)


def _is_from_bnc(blocks: dict[str, Block]) -> bool:
    """BNC adds rows as they come, and closes the block only at the end of its day."""
    return any(re.search(r"\bBNC\b", text) for _, text in blocks.get("FILE/REFERENCE", Block()).lines)
