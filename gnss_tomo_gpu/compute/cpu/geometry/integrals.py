"""Integrals along rays on the CPU."""

import numpy as np

from gnss_tomo_gpu.compute.runtime.jit import compiled
from gnss_tomo_gpu.compute.runtime.threads import parallel_map, spans
from gnss_tomo_gpu.compute.shared.integrals import TRACK_LEVELS, GridRays, Volume, write_integral


def integrate(rays: GridRays, volume: Volume) -> np.ndarray:
    """(3, m)."""
    found = np.empty((3, len(rays.origins)))
    parallel_map(lambda part: _integrate(rays, part.start, part.stop, volume, found), spans(found.shape[1], 2048))
    return found


@compiled
def _integrate(rays: GridRays, first: int, end: int, volume: Volume, found: np.ndarray) -> None:
    track = np.empty((3, TRACK_LEVELS))
    for number in range(first, end):
        write_integral(rays, number, volume, track, found)
