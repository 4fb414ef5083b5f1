"""What the commands show: warnings, progress and summaries. Only results go to standard output."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click


def printable(text: str) -> str:
    """Text from a file, with control characters spelt out so that it cannot drive the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text)


def show_warning(message: Any, *_: Any, **__: Any) -> None:
    """One line, with no source location."""
    click.echo(f"warning: {printable(str(message))}", err=True)


@contextmanager
def compile_notice() -> Iterator[None]:
    """Say so, once, if Numba has to compile."""
    from numba.core import event

    class Listener(event.Listener):
        told = False

        def on_start(self, _: Any) -> None:
            if not self.told:
                self.told = True
                click.echo(
                    "Compiling the kernels for this machine. It happens once, and takes up to a minute.", err=True
                )

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int], Callable[[int], None]]]:
    """Gives the ``progress`` argument of the run functions. Nothing is drawn unless there is a terminal."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with compile_notice(), Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(description, total=None)

        def start(total: int) -> Callable[[int], None]:
            bar.update(task, total=total)
            return lambda count: bar.advance(task, count)

        yield start


def summary(epochs: Any, method: str) -> str:
    """A few lines on a table of epochs."""
    from gnss_tomo_gpu.inversion.epoch import Status

    solved = epochs[epochs["status"] == Status.SOLVED]
    lines = [f"Solved {len(solved)} of {len(epochs)} epochs by {method}"]
    if len(solved):
        stations, rays, after, before = solved[
            ["station_count", "ray_count", "residual_rms", "first_guess_residual_rms"]
        ].median()
        lines[0] += f" on {' and '.join(sorted(set(solved['backend'])))}"
        lines.append(f"Median epoch: {stations:.0f} stations, {rays:.0f} rays")
        lines[1] += f", residual {1e3 * after:.1f} mm (first guess {1e3 * before:.1f} mm)"
    causes = {
        "rays_below_cutoff": "below the cut-off",
        "rays_outside": "outside the mesh",
        "rays_rejected": "as outliers",
    }
    if left_out := [f"{count:,} {cause}" for name, cause in causes.items() if (count := epochs[name].sum())]:
        lines.append(f"Rays left out: {', '.join(left_out)}")
    if suspects := Counter(
        name for names in epochs.get("downweighted_stations", ()) for name in names.split(", ") if name
    ):
        lines.append(
            "Most often down-weighted: " + ", ".join(f"{name} ({count})" for name, count in suspects.most_common(5))
        )
    for status, flagged in epochs[epochs["status"] != Status.SOLVED].groupby("status"):
        meaning = Status(status).name.lower().replace("_", " ")
        lines.append(f"Flagged, {meaning}: {len(flagged)}, the first at {flagged.index[0]:%Y-%m-%dT%H:%M}")
    return printable("\n".join(lines))
