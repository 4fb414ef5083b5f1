"""Which files a result was made from, so that a later run can tell what is new, corrected or gone."""

import json
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.inversion.priors import MEMORY
from gnss_tomo_gpu.inversion.profiles import PROFILE_LIFETIME
from gnss_tomo_gpu.io.read_ahead import HOLDS

Span = tuple[np.datetime64, np.datetime64]
ALWAYS = -(2**62), 2**62
"""The first and last time of a file that has none, in nanoseconds."""


class Kind(NamedTuple):
    """What a kind of input holds, and how far before and after a window its values are still used."""

    holds: str
    before: np.timedelta64
    after: np.timedelta64


_MINUTE = np.timedelta64(1, "m")
KINDS = {
    "tropo": Kind(HOLDS["tropo"], 125 * _MINUTE, 125 * _MINUTE),
    "slants": Kind(HOLDS["slants"], 0 * _MINUTE, 0 * _MINUTE),
    "orbits": Kind(HOLDS["orbits"], 180 * _MINUTE, 180 * _MINUTE),
    "stations": Kind(HOLDS["stations"], 0 * _MINUTE, 0 * _MINUTE),
    "vmf": Kind(HOLDS["vmf"], 720 * _MINUTE, 720 * _MINUTE),
    "met": Kind(HOLDS["met"], 250 * _MINUTE, 250 * _MINUTE),  # it is interpolated to the times of the delays
    "residuals": Kind(HOLDS["residuals"], 1440 * _MINUTE, 1440 * _MINUTE),
    "prior": Kind("soundings", MEMORY, 0 * _MINUTE),
    "profiles": Kind(HOLDS["profiles"], PROFILE_LIFETIME, 0 * _MINUTE),
    "reference": Kind("", 360 * _MINUTE, 360 * _MINUTE),
}


def reach_of(kind: str, span: Span) -> tuple[int, int]:
    """The first and last time, in nanoseconds, of the values of a kind that a span uses."""
    return int((span[0] - KINDS[kind].before).astype(np.int64)), int((span[1] + KINDS[kind].after).astype(np.int64))


class Source(NamedTuple):
    """The rows of one file that some epochs need."""

    kind: str
    name: str  # without its folder, so that the input may move
    digest: str
    first: int  # of the file's times, in nanoseconds since 1970
    last: int


class Sources(frozenset[Source]):
    """Those of a span of time."""

    @classmethod
    def parse(cls, text: str) -> "Sources":
        """The reverse of `as_text`."""
        return cls(Source(*source) for source in json.loads(text))

    def as_text(self) -> str:
        return json.dumps(sorted(self), separators=(",", ":"))

    def kinds(self) -> set[str]:
        return {source.kind for source in self}

    def without_rows_of(self, others: "Sources") -> "Sources":
        """Those that hold rows which the others do not. A file that was only renamed holds none."""
        known = {(source.kind, source.digest) for source in others}
        return Sources(source for source in self if (source.kind, source.digest) not in known)

    def reaching(self, span: Span) -> "Sources":
        """Those that a shorter span may use."""
        reaches = {kind: reach_of(kind, span) for kind in self.kinds()}
        return Sources(
            each for each in self if each.first <= reaches[each.kind][1] and each.last >= reaches[each.kind][0]
        )


class Difference(NamedTuple):
    """Between what an epoch was made from, and what it would be made from now."""

    added: Sources
    removed: Sources
    names_now: set[tuple[str, str]]  # by kind

    @classmethod
    def between(cls, earlier: Sources, now: Sources) -> "Difference":
        names_now = {(source.kind, source.name) for source in now}
        return cls(now.without_rows_of(earlier), earlier.without_rows_of(now), names_now)

    def reaching(self, span: Span) -> "Difference":
        return self._replace(added=self.added.reaching(span), removed=self.removed.reaching(span))

    @property
    def has_correction(self) -> bool:
        """Whether a file's rows changed under the same name."""
        return any((source.kind, source.name) in self.names_now for source in self.removed)

    def lost(self, epoch: np.datetime64) -> Sources:
        """The files that are gone, and whose place at an epoch no new file has taken."""

        def has_successor(source: Source) -> bool:
            nearest = min(max(int(epoch.astype(np.int64)), source.first), source.last)
            return any(other.kind == source.kind and other.first <= nearest <= other.last for other in self.added)

        gone = (source for source in self.removed if (source.kind, source.name) not in self.names_now)
        return Sources(source for source in gone if not has_successor(source))
