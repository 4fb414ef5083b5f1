"""Random signs, drawn where they are used, and the same on every back end."""

from types import ModuleType

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array

_STREAM_LENGTH = 2**40


class RandomSigns:
    """White noise of unit variance for at most 64 samples, each of which takes one bit of every random number."""

    def __init__(self, xp: ModuleType, samples: range) -> None:
        self._xp = xp
        self._bits = xp.arange(len(samples), dtype=np.uint64)[:, None]
        self._drawn = 1 + samples.start * _STREAM_LENGTH

    def draw(self, size: int) -> Array:
        """(samples, size) of −1.0 and 1.0."""
        numbers = _split_mix(self._xp.arange(size, dtype=np.uint64) + np.uint64(self._drawn))
        self._drawn += size
        return 2.0 * ((numbers >> self._bits) & np.uint64(1)).astype(np.float64) - 1.0


def _split_mix(counters: Array) -> Array:
    """SplitMix64 (Steele, Lea and Flood 2014), which needs no state but a count."""
    mixed = counters * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))
