"""The rays of many epochs, joined for one kernel call and parted afterwards."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import Array, join, to_host
from gnss_tomo_gpu.compute.runtime.backend import Arrays, Rays
from gnss_tomo_gpu.compute.sparse import Csr
from gnss_tomo_gpu.errors import InputError


class RayBatch:
    """Checked origins and directions, one (m_i, 3) array of each an epoch."""

    def __init__(self, origins: Sequence[ArrayLike], directions: Sequence[ArrayLike]) -> None:
        if len(origins) != len(directions):
            raise InputError(f"there are origins for {len(origins)} epochs but directions for {len(directions)}")
        self.epochs: list[tuple[Array, Array]] = []
        for epoch, rays in enumerate(zip(origins, directions, strict=True)):
            with checks.naming("epoch", epoch, len(origins)):
                self.epochs.append(checks.rays(*rays))
        self.arrays = [array for rays in self.epochs for array in rays]
        self.first_rays = np.cumsum([0] + [len(rays[0]) for rays in self.epochs])
        self.size = int(self.first_rays[-1])

    def per_epoch(self, name: str, value: Any) -> list[Any]:
        """An argument that is one for all epochs or one for each, as a list."""
        if not isinstance(value, list | tuple) and getattr(value, "ndim", 0) == 0:
            return [value] * len(self.epochs)
        if len(value) != len(self.epochs):
            raise InputError(f"{name} has {len(value)} items for {len(self.epochs)} epochs")
        return list(value)

    def require_rising(self, floors: Sequence[float], curvature: float) -> None:
        """Refuse rays that start below their epoch's floor or are too level to leave through the top."""
        least_elevation_deg = 1.0 if curvature else 0.0
        least = max(math.sin(math.radians(least_elevation_deg)), 1e-9) * (1.0 - 1e-6)
        rise = (
            f"rise by at least {least_elevation_deg:g}° over curved planes" if least_elevation_deg else "point upward"
        )
        for epoch, ((origins, directions), floor) in enumerate(zip(self.epochs, floors, strict=True)):
            with checks.naming("epoch", epoch, len(self.epochs)):
                level = directions[:, 2] < least * checks.squared_lengths(directions) ** 0.5
                checks.refuse_any(level, f"directions[{{}}] must {rise}")
                checks.refuse_any(origins[:, 2] < float(floor), f"origins[{{}}] is below the lowest plane, {floor:g} m")

    def joined(self, curvature: float) -> Rays:
        """All origins, all directions and each ray's epoch."""
        origins, directions = (join([rays[side] for rays in self.epochs]) for side in (0, 1))
        epochs = np.repeat(np.arange(len(self.epochs), dtype=np.int32), np.diff(self.first_rays))
        return Rays(origins, directions, epochs, curvature)

    def split(self, whole: Arrays, column_counts: Sequence[int]) -> list[Csr]:
        """Part the CSR arrays of all the rays into one matrix an epoch."""
        values, columns, row_starts = whole
        first_entries = to_host(row_starts[self.first_rays]).tolist()
        rows = self.first_rays.tolist()
        return [
            Csr(values[begin:end], columns[begin:end], row_starts[first : last + 1] - begin, (last - first, count))
            for (first, last), (begin, end), count in zip(
                pairwise(rows), pairwise(first_entries), column_counts, strict=True
            )
        ]
