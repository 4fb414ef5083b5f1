"""Pass over what lies in an input folder and is not input: a README, a thumbnail cache, an empty file."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

from gnss_tomo_gpu.errors import InputError, NotDataError
from gnss_tomo_gpu.io.files import InputFile
from gnss_tomo_gpu.notices import warn

Content = TypeVar("Content")

MOST_NAMED = 10
_PROSE_NAME = re.compile(r"(read_?me|licen[cs]e|notes|changelog)(\.txt)?|.*\.(md|rst)", re.IGNORECASE)


class OtherKindError(NotDataError):
    """A file is input, but of another kind than it was given as."""


def is_stray(path: Path, error: InputError) -> bool:
    """Whether a file that gave an error is not input at all. Prose that names a table's columns can pass for one."""
    return isinstance(error, NotDataError) or _PROSE_NAME.fullmatch(path.name) is not None


def read_each(
    files: Iterable[InputFile],
    read: Callable[[Path], Content],
    *,
    optional: bool = False,
    is_expected: Callable[[Path], bool] = lambda path: False,
) -> list[Content]:
    """What ``read`` gives for each file. A stray is skipped with a warning, unless it was named outright.

    If all are strays, the most telling error is raised, unless the files are ``optional``. A stray that
    ``is_expected``, once all are read, gets no warning.
    """
    contents, strays = [], {}
    for file in files:
        try:
            contents.append(read(file.path))
        except InputError as error:
            if file.named or not is_stray(file.path, error):
                raise
            strays[file.path] = error
    if strays and not contents and not optional:
        first = min(strays.values(), key=lambda error: not isinstance(error, OtherKindError))
        raise type(first)(f"{first}; and no other file there holds that kind of input") from None
    skipped = [error for path, error in strays.items() if not is_expected(path)]
    for cause in skipped[:MOST_NAMED]:
        warn(f"skipped {cause}")
    if len(skipped) > MOST_NAMED:
        warn(f"skipped {len(skipped) - MOST_NAMED:,} more such files")
    return contents
