"""Writing a file so that readers see all of it or none of it."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gnss_tomo_gpu.errors import InputError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give an empty hidden file beside `path`, and move it to `path` when the block succeeds.

    On any failure it is removed, and an earlier file at `path` stays as it was. Missing folders are made.
    """
    target, temporary = _reserve(path)
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    except OSError as error:
        raise OSError(error.errno, f"{path} was not written: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now what `atomic_path` would raise after the work is done."""
    _reserve(path)[1].unlink()


def _reserve(path: str | os.PathLike[str]) -> tuple[Path, Path]:
    target = Path(os.path.realpath(path))  # write through a link instead of replacing it
    temporary = target.parent / f".{target.name[:50]}.{secrets.token_hex(4)}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise InputError.in_file(path, "cannot be written: it is a folder or a device, not a file")
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch(exist_ok=False)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise OSError(error.errno, f"{path} was not written: {error.strerror}") from error
        raise InputError.in_file(path, f"cannot be written: {error.strerror}") from error
    return target, temporary


def remove_leftovers(folder: Path) -> None:
    """Delete the temporary files of runs that were killed. No run may be writing to the folder."""
    for path in folder.glob(".*.????????.tmp"):
        path.unlink()
