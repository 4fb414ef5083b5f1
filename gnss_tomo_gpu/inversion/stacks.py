"""Operations on arrays that hold many epochs: stacked and padded under a mask, or laid end to end in runs."""

from functools import cached_property

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, on_device, to_host
from gnss_tomo_gpu.compute.cpu.backend import CpuBackend
from gnss_tomo_gpu.compute.runtime.backend import Backend, Reduction
from gnss_tomo_gpu.compute.solvers.stacking import firsts

HOST = CpuBackend(np)
"""For what has only a value for each station. A GPU would spend longer on the calls than on the work."""


class Runs:
    """Items in successive runs, none of them empty. ``starts`` (runs + 1,), and values for runs, are on the host."""

    def __init__(self, run: Backend, starts: np.ndarray) -> None:
        self._run = run
        self.starts = starts
        self.lengths = np.diff(starts)

    @classmethod
    def of_equal(cls, run: Backend, *keys: np.ndarray) -> "Runs":
        """A new run starts wherever any of the keys changes."""
        return cls(run, np.append(changes(*keys), len(keys[0])))

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def numbers(self) -> Array:
        """Each item's run."""
        return self._run.put(np.repeat(np.arange(len(self)), self.lengths), np.int64)

    def sum(self, values: Array) -> np.ndarray:
        """(..., items) to (..., runs)."""
        return self._reduce(values, "sum")

    def max(self, values: Array) -> np.ndarray:
        """(..., items) to (..., runs)."""
        return self._reduce(values, "max")

    def spread(self, values: np.ndarray) -> Array:
        """(..., runs) to (..., items), on the back end."""
        return self._run.put(values).take(self.numbers, axis=-1)

    def _reduce(self, values: Array, how: Reduction) -> np.ndarray:
        rows = values.reshape(-1, values.shape[-1]).astype(np.float64, copy=False)
        reduced = (self._run if on_device(rows) else HOST).reduce_runs(rows, self.starts, how)
        return np.reshape(to_host(reduced), (*values.shape[:-1], len(self)))


def changes(*keys: np.ndarray) -> np.ndarray:
    """The first place, and every later one at which any of the keys changes."""
    differs = np.zeros(len(keys[0]), bool)
    differs[:1] = True
    for key in keys:
        differs[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(differs)


def distinct(arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each distinct array in a stack, and each array's number among those."""
    firsts_of: dict[bytes, int] = {}
    first_alike = [firsts_of.setdefault(array.tobytes(), place) for place, array in enumerate(arrays)]
    examples = np.array(list(firsts_of.values()))
    return examples, examples.searchsorted(first_alike)


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of a narrow table, sorted, and each row's number among them."""
    order = np.lexsort(table.T[::-1])
    starts = changes(*table[order].T)
    numbers = np.empty(len(table), np.int64)
    numbers[order] = np.searchsorted(starts, np.arange(len(table)), side="right") - 1
    return table[order[starts]], numbers


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The numbers of several ranges, end to end."""
    places = firsts(lengths)
    return np.arange(places[-1]) + np.repeat(starts - places[:-1], lengths)


def median(values: np.ndarray, mask: np.ndarray, empty: float = np.nan) -> np.ndarray:
    """Along the last axis, of the values at which a mask holds; ``empty`` where it never does."""
    counts = mask.sum(axis=-1)
    ordered = np.sort(np.where(mask, values, np.inf), axis=-1)
    lines = np.arange(0, ordered.size, ordered.shape[-1]).reshape(ordered.shape[:-1])
    lower, upper = ordered.take(lines + np.maximum(counts - 1, 0) // 2), ordered.take(lines + counts // 2)
    return np.where(counts > 0, 0.5 * (lower + upper), empty)


def pieces(run: Backend, count: int, bytes_each: int) -> list[slice]:
    """Cut ``range(count)`` into even pieces that suit the back end's working memory."""
    number = -(-count // max(run.working_bytes // max(bytes_each, 1), 1))
    length = -(-count // max(number, 1))
    return [slice(first, min(first + length, count)) for first in range(0, count, max(length, 1))]
