"""How much more memory this process can have, so that work which cannot fit is refused before it starts."""

from collections.abc import Iterator
from pathlib import Path

import psutil

from gnss_tomo_gpu.errors import InputError

ALWAYS_FITS_BYTES = 2**26  # less than the libraries take, and not worth asking the system about
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
# The subfolder, the files of the limit and the use, and the key of the file cache, in cgroups 2 and 1.
_CGROUP_LAYOUTS = {
    "": ("memory.max", "memory.current", "file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache"),
}


def require_memory(needed_bytes: float, what: str, remedy: str) -> None:
    """Raise InputError if there is not that much at hand."""
    if needed_bytes < ALWAYS_FITS_BYTES:
        return
    at_hand = available_bytes()
    if needed_bytes > at_hand:
        sizes = f"about {needed_bytes / 2**30:.2f} GiB of memory, and {at_hand / 2**30:.2f} GiB is at hand"
        raise InputError(f"{what} needs {sizes}. Use {remedy}")


def available_bytes() -> int:
    """The least that the machine, a container's or batch job's limit, and ``ulimit -v`` leave."""
    return int(max(min(psutil.virtual_memory().available, *_left_by_cgroups(), _left_by_ulimit()), 0))


def _left_by_ulimit() -> float:
    if not hasattr(psutil, "RLIMIT_AS"):
        return float("inf")
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0]
    return float("inf") if limit == psutil.RLIM_INFINITY else limit - process.memory_info().vms


def _left_by_cgroups() -> Iterator[int]:
    """A limit may be set on the process's own group, or on any above it."""
    for line in _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []:
        _, controller, group = line.split(":", 2)
        if controller in _CGROUP_LAYOUTS:
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                yield from _left_in_cgroup(_CGROUP_ROOT / controller / folder, *_CGROUP_LAYOUTS[controller])


def _left_in_cgroup(folder: Path, limit_name: str, use_name: str, cache_key: str) -> Iterator[int]:
    try:
        limit, used = (int((folder / name).read_text()) for name in (limit_name, use_name))
        statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    except (OSError, ValueError):  # no such group here, or its limit is "max"
        return
    yield limit - used + int(statistics.get(cache_key, 0))  # cached files give way
