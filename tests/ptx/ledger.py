"""What the device has been asked to do; and a device that does it in no time."""

import time
from collections import deque
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple


class Counts(NamedTuple):
    launches: int
    library_calls: int
    uploads: int
    reads: int
    kernels: int


@dataclass
class Ledger:
    launches: list = field(default_factory=list)  # the names of the package's own kernels
    cupy_launches: list = field(default_factory=list)  # and of CuPy's
    library_calls: list = field(default_factory=list)  # to cuBLAS, cuSOLVER, cuSPARSE, CUB and Thrust
    uploads: list = field(default_factory=list)  # the bytes of each
    reads: list = field(default_factory=list)  # the bytes of each copy to the host, which waits for the device
    kernels: set = field(default_factory=set)  # the distinct code that was launched: what a first use compiles

    def clear(self):
        self.__init__()

    def counts(self):
        launches = len(self.launches) + len(self.cupy_launches)
        return Counts(launches, len(self.library_calls), len(self.uploads), len(self.reads), len(self.kernels))


@dataclass
class Tape:
    """What the host read from the device. While it is played back, the device does nothing."""

    reads: deque = field(default_factory=deque)
    is_recording: bool = False
    is_playing: bool = False

    @contextmanager
    def recording(self):
        self.reads.clear()
        self.is_recording = True
        try:
            yield
        finally:
            self.is_recording = False

    def seconds_of(self, call):
        """The host's time for the call that was recorded, on a device that is infinitely fast."""
        recorded, self.is_playing = self.reads.copy(), True
        try:
            start = time.perf_counter()
            call()
            assert not self.reads, "the call read less than when it was recorded"
            return time.perf_counter() - start
        finally:
            self.reads, self.is_playing = recorded, False


ledger, tape = Ledger(), Tape()
