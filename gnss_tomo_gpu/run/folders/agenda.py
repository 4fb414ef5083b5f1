"""Which epochs a watch has still to look at."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.inversion.stacks import ranges
from gnss_tomo_gpu.physics.zenith import HOLD_S
from gnss_tomo_gpu.run.folders.catalog import Catalog
from gnss_tomo_gpu.run.folders.feed import News
from gnss_tomo_gpu.run.folders.folder import RunFolder
from gnss_tomo_gpu.run.folders.listing import Entry
from gnss_tomo_gpu.run.folders.sources import ALWAYS, KINDS
from gnss_tomo_gpu.run.inputs.schedule import MAX_EPOCHS, Timing

_HOLD = np.timedelta64(int(HOLD_S), "s")


class Plan(NamedTuple):
    """What a watch was asked to do."""

    start: np.datetime64 | None
    end: np.datetime64 | None
    once: bool
    overwrite: bool
    revise: bool
    include: Sequence[str] = ()
    interval_s: float = 2.0


class Agenda:
    """An epoch is pending from when a file within its reach changes, until the `Ledger` has judged it."""

    def __init__(self, folder: RunFolder, catalog: Catalog, plan: Plan) -> None:
        self._folder, self._catalog, self._plan = folder, catalog, plan
        self._timing = Timing.of(folder.settings)
        self.written = set(folder.stored_times())
        self.waiting: dict[np.datetime64, str] = {}
        """Epochs that have delays, with what else they lack."""
        self.expiring: set[np.datetime64] = set()
        """Pending only because files were removed. Old input is, every day, so keeping them is no news."""
        # Results that are up to date with the catalog, so that a restart need not open them.
        self._checked = {} if plan.revise or plan.overwrite else folder.checked_stamps()
        self._pending = set(self._epochs()) - self._checked.keys()
        self._is_saved = True

    @property
    def has_reached_its_end(self) -> bool:
        end, newest = self._plan.end, self.newest_delay()
        return bool(end and newest and end <= newest + _HOLD) and not (self._pending or self.waiting)

    def take_in(self, news: News) -> None:
        epochs = self._epochs()
        known = np.union1d(epochs, np.array(list(self._checked), epochs.dtype))  # some lie outside this run's span
        by_reading, by_removal = (self._touched_by(files, known) for files in news)
        for epoch in by_reading | by_removal:
            self._checked.pop(epoch, None)
        self.expiring = (self.expiring | (by_removal - self._pending)) - by_reading
        self._pending |= (by_reading | by_removal).intersection(epochs) | self.waiting.keys()
        self._is_saved = False

    def due(self) -> list[np.datetime64]:
        """Those without a result come first. A watch that goes on lets the delays reach an epoch before it tries."""
        newest = self.newest_delay()
        due = [epoch for epoch in self._pending if newest and (self._plan.once or epoch <= newest + _HOLD)]
        return sorted(due, key=lambda epoch: (epoch in self.written, epoch))

    def tick_off(self, epoch: np.datetime64) -> None:
        """It has been judged, and solved if need be."""
        self._pending.remove(epoch)
        self.expiring.discard(epoch)
        if epoch in self.written and epoch not in self.waiting:
            self._checked[epoch] = self._folder.stamp_of(epoch)
            self._is_saved = False

    def save(self) -> None:
        """For the next run; but not in the middle of a backlog."""
        if not (self._is_saved or self.due()):
            self._folder.store_catalog(self._catalog, self._checked)
            self._is_saved = True

    def reached(self) -> list[np.datetime64]:
        """The written epochs, in order, up to the newest delays."""
        newest = self.newest_delay()
        return sorted(epoch for epoch in self.written if newest is None or epoch <= newest + self._timing.step)

    def missing_up_to(self, end: np.datetime64) -> np.ndarray:
        first = self._plan.start or min(self.written, default=end)
        epochs = first + np.arange((end - first) // self._timing.step + 1) * self._timing.step
        return np.setdiff1d(epochs, np.array(list(self.written), epochs.dtype))

    def newest_delay(self) -> np.datetime64 | None:
        """Files that are dated in the future count only if there is nothing else."""
        ends = self._catalog.spans(self._catalog.delay_kind)[:, 1]
        past = ends[ends <= tomorrow()]
        return (past if len(past) else ends).max() if len(ends) else None

    def _epochs(self) -> np.ndarray:
        """Those that a solve would have, and that a file of delays may reach."""
        timing, anchor, kind = self._timing, self._folder.anchor, self._catalog.delay_kind
        if (span := self._catalog.span(kind)) is None or (newest := self.newest_delay()) is None:
            return np.empty(0, "datetime64[ns]")
        first = self._plan.start or timing.nearest_epoch(span[0], anchor)
        last = min(self._plan.end or newest + timing.step, timing.nearest_epoch(newest, anchor))
        begins, ends = np.unique(self._catalog.spans(kind), axis=0).T
        margin = KINDS[kind].before + timing.window // 2
        lowest = -((anchor - np.maximum(begins - margin, first)) // timing.step)
        counts = np.maximum((np.minimum(ends + margin, last) - anchor) // timing.step + 1 - lowest, 0)
        if counts.max() > MAX_EPOCHS:
            raise InputError(f"a file of delays spans {counts.max():,} epochs; the limit is {MAX_EPOCHS:,}")
        return anchor + np.unique(ranges(lowest, counts)) * timing.step

    def _touched_by(self, files: list[tuple[str, Entry]], epochs: np.ndarray) -> set[np.datetime64]:
        """The epochs that may use some files."""
        margin = self._timing.window // 2 + self._timing.time_reach
        is_touched = np.zeros(len(epochs), bool)
        for kind, *span in {(kind, entry.first, entry.last) for kind, entry in files}:
            first, last = np.array(span, "datetime64[ns]")
            served = [first - KINDS[kind].after - margin, last + KINDS[kind].before + margin + 1]
            is_touched[slice(None) if tuple(span) == ALWAYS else slice(*epochs.searchsorted(served))] = True
        return set(epochs[is_touched])


def tomorrow() -> np.datetime64:
    """Later times are in the future, whatever the time zone."""
    return np.datetime64("now") + np.timedelta64(1, "D")
