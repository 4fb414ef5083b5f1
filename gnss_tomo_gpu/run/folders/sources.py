"""Which files a result was made from, so that a later run can tell what is new, corrected or gone."""

import json
from typing import NamedTuple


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

    def new_since(self, earlier: "Sources") -> "Sources":
        """Those that hold rows which they did not. A file that was only renamed holds none."""
        known = {(source.kind, source.digest) for source in earlier}
        return Sources(source for source in self if (source.kind, source.digest) not in known)

    def kinds_new_since(self, earlier: "Sources") -> set[str]:
        return self.new_since(earlier).kinds()

    def kinds_corrected_since(self, earlier: "Sources") -> set[str]:
        """The kinds of input that have a file whose rows changed under the same name."""
        replaced = earlier.new_since(self)._names()
        return {kind for kind, _ in self.new_since(earlier)._names() & replaced}

    def gone_since(self, earlier: "Sources") -> "Sources":
        """The earlier ones that were neither renamed nor corrected in place."""
        names = self._names()
        return Sources(source for source in earlier.new_since(self) if (source.kind, source.name) not in names)

    def _names(self) -> set[tuple[str, str]]:
        return {(source.kind, source.name) for source in self}
