"""Every warning of the package goes through `warn`, so that a block can hear of those that it causes.

Python's own filters belong to the whole process, and changing them is not safe while other threads run. Listeners
belong to one thread, and to the tasks that it hands out with `carrying_listeners`.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, ParamSpec, TypeVar

from gnss_tomo_gpu.errors import DataWarning

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Listener(NamedTuple):
    hear: Callable[[Warning], object]
    category: type[Warning] = DataWarning
    passes_on: bool = True  # to the blocks round it, and at last to Python's filters


_listeners: ContextVar[tuple[Listener, ...]] = ContextVar("listeners", default=())  # the innermost first


def warn(message: str | Warning, category: type[Warning] = DataWarning) -> None:
    """Give a warning: a text of some category, or one that was withheld."""
    warning = category(message) if isinstance(message, str) else message
    for listener in _listeners.get():
        if isinstance(warning, listener.category):
            listener.hear(warning)
            if not listener.passes_on:
                return
    # Python prints the line that it blames. Our caller's would repeat the text; the user's would escape module filters.
    warnings.warn(warning, stacklevel=1)


@contextmanager
def listening(*listeners: Listener) -> Iterator[None]:
    """For the length of a block."""
    token = _listeners.set((*listeners, *_listeners.get()))
    try:
        yield
    finally:
        _listeners.reset(token)


@contextmanager
def withheld(category: type[Warning] = DataWarning) -> Iterator[list[Warning]]:
    """Collect a block's warnings in place of giving them."""
    held: list[Warning] = []
    with listening(Listener(held.append, category, passes_on=False)):
        yield held


def carrying_listeners(task: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The task, for another thread to run on behalf of this one."""
    listeners = _listeners.get()

    def carried(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with listening(*listeners):
            return task(*arguments, **options)

    return carried
