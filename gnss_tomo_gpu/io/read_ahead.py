"""Parse files on all cores, as if they were parsed one by one: their warnings and errors come in order.

Parsing is mostly small steps that hold the GIL, so the other cores run helper processes.
Whatever a helper cannot do is done here.
"""

import pickle
import queue
import subprocess
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple, TypeVar

from gnss_tomo_gpu.compute.runtime.threads import start_helper, thread_count
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.files import Paths, expand_paths
from gnss_tomo_gpu.notices import warn, withheld

Content = TypeVar("Content")

HOLDS = {
    "tropo": "zenith delays",
    "slants": "slants",
    "stations": "stations",
    "vmf": "VMF grids",
    "met": "surface weather",
    "orbits": "orbits",
    "residuals": "residuals",
    "profiles": "profiles",
}
"""What the files of each kind of input hold, in the order in which a run reads them."""

SECONDS_A_HELPER = 1.0  # of parsing, to repay its start
_SECONDS_A_FILE, _SECONDS_A_BYTE = 0.003, 4e-8
_SECONDS_AHEAD = 4.0  # so much work is queued at a time, which bounds the memory that it holds
_HELPER = "gnss_tomo_gpu.io.helper", "serve"


class Job(NamedTuple):
    """A file, and the kind of data that it should hold."""

    path: Path
    holds: str


class _Queue:
    """The helpers work from its front. So does the caller; while it waits, it takes jobs from the back."""

    def __init__(self, costs_s: dict[Job, float], helpers: int) -> None:
        self._costs_s, self._coming = costs_s, deque(costs_s)
        self._queued: dict[Job, Future[bytes]] = {}
        self._queued_s = 0.0
        self._taken: dict[Job, object] = {}
        self._processes = [start_helper(*_HELPER) for _ in range(helpers)]
        self._idle: queue.SimpleQueue[subprocess.Popen[bytes]] = queue.SimpleQueue()
        for process in self._processes:
            self._idle.put(process)
        self._threads = ThreadPoolExecutor(helpers, "gnss-tomo-reader")
        self._top_up()

    def outcome(self, job: Job, parse: Callable[[Path, str], object]) -> object:
        """What `attempt` gives; None if the job has not been begun."""
        future = self._queued.pop(job, None)
        if future is None:
            return None
        self._queued_s -= self._costs_s[job]
        self._top_up()
        if future.cancel():
            return self._taken.pop(job, None)
        for later in reversed(self._queued):
            if future.done():
                break
            if later not in self._taken and self._queued[later].cancel():
                self._taken[later] = attempt(later, parse)
        return None if future.exception() else pickle.loads(future.result())

    def close(self) -> None:
        for process in self._processes:
            process.kill()
        self._threads.shutdown(cancel_futures=True)
        for process in self._processes:
            with suppress(OSError), process:  # which closes its pipes, and waits for it
                pass

    def _top_up(self) -> None:
        while self._coming and (self._queued_s < _SECONDS_AHEAD or len(self._queued) <= len(self._processes)):
            job = self._coming.popleft()
            self._queued[job] = self._threads.submit(self._ask, job)
            self._queued_s += self._costs_s[job]

    def _ask(self, job: Job) -> bytes:
        process = self._idle.get()
        assert process.stdin is not None and process.stdout is not None
        try:
            pickle.dump(job, process.stdin)
            process.stdin.flush()
            return bytes(pickle.load(process.stdout))
        except Exception:
            process.kill()  # its answers are out of step, and unread ones would fill the pipe
            raise
        finally:
            self._idle.put(process)


_active: ContextVar[_Queue | None] = ContextVar("reading ahead", default=None)


@contextmanager
def reading_ahead(jobs: Iterable[Job]) -> Iterator[None]:
    """Within the block, `parsed` finds these files begun or done, if they are enough to share out."""
    costs_s = {} if _active.get() or thread_count() == 1 else {job: cost for job in jobs if (cost := _cost_s(job.path))}
    helpers = min(thread_count() - 1, len(costs_s) - 1, int(sum(costs_s.values()) / SECONDS_A_HELPER))
    shared = None
    if helpers > 0:
        with suppress(OSError):  # no more processes can be started
            shared = _Queue(costs_s, helpers)
    token = _active.set(shared or _active.get())
    try:
        yield
    finally:
        _active.reset(token)
        if shared:
            shared.close()


def jobs_of(inputs: Mapping[str, Paths]) -> Iterator[Job]:
    """The files of a run's inputs. A path that gives none is left for its reader to refuse."""
    for kind, holds in HOLDS.items():
        with suppress(InputError):
            yield from (Job(path, holds) for path in expand_paths(inputs.get(kind, ())))


def parsed(job: Job, parse: Callable[[Path, str], Content]) -> Content:
    """``parse(*job)``, with its warnings."""
    shared = _active.get()
    outcome = shared.outcome(job, parse) if shared else None
    if not isinstance(outcome, tuple):
        return parse(*job)
    content, messages = outcome
    for message in messages:
        warn(message)
    return content


def attempt(job: Job, parse: Callable[[Path, str], Content]) -> tuple[Content, list[Warning]] | None:
    """A file's content and warnings. If it fails it gives None, and the file is parsed again in its turn."""
    with withheld(Warning) as caught, suppress(Exception):
        return parse(*job), caught
    return None


def _cost_s(path: Path) -> float:
    """0 for what another process could not open, such as a pipe."""
    with suppress(OSError):
        if path.is_file() and path.absolute().parts[1:2] not in (("dev",), ("proc",)):
            return _SECONDS_A_FILE + _SECONDS_A_BYTE * path.stat().st_size
    return 0.0
