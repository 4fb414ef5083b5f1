"""The status file of a watch, for a monitor to read. docs/operations.md lists its keys."""

import json
import os
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from gnss_tomo_gpu.io.atomic import atomic_path
from gnss_tomo_gpu.io.results.netcdf import DamagedResultError, load_result
from gnss_tomo_gpu.io.results.stored_run import outline_of
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.time import format_time
from gnss_tomo_gpu.run.inputs.context import OPTIONAL_INPUTS
from gnss_tomo_gpu.run.results.result import epoch_table, split_names

FORMAT_VERSION = 1
HEARTBEAT_S = 10.0


@dataclass
class WatchStatus:
    """What the file says. Times are UTC, as text."""

    state: str = "running"
    problems: list[str] = field(default_factory=list)
    newest_delay: str | None = None
    newest_epoch: str | None = None
    newest_epoch_status: int | None = None
    newest_epoch_lacks: list[str] = field(default_factory=list)
    epochs_written: int = 0
    epochs_waiting: int = 0
    epochs_missing: int = 0
    skipped_files: list[str] = field(default_factory=list)


class StatusFile:
    """Change `status`, then `publish` it."""

    def __init__(self, path: Path) -> None:
        self.status = WatchStatus()
        self._path = path
        self._published: dict[str, object] = {}
        self._published_at = 0.0
        self._known_problems: set[str] = set()
        self._newest: tuple[Path, int] | None = None

    def set_newest(self, result: Path | None, kinds: Collection[str]) -> None:
        """From the file of the newest epoch, and the kinds of input that the watch has."""
        status = self.status
        if result is None or not result.exists():
            status.newest_epoch, status.newest_epoch_status, status.newest_epoch_lacks = None, None, []
            self._newest = None
        elif self._newest != (version := (result, result.stat().st_mtime_ns)):
            self._newest = version
            with suppress(DamagedResultError):
                epoch = epoch_table(load_result(result, outline_of)).iloc[0]
                lacking = set(kinds) & set(OPTIONAL_INPUTS) - set(split_names(epoch.get("optional_inputs", "")))
                status.newest_epoch, status.newest_epoch_status = f"{format_time(epoch.name)}Z", int(epoch["status"])
                status.newest_epoch_lacks = sorted(lacking)

    def set_problems(self, problems: dict[str, str]) -> None:
        """Each by a key that lasts as long as the problem does. It is warned of when it begins."""
        for key in sorted(problems.keys() - self._known_problems):
            warn(f"starved: {problems[key]}")
        self._known_problems = set(problems)
        self.status.problems = list(problems.values())
        self.status.state = "starved" if problems else "running"

    def publish(self) -> None:
        """Write the file if anything has changed, or if a heartbeat is due."""
        content = asdict(self.status)
        if content == self._published and time.monotonic() - self._published_at < HEARTBEAT_S:
            return
        stamp = {
            "format_version": FORMAT_VERSION,
            "updated": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}",
            "pid": os.getpid(),
        }
        with atomic_path(self._path) as temporary:
            temporary.write_text(json.dumps(stamp | content, indent=1) + "\n", "utf-8")
        self._published = content
        self._published_at = time.monotonic()
