"""What the commands show: warnings and progress. Only results go to standard output."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import click


def printable(text: str) -> str:
    """Text from a file, with control characters spelt out so that it cannot drive the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text)


def warning_printer() -> Callable[..., None]:
    """Stands in for ``warnings.showwarning``: one line, with no source location, and not again for each day."""

    @lru_cache(maxsize=1000)
    def show(text: str) -> None:
        click.echo(f"warning: {printable(text)}", err=True)

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        text = str(message)
        (show.__wrapped__ if text.startswith("starved") else show)(text)  # that can end, and begin again

    return show_warning


@contextmanager
def announcing(path: Path, what: str = "") -> Iterator[None]:
    """Say that a block has written a file, and whether that replaced one."""
    existed = path.exists()
    yield
    click.echo(printable(f"Wrote {what and f'{what} to '}{path}{', replacing the file that was there' * existed}"))


@contextmanager
def compile_notice() -> Iterator[None]:
    """Say so, once, if Numba has to compile."""
    from numba.core import event

    class Listener(event.Listener):
        told = False

        def on_start(self, _: event.Event) -> None:
            if not self.told:
                self.told = True
                click.echo(
                    "Compiling the kernels for this machine. It happens once, and takes up to a minute.", err=True
                )

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int], Callable[[int], None]]]:
    """Gives the ``progress`` argument of the run functions. Nothing is drawn unless there is a terminal."""
    if not sys.stderr.isatty():
        with compile_notice():
            yield lambda total: lambda count: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with compile_notice(), Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task(description, total=None)

        def start(total: int) -> Callable[[int], None]:
            bar.update(task, total=total)
            return lambda count: bar.advance(task, count)

        yield start
