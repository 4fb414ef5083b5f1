"""A file's bytes, out of gzip, bzip2, .Z or zip packing, within a limit on their size."""

import bz2
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, cast

import ncompress
from isal import igzip, isal_zlib

from gnss_tomo_gpu.errors import InputError, NotDataError

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_GZIP, _LZW, _ZIP = b"\x1f\x8b", b"\x1f\x9d", b"PK\x03\x04"
_BZIP2 = tuple(b"BZh%d1AY" % size for size in range(1, 10))  # with its first block's mark, as text can begin BZh
PACKING_MARKS = (_GZIP, _LZW, _ZIP, *_BZIP2)
_CHUNK_BYTES = 2**22
_OPENING_BYTES = 2**12
_ISAL_ERROR = cast(type[Exception], isal_zlib.error)  # its type stub takes the class for an instance
_DAMAGE = (EOFError, OSError, OverflowError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error, _ISAL_ERROR)
_MAX_LAYERS = 3  # archives often zip a file that is compressed already
_OFFICE_MEMBERS = {"[Content_Types].xml", "mimetype"}


class _BoundedBuffer(io.BytesIO):
    """Past its limit it discards what is written and ends the `source`, so a small file cannot fill the memory.

    It does not raise, because an exception in `write` makes ncompress abort the process.
    """

    def __init__(self, source: io.BytesIO, limit_bytes: int) -> None:
        super().__init__()
        self._source, self._limit_bytes, self.overflowed = source, limit_bytes, False

    def write(self, chunk: "ReadableBuffer") -> int:
        size = memoryview(chunk).nbytes
        if self.overflowed or self.tell() + size > self._limit_bytes:
            self.overflowed = True
            self._source.seek(0, io.SEEK_END)
            return size
        return super().write(chunk)


class DamagedPackingError(InputError):
    """A packed file is cut short, or damaged."""

    opening = b""
    """As much of its start as can be unpacked, which may tell what it is."""


class _TooLargeError(Exception):
    """The limit has been passed."""


def read_members(path: Path, limit_bytes: int) -> dict[Path, bytes]:
    """The content of a file by its path; or, of a zip of several, each member's by a path under the zip's.

    Packing is recognised by its first bytes. Raises InputError past `limit_bytes` in all.
    """
    try:
        with path.open("rb") as raw:
            content = _read_within(raw, limit_bytes)
        return _unpacked(path, content, limit_bytes, _MAX_LAYERS)
    except _TooLargeError:
        raise InputError.in_file(path, f"it holds over {limit_bytes:,} bytes: split it into several files") from None
    except OSError as error:
        raise InputError.in_file(path, f"cannot be read: {error.strerror}") from error


def read_unpacked(path: Path, limit_bytes: int) -> bytes:
    """As `read_members`, where only one file will do."""
    members = read_members(path, limit_bytes)
    if len(members) != 1:
        raise InputError.in_file(path, f"the zip holds {len(members)} files, not one: unpack it")
    return members.popitem()[1]


def _unpacked(path: Path, content: bytes, limit_bytes: int, layers: int) -> dict[Path, bytes]:
    if not layers or not content.startswith(PACKING_MARKS):
        return {path: content}
    if content.startswith(_ZIP):
        return _unzip(path, io.BytesIO(content), limit_bytes, layers)
    packing = "gzip" if content.startswith(_GZIP) else ".Z" if content.startswith(_LZW) else "bzip2"
    with _reporting_damage(path, packing, content):
        inner = _UNPACKERS[packing](io.BytesIO(content), limit_bytes)
    return _unpacked(path, inner, limit_bytes, layers - 1)


@contextmanager
def _reporting_damage(path: Path, packing: str, content: bytes = b"") -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        fault = DamagedPackingError(f"{path}: the {packing} data is damaged or cut short ({error})")
        if packing == "gzip":  # the others give nothing of a block that is not whole
            with suppress(zlib.error):
                fault.opening = zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(content, _OPENING_BYTES)
        raise fault from error


def _read_within(stream: IO[bytes] | io.BufferedIOBase, limit_bytes: int) -> bytes:
    chunks, size = [], 0
    while chunk := stream.read(_CHUNK_BYTES):
        chunks.append(chunk)
        size += len(chunk)
        if size > limit_bytes:
            raise _TooLargeError
    return b"".join(chunks)


def _gunzip(packed: io.BytesIO, limit_bytes: int) -> bytes:
    return _read_within(igzip.IGzipFile(fileobj=packed), limit_bytes)


def _bunzip(packed: io.BytesIO, limit_bytes: int) -> bytes:
    return _read_within(bz2.BZ2File(packed), limit_bytes)


def _uncompress(packed: io.BytesIO, limit_bytes: int) -> bytes:
    buffer = _BoundedBuffer(packed, limit_bytes)
    ncompress.decompress(packed, buffer)
    if buffer.overflowed:
        raise _TooLargeError
    return buffer.getvalue()


_UNPACKERS = {"gzip": _gunzip, "bzip2": _bunzip, ".Z": _uncompress}


def _unzip(path: Path, packed: io.BytesIO, limit_bytes: int, layers: int) -> dict[Path, bytes]:
    members: dict[Path, bytes] = {}
    with _reporting_damage(path, "zip"), zipfile.ZipFile(packed) as archive:
        # macOS adds hidden files to every archive.
        visible = [member for member in archive.infolist() if member.filename.rpartition("/")[2][:1] not in ("", ".")]
        if not visible:
            raise NotDataError.in_file(path, "the zip holds no files")
        if _OFFICE_MEMBERS.intersection(archive.namelist()):
            raise NotDataError.in_file(path, "it is an office document: save a workbook as CSV")
        for member in visible:
            # zipfile puts no bound on what one read of the other methods yields.
            if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                cause = "the zip is encrypted, or packed by a method other than deflate: unpack it"
                raise InputError.in_file(path, cause)
            name = path / member.filename.lstrip("/") if len(visible) > 1 else path
            with archive.open(member) as stream:
                inner = _unpacked(name, _read_within(stream, limit_bytes), limit_bytes, layers - 1)
            limit_bytes -= sum(map(len, inner.values()))
            members |= inner
    return members
