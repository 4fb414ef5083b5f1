"""A file's bytes, out of gzip, .Z or zip packing, within a limit on their size."""

import gzip
import io
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

import ncompress

from gnss_tomo_gpu.errors import InputError

_CHUNK_BYTES = 2**22
_MAX_LAYERS = 3  # archives often zip a file that is compressed already


class _BoundedBuffer(io.BytesIO):
    """Refuses the write that would take it past its limit, so a small file cannot fill the memory."""

    def __init__(self, limit_bytes: int) -> None:
        super().__init__()
        self._limit_bytes = limit_bytes

    def write(self, chunk: Any) -> int:
        if self.tell() + len(chunk) > self._limit_bytes:
            raise InputError(f"it holds over {self._limit_bytes:,} bytes: split it into several files")
        return super().write(chunk)


def read_unpacked(path: Path, limit_bytes: int) -> bytes:
    """The content of a file. Packing is recognised by its first bytes. Raises InputError past `limit_bytes`."""
    try:
        with path.open("rb") as raw, _BoundedBuffer(limit_bytes) as buffer:
            shutil.copyfileobj(raw, buffer, _CHUNK_BYTES)
            content = buffer.getvalue()
        for _ in range(_MAX_LAYERS):
            content = _unpacked(content, limit_bytes)
    except InputError as error:
        raise InputError.in_file(path, str(error)) from error
    except OSError as error:
        raise InputError.in_file(path, f"cannot be read: {error.strerror}") from error
    return content


def _unpacked(content: bytes, limit_bytes: int) -> bytes:
    packings = {b"\x1f\x8b": ("gzip", _gunzip), b"\x1f\x9d": (".Z", _uncompress), b"PK\x03\x04": ("zip", _unzip)}
    for magic, (name, unpack) in packings.items():
        if content.startswith(magic):
            buffer = _BoundedBuffer(limit_bytes)
            try:
                unpack(io.BytesIO(content), buffer)
            except InputError:
                raise
            except (
                EOFError,
                OSError,
                OverflowError,
                RuntimeError,
                ValueError,
                zipfile.BadZipFile,
                zlib.error,
            ) as error:
                raise InputError(f"the {name} data is damaged or cut short ({error})") from error
            return buffer.getvalue()
    return content


def _gunzip(packed: io.BytesIO, buffer: io.BytesIO) -> None:
    shutil.copyfileobj(gzip.GzipFile(fileobj=packed), buffer, _CHUNK_BYTES)


def _uncompress(packed: io.BytesIO, buffer: io.BytesIO) -> None:
    ncompress.decompress(packed, buffer)


def _unzip(packed: io.BytesIO, buffer: io.BytesIO) -> None:
    with zipfile.ZipFile(packed) as archive:
        # macOS adds hidden files to every archive.
        names = [name for name in archive.namelist() if name.rpartition("/")[2][:1] not in ("", ".")]
        if len(names) != 1:
            raise InputError(f"the zip holds {len(names)} files, not one: unpack it, or save a workbook as CSV")
        member = archive.getinfo(names[0])
        # zipfile puts no bound on what one read of the other methods yields.
        if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError("the zip is encrypted, or packed by a method other than deflate: unpack it")
        with archive.open(member) as stream:
            shutil.copyfileobj(stream, buffer, _CHUNK_BYTES)
