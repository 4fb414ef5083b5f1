"""The input folders of a watch: read each file once it has stopped changing, and go on past those that are bad."""

import math
import threading
import time
from pathlib import Path
from typing import NamedTuple

from gnss_tomo_gpu.errors import InputError, NotDataError
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.run.folders.catalog import Catalog
from gnss_tomo_gpu.run.folders.listing import Entry, Role, Signature


class _Unread(NamedTuple):
    signature: Signature
    since: float  # on the monotonic clock; infinite once the file has been refused


class News(NamedTuple):
    """The kind and entry of the files that changed at a look."""

    read: list[tuple[str, Entry]]  # of a corrected file, its earlier entry too
    removed: list[tuple[str, Entry]]


class Feed:
    """It keeps a catalog up to date. A file is read once it has not changed for ``still_s``."""

    def __init__(self, catalog: Catalog, still_s: float) -> None:
        self._catalog, self._still_s = catalog, still_s
        self._unread: dict[Path, _Unread] = {}
        self._expected: set[Path] = set()  # a PPP program's other files
        self.last_delays_at = time.monotonic()

    @property
    def refused(self) -> list[str]:
        """The files that could not be read."""
        paths = (path for path, unread in self._unread.items() if unread.since == math.inf)
        return sorted(str(path) for path in paths if path not in self._expected)

    @property
    def is_arriving(self) -> bool:
        """Whether a file is still being written."""
        return any(unread.since < math.inf for unread in self._unread.values())

    def scan(self, stop: threading.Event) -> News:
        """Look at the folders once."""
        known = {kind: dict(entries) for kind, entries in self._catalog.entries.items()}
        unread, refused, read, now = {}, [], [], time.monotonic()
        for change in self._catalog.changes(must_exist=False):
            kind, (path, _), signature = change
            earlier = self._unread.get(path)
            since = earlier.since if earlier and earlier.signature == signature else now
            still_s = max(now - since, time.time() - signature.changed_ns / 1e9)
            if stop.is_set() or since == math.inf or still_s < self._still_s:
                unread[path] = _Unread(signature, since)
                continue
            try:
                entries = self._catalog.entries[kind].get(str(path)), self._catalog.add(change)
            except InputError as error:
                unread[path] = _Unread(signature, math.inf)
                refused.append((change, error))
                continue
            read += [(kind, entry) for entry in entries if entry]
            if kind == self._catalog.delay_kind and entries[1].role != Role.COMPANION:
                self.last_delays_at = time.monotonic()
        self._unread = unread
        self._expected &= unread.keys()
        for (kind, file, _), cause in refused:
            if isinstance(cause, NotDataError) and self._catalog.is_expected(kind, file.path):
                self._expected.add(file.path)
            else:
                warn(f"skipping a file until it changes: {cause}")
        now_known = self._catalog.entries
        return News(
            read, [(kind, known[kind][path]) for kind in known for path in known[kind].keys() - now_known[kind].keys()]
        )

    def problems(self) -> dict[str, str]:
        """What the input as a whole lacks, each by a key that lasts as long as it does."""
        catalog = self._catalog
        if catalog.absent or self.is_arriving:
            return dict(catalog.absent)
        empty = (kind for kind in ("slants", "tropo", "orbits", "stations") if catalog.entries.get(kind) == {})
        problems = {kind: f"--{kind} holds no usable file" for kind in empty}
        if catalog.entries.get("tropo") and not catalog.span("tropo"):
            problems["tropo"] = "--tropo holds no zenith delays, only what goes with them; PRIDE's are in ztd files"
        return problems
