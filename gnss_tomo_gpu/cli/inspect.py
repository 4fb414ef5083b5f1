"""gnss-tomo inspect"""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from gnss_tomo_gpu.cli.terminal import printable
from gnss_tomo_gpu.errors import format_names

if TYPE_CHECKING:
    from gnss_tomo_gpu.io.descriptions import Content, Description, Grid

MOST_LISTED = 10  # like files, beyond which they are summed up
MOST_REMARKS = 5  # on such a group


class _Sort(NamedTuple):
    """What like files share."""

    folder: Path
    format_name: str
    units: str
    holds: tuple[str, ...]  # nothing, if they are refused

    @classmethod
    def of(cls, description: "Description") -> "_Sort":
        holds = tuple(content.holds for content in description.contents)
        return cls(description.path.parent, description.format_name, description.units, holds)


@click.command("inspect")
@click.argument("paths", nargs=-1, required=True, metavar="PATH...")
def command(paths: tuple[str, ...]) -> None:
    """Say what input files hold, and what a solve still lacks.

    A PATH is a file, a folder or a glob. Run it first when a solve is refused. Many like files in a folder are summed
    up; name a few to see each.
    """
    from gnss_tomo_gpu.io.descriptions import Description, describe
    from gnss_tomo_gpu.io.files import find_files
    from gnss_tomo_gpu.io.formats.program_output import without_drafts

    files = find_files(paths)
    descriptions: list[Description] = []
    finals = set(without_drafts(files))
    for file in files:
        draft = Description(file.path, refusal="it is from an earlier pass of GipsyX")
        descriptions += describe(file.path) if file in finals else [draft]
    click.echo(printable("\n".join([*_listing(descriptions), *_verdict(descriptions)])))


def _listing(descriptions: list["Description"]) -> Iterator[str]:
    groups: dict[_Sort, list[Description]] = {}
    for description in descriptions:
        groups.setdefault(_Sort.of(description), []).append(description)
    for description in descriptions:
        group = groups[_Sort.of(description)]
        if len(group) <= MOST_LISTED:
            yield from _file_lines(description)
        elif description is group[0]:
            yield from _group_lines(group)


def _group_lines(group: list["Description"]) -> Iterator[str]:
    from gnss_tomo_gpu.io.descriptions import Content

    first, last = group[0], group[-1]
    yield f"{first.path} to {last.path.name}, {len(group):,} files: {first.format_name or 'not used'}"
    for parts in zip(*(each.contents for each in group), strict=True):
        yield f"  {_described(Content.total(parts))}"
    if first.contents:
        yield f"  units: {first.units}"
    names_by_remark: dict[str, list[str]] = {}
    for each in group:
        for remark in _remarks(each):
            names_by_remark.setdefault(remark, []).append(each.path.name)
    for remark, names in list(names_by_remark.items())[:MOST_REMARKS]:
        yield f"  {'each' if len(names) == len(group) else format_names(names, most=2)}: {remark}"
    if len(names_by_remark) > MOST_REMARKS:
        yield f"  and {len(names_by_remark) - MOST_REMARKS:,} more remarks; inspect fewer files to see them"


def _file_lines(description: "Description") -> Iterator[str]:
    yield f"{description.path}: {description.format_name or 'not used'}"
    yield from (f"  {_described(content)}" for content in description.contents)
    if description.contents:
        yield f"  units: {description.units}"
    yield from (f"  {remark}" for remark in _remarks(description))


def _remarks(description: "Description") -> Iterator[str]:
    yield from description.notes
    if description.refusal:
        yield f"{'refused: ' if description.is_fault else ''}{description.refusal}"


def _described(content: "Content") -> str:
    from gnss_tomo_gpu.io.descriptions import MODEL
    from gnss_tomo_gpu.physics.time import format_time

    noun = {MODEL: "time", "geoid": "node", "terrain": "map"}.get(content.holds, "row")
    facts = [f"{content.rows:,} {noun}{'' if content.rows == 1 else 's'}"]
    if content.span:
        facts.append(" to ".join(dict.fromkeys(map(format_time, content.span))) + " UTC")
    if names := sorted(content.stations):
        facts.append(f"{len(names):,} stations: {format_names(names, most=6)}" if names[1:] else f"station {names[0]}")
    return f"{content.holds}: {', '.join(facts)}"


def _verdict(descriptions: list["Description"]) -> Iterator[str]:
    from gnss_tomo_gpu.cli.readiness import Readiness

    yield ""
    yield from _offers(descriptions)
    lacks = sorted(Readiness(descriptions).lacks(), key=lambda lack: not lack.is_fatal)
    yield "Not ready to solve." if any(lack.is_fatal for lack in lacks) else "Ready to solve."
    yield from (f"  {'missing' if lack.is_fatal else 'note'}: {lack.text}" for lack in lacks)


def _offers(descriptions: list["Description"]) -> Iterator[str]:
    """The files for each flag. Weather models on different grids cannot be given together."""
    from gnss_tomo_gpu.cli.readiness import flag_for

    by_flag: dict[str, dict[Grid | None, list[str]]] = {}
    for each in (each for each in descriptions if each.contents):
        by_grid = by_flag.setdefault(flag_for(each), {})
        by_grid.setdefault(each.contents[0].grid, []).append(each.path.name)
    for flag, by_grid in by_flag.items():
        first, *others = [names for grid, names in by_grid.items() if grid] or [[]]
        yield f"For --{flag}: {format_names([*first, *by_grid.get(None, [])], most=4)}"
        yield from (f"  or, on another grid: {format_names(names, most=4)}" for names in others)
