"""Keep a run's warnings with its result, for a report to show."""

import inspect
import json
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from gnss_tomo_gpu.errors import DataWarning

MOST_NOTED = 100


class NotedWarnings:
    """The newest texts, each once."""

    def __init__(self) -> None:
        self.texts: list[str] = []

    def add(self, *texts: str) -> None:
        """One that is there already becomes the newest."""
        for text in texts:
            self.texts = [*(known for known in self.texts if known != text), text][-MOST_NOTED:]

    def as_json(self) -> str:
        """As a result's attribute ``warnings`` holds them."""
        return json.dumps(self.texts)


_lock = threading.Lock()
_threads_of: dict[NotedWarnings, int] = {}  # of the blocks that are open
_hooks: list[ExitStack] = []


@contextmanager
def noting_warnings() -> Iterator[NotedWarnings]:
    """Note every DataWarning of a block. The caller's filters still decide whether it is shown, hidden or raised."""
    noted = NotedWarnings()
    with _lock:
        _threads_of[noted] = threading.get_ident()
        _hooks.append(_new_hook())
    try:
        yield noted
    finally:
        # The filters are the whole process's. Whichever thread ends first, the newest hook must go first.
        with _lock:
            del _threads_of[noted]
            _hooks.pop().close()


def _new_hook() -> ExitStack:
    """Closing it gives the caller's filters back."""
    callers_filters, callers_show = warnings.filters[:], warnings.showwarning

    def note(message: Warning | str, category: type[Warning], filename: str, lineno: int, *_: object) -> None:
        if not issubclass(category, DataWarning):
            callers_show(message, category, filename, lineno)
            return
        _note(str(message))
        with warnings.catch_warnings():
            warnings.filters = callers_filters
            warnings.showwarning = callers_show
            warnings.warn_explicit(message, category, filename, lineno, _module_in(filename))

    hook = ExitStack()
    hook.enter_context(warnings.catch_warnings(action="always", category=DataWarning))
    warnings.showwarning = note  # type: ignore[assignment]
    return hook


def _note(text: str) -> None:
    """For this thread's blocks. A thread that has none may be a helper of any of them."""
    blocks = _threads_of.copy()
    own = [noted for noted, thread in blocks.items() if thread == threading.get_ident()]
    for noted in own or blocks:
        noted.add(text)


def _module_in(filename: str) -> str:
    """The name that a filter's ``module`` is matched with. The warning's own frame is still on the stack."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename != filename:
        frame = frame.f_back
    return frame.f_globals.get("__name__", filename) if frame else filename
