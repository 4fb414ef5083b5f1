"""Keep a run's warnings with its result, for a report to show."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from gnss_tomo_gpu.notices import Listener, listening

MOST_NOTED = 100


class NotedWarnings:
    """The newest texts, each once."""

    def __init__(self) -> None:
        self.texts: list[str] = []
        self._lock = threading.Lock()

    def add(self, *texts: str) -> None:
        """One that is there already becomes the newest."""
        with self._lock:
            for text in texts:
                self.texts = [*(known for known in self.texts if known != text), text][-MOST_NOTED:]

    def as_json(self) -> str:
        """As a result's attribute ``warnings`` holds them."""
        return json.dumps(self.texts)


@contextmanager
def noting_warnings() -> Iterator[NotedWarnings]:
    """Note every DataWarning of a block. The caller's filters still decide whether it is shown, hidden or raised."""
    noted = NotedWarnings()
    with listening(Listener(lambda warning: noted.add(str(warning)))):
        yield noted
