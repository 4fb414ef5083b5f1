"""Finding input files, and the one place that opens and decodes them."""

import codecs
import glob
import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from gnss_tomo_gpu.errors import DataWarning, InputError, NotDataError
from gnss_tomo_gpu.io.compression import read_members, read_unpacked
from gnss_tomo_gpu.notices import warn

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

RESULT_SUFFIXES = ".nc", ".nc4", ".netcdf"
MAX_FILE_BYTES = 2**30  # after decompression; about ten million slants

_HEAD_BYTES = 2**15
_BINARY_WITHIN_BYTES = 512  # a zero any later is damage to a text file
_ENCODING_OF_MARK = {  # the UTF-32 marks come first, as one of them starts with a UTF-16 mark
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class InputFile(NamedTuple):
    """A file, and whether it was named outright or only found in a folder or by a glob."""

    path: Path
    named: bool


@dataclass(frozen=True)
class TextFile:
    """A file's content as UTF-8 with LF line ends. It stays in bytes, which the fast parsers take."""

    path: Path
    content: bytes

    @cached_property
    def head(self) -> str:
        """The opening text: enough to recognise a format and to read its header."""
        return self.content[:_HEAD_BYTES].decode(errors="ignore")

    def error(self, cause: str, line: int | None = None) -> InputError:
        """The error for a fault in this file, at a line counted from 1."""
        return InputError.in_file(self.path, cause, line)

    def warn(self, message: str) -> None:
        """Report something left out of this file, or assumed about it."""
        warn(f"{self.path}: {message}")

    def warn_of_routine(self, count: int, rows: str) -> None:
        """Report rows of a sort that nearly every such file has, in the same words for all, so that they show once.

        This file's own count is in the warning's note.
        """
        warning = DataWarning(f"left out the {rows}; gnss-tomo inspect counts them")
        warning.add_note(f"left out {count:,} {rows}")
        warn(warning)


def find_files(paths: Paths) -> list[InputFile]:
    """The files of one or several paths, folders or globs: sorted, and each once.

    Folders are searched to any depth, skipping hidden names. A path that gives no file raises InputError.
    """
    several = isinstance(paths, Iterable) and not isinstance(paths, str)
    files: dict[str, InputFile] = {}
    for pattern in paths if several else [paths]:  # type: ignore[union-attr]
        if not isinstance(pattern, str | os.PathLike):
            raise InputError(f"expected a file, folder or glob, not {type(pattern).__name__}")
        for file in _matching_files(os.fspath(pattern)):
            real_path = os.path.realpath(file.path)
            first = files.setdefault(real_path, file)
            files[real_path] = first._replace(named=first.named or file.named)
    if not files:
        raise InputError("no input file was given")
    return sorted(files.values())


def expand_paths(paths: Paths) -> list[Path]:
    """The paths of `find_files`."""
    return [file.path for file in find_files(paths)]


def read_bytes(path: Path) -> bytes:
    """The content of a plain, gzip, bzip2, .Z or single-file zip file."""
    return read_unpacked(path, MAX_FILE_BYTES)


def read_archive(path: Path) -> dict[Path, bytes]:
    """As `read_bytes`, but a zip may hold several files. Each is given by its path."""
    return read_members(path, MAX_FILE_BYTES)


def decode_text(path: Path, raw: bytes) -> TextFile:
    """From UTF-8, UTF-16, UTF-32 or a Windows code page, with any line ends."""
    content = _as_utf8(path, raw)
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    content = content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")  # DOS ends a file with Ctrl-Z
    if not content or content.isspace():
        raise NotDataError.in_file(path, "the file is empty")
    return TextFile(path, content)


def _matching_files(pattern: str) -> list[InputFile]:
    if not pattern:
        raise InputError("an input path is empty")
    try:
        path = Path(pattern).expanduser()
        matches = [path] if path.exists() else map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
        files = [file for match in matches for file in (_files_under(match) if match.is_dir() else [match])]
    except (OSError, RuntimeError) as error:
        raise InputError.in_file(pattern, f"cannot be searched: {error}") from error
    if not files:
        raise InputError.in_file(pattern, "the folder holds no files" if path.is_dir() else "no such file or folder")
    return [InputFile(file, named=file == path) for file in files]


def _files_under(folder: Path) -> list[Path]:
    files = []
    for entry in folder.iterdir():
        if not entry.name.startswith("."):
            files += _files_under(entry) if entry.is_dir() else [entry]
    return files


def _as_utf8(path: Path, raw: bytes) -> bytes:
    if encoding := _wide_encoding(raw):
        try:
            raw = raw.decode(encoding).encode()
        except UnicodeDecodeError as error:
            raise InputError.in_file(path, f"the {encoding.upper()} text is damaged at byte {error.start}") from error
    if (zero := raw.find(b"\0")) >= 0:
        fault = NotDataError if zero < _BINARY_WITHIN_BYTES else InputError
        raise fault.in_file(path, "binary data where text was expected", raw.count(b"\n", 0, zero) + 1)
    if raw.isascii():
        return raw
    try:
        raw.decode()
    except UnicodeDecodeError:
        if repaired := _mostly_utf8(raw):
            warn(f"{path}: bytes that are not UTF-8 were read as \ufffd")
            return repaired
        # No file says which code page it uses, but the choice can only change how names are spelt.
        warn(f"{path}: not UTF-8, so its text was read as Windows-1252")
        return raw.decode("cp1252", errors="replace").encode()
    return raw


def _mostly_utf8(raw: bytes) -> bytes | None:
    """The text with its stray bytes replaced, if they are fewer than its sound characters beyond ASCII."""
    text = raw.decode(errors="replace")
    stray = text.count("\ufffd")
    sound = len(text) - len(text.encode("ascii", errors="ignore")) - stray
    return text.encode() if stray <= sound else None


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _ENCODING_OF_MARK.items():
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = raw[0:64:2].count(0), raw[1:64:2].count(0)
    if max(even, odd) > 24 and min(even, odd) == 0:
        return "utf-16-be" if even else "utf-16-le"
    return None
