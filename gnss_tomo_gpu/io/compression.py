"""A file's bytes, out of gzip, .Z or zip packing, within a limit on their size."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import ncompress

from gnss_tomo_gpu.errors import InputError

_CHUNK_BYTES = 2**22
_DAMAGE = (EOFError, OSError, OverflowError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error)
_MAX_LAYERS = 3  # archives often zip a file that is compressed already


class _BoundedBuffer(io.BytesIO):
    """Past its limit it discards what is written and ends the `source`, so a small file cannot fill the memory.

    It does not raise, because an exception in `write` makes ncompress abort the process.
    """

    def __init__(self, source: io.BytesIO, limit_bytes: int) -> None:
        super().__init__()
        self._source, self._limit_bytes, self.overflowed = source, limit_bytes, False

    def write(self, chunk: Any) -> int:
        if self.overflowed or self.tell() + len(chunk) > self._limit_bytes:
            self.overflowed = True
            self._source.seek(0, io.SEEK_END)
            return len(chunk)
        return super().write(chunk)


def read_unpacked(path: Path, limit_bytes: int) -> bytes:
    """The content of a file. Packing is recognised by its first bytes. Raises InputError past `limit_bytes`."""
    try:
        with path.open("rb") as raw:
            content = _read_within(raw, limit_bytes)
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
            try:
                return unpack(io.BytesIO(content), limit_bytes)
            except InputError:
                raise
            except _DAMAGE as error:
                raise InputError(f"the {name} data is damaged or cut short ({error})") from error
    return content


def _read_within(stream: IO[bytes] | gzip.GzipFile, limit_bytes: int) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(_CHUNK_BYTES):
        chunks.append(chunk)
        if (size := size + len(chunk)) > limit_bytes:
            raise _too_large(limit_bytes)
    return b"".join(chunks)


def _too_large(limit_bytes: int) -> InputError:
    return InputError(f"it holds over {limit_bytes:,} bytes: split it into several files")


def _gunzip(packed: io.BytesIO, limit_bytes: int) -> bytes:
    return _read_within(gzip.GzipFile(fileobj=packed), limit_bytes)


def _uncompress(packed: io.BytesIO, limit_bytes: int) -> bytes:
    buffer = _BoundedBuffer(packed, limit_bytes)
    ncompress.decompress(packed, buffer)
    if buffer.overflowed:
        raise _too_large(limit_bytes)
    return buffer.getvalue()


def _unzip(packed: io.BytesIO, limit_bytes: int) -> bytes:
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
            return _read_within(stream, limit_bytes)
