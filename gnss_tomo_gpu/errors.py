"""The package's own exceptions and warnings."""

from collections.abc import Sequence
from os import PathLike


class InputError(ValueError):
    """An argument, table or file cannot be used. The message names the cause; commands exit with status 2."""

    @classmethod
    def in_file(cls, path: str | PathLike[str], cause: str, line: int | None = None) -> "InputError":
        """The error for a fault in a file, at a line counted from 1."""
        return cls(f"{path}: {cause}" if line is None else f"{path}, line {line}: {cause}")


class NotDataError(InputError):
    """A file is empty, or is not the kind of input that it was given as. In a folder, such a file is skipped."""


class DataWarning(UserWarning):
    """Some input was left out or filled in. The message says how much, and why."""


class BackendError(RuntimeError):
    """``backend="cuda"`` cannot run. The message gives the cause and the remedy."""


class BackendWarning(RuntimeWarning):
    """``backend="auto"`` wanted the GPU but had to use the CPU."""


def format_names(names: Sequence[str], separator: str = ", ", most: int = 12) -> str:
    """A list for a message, cut short if it is long."""
    rest = f"{separator}and {len(names) - most:,} more" if len(names) > most else ""
    return separator.join(names[:most]) + rest
