"""Rows of any shape, in dense patches: the rows of a patch touch the same few unknowns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.backend import Backend
from gnss_tomo_gpu.compute.sparse import Csr, Sparse, csr_matrix
from gnss_tomo_gpu.compute.stacking import firsts
from gnss_tomo_gpu.inversion.bayes.covariance import Covariance
from gnss_tomo_gpu.inversion.stacks import pieces

NO_ROW = -1


class Tier(NamedTuple):
    """Patches that are padded to one shape."""

    values: Array  # (epochs, patches, rows, width)
    unknowns: Array  # (epochs, patches, width); padded with the number of unknowns

    @property
    def slots(self) -> int:
        return self.values.shape[1] * self.values.shape[2]


@dataclass(frozen=True, eq=False)
class Patches:
    """An `Operator`. Each row of each patch has a slot, and they are numbered through all the tiers."""

    run: Backend
    tiers: tuple[Tier, ...]
    slots: np.ndarray  # (epochs, rows): each row's slot, or `NO_ROW`
    shape: tuple[int, int, int]  # of the grid: levels, rows and columns

    @classmethod
    def joined(cls, parts: Sequence["Patches"]) -> "Patches":
        """The rows of all the parts."""
        offsets = firsts([sum(tier.slots for tier in part.tiers) for part in parts])
        slots = [np.where(part.slots == NO_ROW, NO_ROW, part.slots + offsets[i]) for i, part in enumerate(parts)]
        tiers = tuple(tier for part in parts for tier in part.tiers)
        return replace(parts[0], tiers=tiers, slots=np.concatenate(slots, axis=1))

    def as_patches(self) -> "Patches":
        return self

    def of_epochs(self, epochs: slice) -> "Patches":
        tiers = tuple(Tier(tier.values[epochs], tier.unknowns[epochs]) for tier in self.tiers)
        return replace(self, tiers=tiers, slots=self.slots[epochs])

    def of_rows(self, rows: np.ndarray) -> "Patches":
        slots, parts = self.slots[:, rows], []
        for tier, first in zip(self.tiers, self._first_slots, strict=False):
            patches, within = np.divmod(slots - first, tier.values.shape[2])
            own = (patches >= 0) & (patches < tier.values.shape[1])
            kept = np.unique(patches[own])
            if len(kept):
                renumbered = np.searchsorted(kept, patches) * tier.values.shape[2] + within
                slots_in_tier = np.where(own, renumbered, NO_ROW)
                parts.append(
                    replace(self, tiers=(Tier(tier.values[:, kept], tier.unknowns[:, kept]),), slots=slots_in_tier)
                )
        if not parts:
            return replace(self, slots=slots)
        whole = Patches.joined(parts)  # which has every row once for each part, and a slot for it in at most one
        return replace(whole, slots=whole.slots.reshape(len(slots), len(parts), -1).max(axis=1))

    def cropped(self) -> tuple["Patches", slice, slice]:
        xp, size = self.run.xp, math.prod(self.shape)
        levels, rows, columns = self.shape
        touched = xp.concatenate([tier.unknowns.ravel() for tier in self.tiers])
        touched = touched[touched < size]
        y, x = touched // columns % rows, touched % columns
        north, east = slice(int(y.min()), int(y.max()) + 1), slice(int(x.min()), int(x.max()) + 1)
        shape = levels, north.stop - north.start, east.stop - east.start

        def renumbered(unknowns: Array) -> Array:
            line = unknowns // (rows * columns) * shape[1] + unknowns // columns % rows - north.start
            return xp.where(unknowns < size, line * shape[2] + unknowns % columns - east.start, math.prod(shape))

        tiers = tuple(tier._replace(unknowns=renumbered(tier.unknowns)) for tier in self.tiers)
        return replace(self, tiers=tiers, shape=shape), north, east

    def apply(self, fields: Array, first_row: int = 0) -> Array:
        """As in `Operator`; but only the rows from ``first_row`` on."""
        xp, (epochs, _, count) = self.run.xp, fields.shape
        slots, lines = self.slots[:, first_row:], fields.reshape(-1, count)
        lowest = int(slots[slots != NO_ROW].min(initial=self._first_slots[-1]))
        products = xp.zeros((epochs, self._first_slots[-1] + 1, count))  # the last stays zero, for `NO_ROW`
        for number, (tier, first) in enumerate(zip(self.tiers, self._first_slots, strict=False)):
            _, patches, height, width = tier.values.shape
            if height == 1:
                products[:, first : first + patches] = (self._matrices[number] @ lines).reshape(epochs, -1, count)
                continue
            skipped = max(lowest - first, 0) // height
            for piece in pieces(self.run, max(patches - skipped, 0), 64 * epochs * width * count):
                own = slice(skipped + piece.start, skipped + piece.stop)
                product = tier.values[:, own] @ lines.take(self._lines[number][:, own], axis=0)
                products[:, first + own.start * height : first + own.stop * height] = product.reshape(epochs, -1, count)
        return products[np.arange(epochs)[:, None], slots]

    def spread(self, weights: Array) -> Array:
        epochs, _, count = weights.shape
        by_slot = self.run.xp.zeros((epochs, self._first_slots[-1] + 1, count))
        by_slot[np.arange(epochs)[:, None], self.slots] = weights
        fields = []
        for tier, first, matrix in zip(self.tiers, self._first_slots, self._matrices, strict=False):
            shares = by_slot[:, first : first + tier.slots].reshape(*tier.values.shape[:3], count)
            if tier.values.shape[2] > 1:
                shares = tier.values.swapaxes(2, 3) @ shares
            fields.append(matrix.T @ shares.reshape(-1, count))
        return sum(fields[1:], fields[0]).reshape(epochs, -1, count)

    def increments(self, prior: Covariance, weights: Array) -> Array:
        return prior.apply(self.spread(weights))

    def signals(self, priors: Sequence[Covariance]) -> Array:
        epochs, count = self.slots.shape
        signals = self.run.xp.empty((epochs, len(priors), count, count))

        def fill(block: slice) -> None:
            rows = self._dense(block, np.float64)
            for number, prior in enumerate(priors):
                lower = self.apply(prior.apply(rows), block.start)
                signals[:, number, block.start :, block] = lower
                signals[:, number, block, block.start :] = lower.swapaxes(1, 2)

        self.run.map(fill, self._blocks())
        return signals

    def cross_covariance(self, prior: Covariance) -> Array:
        dtype = prior.terms[0].vertical.dtype
        cross = self.run.xp.empty((len(self.slots), math.prod(self.shape), self.slots.shape[1]), dtype)

        def fill(block: slice) -> None:
            cross[:, :, block] = prior.apply(self._dense(block, dtype))

        self.run.map(fill, self._blocks())
        return cross.swapaxes(1, 2)

    @cached_property
    def _first_slots(self) -> list[int]:
        return firsts([tier.slots for tier in self.tiers]).tolist()

    @cached_property
    def _lines(self) -> list[Array]:
        """Each tier's unknowns, among those of all the epochs. Padding has no weight, so it may point at any."""
        xp, size = self.run.xp, math.prod(self.shape)
        offsets = xp.arange(len(self.slots))[:, None, None] * size
        return [xp.minimum(tier.unknowns, size - 1) + offsets for tier in self.tiers]

    @cached_property
    def _matrices(self) -> list[Sparse]:
        """For a tier of single rows, those rows. For any other, a row that picks out each of its `_lines`."""
        xp, matrices = self.run.xp, []
        for tier, lines in zip(self.tiers, self._lines, strict=True):
            _, _, height, width = tier.values.shape
            values, length = (tier.values.ravel(), width) if height == 1 else (xp.ones(lines.size), 1)
            shape = lines.size // length, len(self.slots) * math.prod(self.shape)
            arrays = values, lines.ravel().astype(np.int32), xp.arange(shape[0] + 1) * length
            matrices.append(csr_matrix(Csr(*arrays, shape)))
        return matrices

    def _blocks(self) -> list[slice]:
        """Of rows. A few dozen at a time keep the products efficient, even where they outgrow the cache."""
        epochs, count = self.slots.shape
        return pieces(self.run, count, min(32 * epochs * math.prod(self.shape), self.run.working_bytes // 32))

    def _dense(self, block: slice, dtype: DTypeLike) -> Array:
        """Some rows, as the columns of (epochs, unknowns, rows)."""
        slots, size = self.slots[:, block], math.prod(self.shape)
        dense = self.run.xp.zeros((len(slots), size + 1, slots.shape[1]), dtype)
        for tier, first in zip(self.tiers, self._first_slots, strict=False):
            epochs, rows = np.nonzero((slots >= first) & (slots < first + tier.slots))
            patches, within = np.divmod(slots[epochs, rows] - first, tier.values.shape[2])
            dense[epochs[:, None], tier.unknowns[epochs, patches], rows[:, None]] = tier.values[epochs, patches, within]
        return dense[:, :size]
