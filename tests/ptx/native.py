"""Build libraries for the host, and put functions of our own in the place of a loaded library's."""

import ctypes
import hashlib
import mmap
import os
import subprocess
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
BUILD = HERE.parents[1] / "build" / "ptx"

_libc = ctypes.CDLL(None, use_errno=True)
_LOAD_RAX, _JUMP_TO_RAX = b"\x48\xb8", b"\xff\xe0"


class BuildError(RuntimeError):
    """The host's compiler failed."""


def built(source, command, name="{}.so"):
    """The path of a compiler's output. It is kept in build/, under a digest of all that went into it."""
    path = BUILD / name.format(hashlib.sha256(f"{command}{_headers()}{source}".encode()).hexdigest()[:20])
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished, text = (path.with_suffix(f".{os.getpid()}.{ending}") for ending in ("part", "source"))
        text.write_text(source)
        arguments = [*command, text, "-fPIC", f"-I{HERE}", "-o", unfinished]
        outcome = subprocess.run(arguments, text=True, capture_output=True, check=False)
        text.unlink()
        if outcome.returncode:
            raise BuildError(outcome.stderr[:2000])
        unfinished.replace(path)
    return path


def functions_in(path, *, exported):
    """The address of each function of a loaded library, by its name. If not ``exported``, its inner ones too."""
    path = os.path.realpath(path)
    mappings = Path("/proc/self/maps").read_text().splitlines()
    base = min(int(line.partition("-")[0], 16) for line in mappings if line.endswith(path))
    command = ["nm", "--defined-only", "--demangle", "--without-symbol-versions", *["--dynamic"] * exported, path]
    symbols = (line.split(maxsplit=2) for line in subprocess.check_output(command, text=True).splitlines())
    return {
        name.partition("(")[0]: base + int(offset, 16)
        for offset, kind, name in symbols
        if kind in "tT" and "[clone" not in name
    }


def redirect(address, function):
    """Overwrite the first instructions at an address with a jump, in this process's memory alone."""
    jump = _LOAD_RAX + address_of(function).to_bytes(8, "little") + _JUMP_TO_RAX
    page = address - address % mmap.PAGESIZE
    access = mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC
    if _libc.mprotect(ctypes.c_void_p(page), ctypes.c_size_t(address + len(jump) - page), access):
        raise OSError(ctypes.get_errno(), "a library's code cannot be made writable")
    ctypes.memmove(address, jump, len(jump))


def address_of(function):
    return ctypes.cast(function, ctypes.c_void_p).value


@cache
def _headers():
    return "".join(path.read_text() for path in sorted(HERE.glob("*.hpp")))
