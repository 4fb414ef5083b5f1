"""gnss-tomo inspect"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from gnss_tomo_gpu.cli.terminal import printable
from gnss_tomo_gpu.errors import format_names

if TYPE_CHECKING:
    from gnss_tomo_gpu.io.descriptions import Content, Description


@click.command("inspect")
@click.argument("paths", nargs=-1, required=True, metavar="PATH...")
def command(paths: tuple[str, ...]) -> None:
    """Say what input files hold, and what a solve still lacks.

    A PATH is a file, a folder or a glob. Run it first when a solve is refused.
    """
    from gnss_tomo_gpu.io.descriptions import Description, describe
    from gnss_tomo_gpu.io.files import find_files
    from gnss_tomo_gpu.io.formats.program_output import without_drafts

    files, descriptions = find_files(paths), []
    finals = set(without_drafts(files))
    for file in files:
        draft = Description(file.path, refusal="it is from an earlier pass of GipsyX")
        for description in describe(file.path) if file in finals else [draft]:
            descriptions.append(description)
            click.echo(printable("\n".join(_file_lines(description))))
    click.echo(printable("\n".join(_verdict(descriptions))))


def _file_lines(description: "Description") -> Iterator[str]:
    yield f"{description.path}: {description.format_name or 'not used'}"
    yield from (f"  {_described(content)}" for content in description.contents)
    if description.contents:
        yield f"  units: {description.units}"
    yield from (f"  {note}" for note in description.notes)
    if description.refusal:
        yield f"  {'refused: ' if description.format_name else ''}{description.refusal}"


def _described(content: "Content") -> str:
    from gnss_tomo_gpu.io.descriptions import MODEL
    from gnss_tomo_gpu.physics.time import format_time

    noun = {MODEL: "time", "geoid": "node"}.get(content.holds, "row")
    facts = [f"{content.rows:,} {noun}{'' if content.rows == 1 else 's'}"]
    if content.span:
        facts.append(" to ".join(dict.fromkeys(map(format_time, content.span))) + " UTC")
    if names := sorted(content.stations):
        facts.append(f"{len(names):,} stations: {format_names(names, most=6)}" if names[1:] else f"station {names[0]}")
    return f"{content.holds}: {', '.join(facts)}"


def _verdict(descriptions: list["Description"]) -> Iterator[str]:
    from gnss_tomo_gpu.run.readiness import FLAGS, Readiness

    yield ""
    by_flag: dict[str, list[str]] = {}
    for each in (each for each in descriptions if each.contents):
        flag = "tropo" if each.is_program_output else FLAGS[each.contents[0].holds]
        by_flag.setdefault(flag, []).append(each.path.name)
    yield from (f"For --{flag}: {format_names(names, most=4)}" for flag, names in by_flag.items())
    lacks = sorted(Readiness(descriptions).lacks(), key=lambda lack: not lack.is_fatal)
    yield "Not ready to solve." if any(lack.is_fatal for lack in lacks) else "Ready to solve."
    yield from (f"  {'missing' if lack.is_fatal else 'note'}: {lack.text}" for lack in lacks)
