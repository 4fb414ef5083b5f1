"""What is known of this machine's GPU from earlier processes. It only guides ``auto``, so it may be lost or deleted."""

import hashlib
import importlib.metadata
import json
import math
import os
import platform
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from gnss_tomo_gpu.version import __version__

FORMAT_VERSION = 1
ALIKE = 4.0  # calls are alike if their items and the time of each are within this factor
_LIBRARIES = "cupy-cuda12x", "cupy-cuda13x", "cupy", "numba-cuda"


@dataclass(frozen=True)
class Finding:
    """One call, as timed on both back ends."""

    kind: str
    items: int
    cpu_s: float
    gpu_s: float

    def __post_init__(self) -> None:
        if not min(self.items, self.cpu_s, self.gpu_s) > 0:
            raise ValueError("a finding's times and items must be positive")

    @property
    def gpu_share(self) -> float:
        """The GPU's time over the CPU's."""
        return self.gpu_s / self.cpu_s

    def unlikeness(self, items: int, cpu_s: float) -> float:
        """The factor by which another call differs, in its items or in the time of each."""
        ratios = items / self.items, (cpu_s / items) / (self.cpu_s / self.items)
        return math.exp(max(abs(math.log(ratio)) for ratio in ratios))


@dataclass
class Record:
    """Use `load`."""

    findings: list[Finding] = field(default_factory=list)  # by gnss-tomo bench
    compiled: list[str] = field(default_factory=list)  # the kinds of work that have run on the GPU

    @classmethod
    def load(cls) -> "Record":
        """An empty one, if there is none that can be read."""
        try:
            content = json.loads(record_path().read_text("utf-8"))
            findings = [Finding(**finding) for finding in content["findings"]]
            return cls(findings, content["compiled"] if _cupy_has_a_cache() else [])
        except (OSError, ValueError, KeyError, TypeError):
            return cls()

    def save(self) -> Path:
        """Raises OSError if it cannot."""
        path = record_path()
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")
        unfinished.write_text(json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=1), "utf-8")
        return unfinished.replace(path)


def record_path() -> Path:
    """Machines that share a home folder have one each, and a new version of any library starts afresh."""
    versions = [found.version for name in _LIBRARIES for found in importlib.metadata.distributions(name=name)]
    setup = repr((FORMAT_VERSION, platform.node(), __version__, versions))
    cache = _folder("XDG_CACHE_HOME", ".cache")
    return cache / "gnss-tomo-gpu" / f"gpu-{hashlib.sha256(setup.encode()).hexdigest()[:12]}.json"


def note_compiled(kind: str) -> None:
    """Later processes then expect a short start."""
    record = Record.load()
    if kind not in record.compiled:
        record.compiled.append(kind)
        with suppress(OSError):
            record.save()


def note_findings(findings: Iterable[Finding]) -> Path:
    """They replace earlier ones of like calls. Returns where they are kept, or raises OSError."""
    record, new = Record.load(), list(findings)

    def is_replaced(old: Finding) -> bool:
        return any(each.kind == old.kind and old.unlikeness(each.items, each.cpu_s) < ALIKE for each in new)

    record.findings = [old for old in record.findings if not is_replaced(old)] + new
    return record.save()


def _cupy_has_a_cache() -> bool:
    folder = _folder("CUPY_CACHE_DIR", ".cupy/kernel_cache")
    return folder.is_dir() and any(folder.iterdir())


def _folder(variable: str, below_home: str) -> Path:
    try:
        return Path(os.environ.get(variable) or Path.home() / below_home)
    except RuntimeError as error:  # as in a container whose user has no name
        raise OSError(f"there is no home folder; set {variable}") from error
