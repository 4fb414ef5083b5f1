"""Cut each epoch's rows into tiles, and make a small system of each tile with the rows that tell most about it.

An epoch that fits in one system is one tile, and nothing is approximated.
"""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.kriging.dense import padded
from gnss_tomo_gpu.compute.kriging.variances import CHUNK
from gnss_tomo_gpu.compute.runtime.threads import thread_count
from gnss_tomo_gpu.compute.solvers.stacking import firsts
from gnss_tomo_gpu.inversion.bayes.observations import Kind, Observations

WHOLE_ROWS = 640  # up to here one system is no slower than tiles
SYSTEM_ROWS = 256
SYSTEM_STATIONS = 24  # at least, where each has many rows
OWN_SHARE = 0.375  # of a system's rows, which are its tile's own
# Far ZWDs tell of the broad scales. Every eighth counts as twice as near as it is, every 64th as four times, and so on.
THINNING = 8
OTHERS_NEARNESS = 0.5  # of the rows that are not ZWDs


class RowSets(NamedTuple):
    """In order of epoch, on the host."""

    members: np.ndarray  # (sets, capacity)
    counts: np.ndarray
    epochs: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, counts: np.ndarray, epochs: np.ndarray) -> "RowSets":
        """From their rows, end to end. Each is padded with its own first, so that a NaN stays in its epoch."""
        sets = cls(np.repeat(rows[firsts(counts)[:-1], None], padded(counts.max()), axis=1), counts, epochs)
        sets.members[sets.is_real] = rows
        return sets

    @property
    def is_real(self) -> np.ndarray:
        """A mask of the members that are not padding."""
        return np.arange(self.members.shape[1]) < self.counts[:, None]


class Tiles(NamedTuple):
    """Of some epochs, on the host."""

    systems: RowSets  # in each, the rows of earlier tiles come first, and those of later ones last
    bands: np.ndarray  # (tiles, 2): where a system's own rows start and end
    chunk_tiles: np.ndarray  # the nodes are in chunks, each of which takes the tile of its nearest ZWD
    node_slots: np.ndarray  # (epochs, nodes): their places among all the chunks

    @property
    def is_own(self) -> np.ndarray:
        """A mask of the systems' members, in which each row comes once."""
        places = np.arange(self.systems.members.shape[1])
        return (self.bands[:, :1] <= places) & (places < self.bands[:, 1:])


def tiles_of(observations: Observations, nodes: np.ndarray) -> Tiles:
    """For (n, 2) nodes. An epoch's tiles depend on its own rows alone."""
    places = observations.places
    is_zenith, is_pattern = observations.kinds == Kind.ZENITH, observations.kinds == Kind.SWD_PATTERN
    by_epoch = np.split(observations.epochs.argsort(kind="stable"), np.bincount(observations.epochs).cumsum()[:-1])

    known: dict[int | bytes, Tiles] = {}  # epochs mostly have the same stations
    parts = []
    for rows in by_epoch:
        rows_a_station = 3 + np.count_nonzero(is_pattern[rows]) / np.count_nonzero(is_zenith[rows])
        capacity = max(SYSTEM_ROWS, padded(int(SYSTEM_STATIONS * rows_a_station)))
        fits = len(rows) <= max(capacity, WHOLE_ROWS)
        key = len(rows) if fits else places[rows].tobytes() + observations.kinds[rows].tobytes()
        if key not in known:
            known[key] = _whole(len(rows), len(nodes)) if fits else _cut(places[rows], is_zenith[rows], capacity, nodes)
        parts.append(known[key])
    return _joined(parts, by_epoch)


def _whole(rows: int, nodes: int) -> Tiles:
    chunk_tiles, band = np.zeros(padded(nodes, CHUNK) // CHUNK, np.int64), np.array([[0, rows]])
    return Tiles(RowSets(np.arange(rows)[None], band[:, 1], band[:, 0]), band, chunk_tiles, np.arange(nodes)[None])


def _cut(places: np.ndarray, is_zenith: np.ndarray, capacity: int, nodes: np.ndarray) -> Tiles:
    tiles = _halved(places, np.arange(len(places)), int(np.ceil(len(places) / (OWN_SHARE * capacity))))
    order, starts = np.concatenate(tiles), firsts([len(rows) for rows in tiles])
    places = places[order]
    lows, highs = np.minimum.reduceat(places, starts[:-1]), np.maximum.reduceat(places, starts[:-1])
    zenith = np.flatnonzero(is_zenith[order])
    members = _nearest(places, zenith, starts, lows, highs, capacity)
    first_own = (members < starts[:-1, None]).sum(axis=1)

    nearest_rows = zenith[_nearest_places(places[zenith], np.pad(nodes, ((0, 0), (0, 1))), 1)]
    nearest_tiles = starts.searchsorted(nearest_rows, side="right") - 1
    node_counts = np.bincount(nearest_tiles, minlength=len(tiles))
    chunk_counts = -(-node_counts // CHUNK)
    padding_before = CHUNK * firsts(chunk_counts) - firsts(node_counts)
    return Tiles(
        systems=RowSets(order[members], np.full(len(tiles), capacity), np.zeros(len(tiles), np.int64)),
        bands=np.column_stack([first_own, first_own + np.diff(starts)]),
        chunk_tiles=np.repeat(np.arange(len(tiles)), chunk_counts),
        node_slots=(nearest_tiles.argsort(kind="stable").argsort() + padding_before[nearest_tiles])[None],
    )


def _halved(places: np.ndarray, rows: np.ndarray, count: int) -> list[np.ndarray]:
    """Along their longest side, until there are so many tiles. They are as large as each other."""
    if count == 1:
        return [rows]
    own = places[rows]
    rows = rows[own[:, np.ptp(own, axis=0).argmax()].argsort(kind="stable")]
    half = count // 2
    cut = len(rows) * half // count
    return _halved(places, rows[:cut], half) + _halved(places, rows[cut:], count - half)


def _nearest(
    places: np.ndarray, zenith: np.ndarray, starts: np.ndarray, lows: np.ndarray, highs: np.ndarray, capacity: int
) -> np.ndarray:
    """(tiles, capacity), rising: each tile's own rows, and the nearest to its box."""
    nearness = np.full(len(places), OTHERS_NEARNESS)
    nearness[zenith] = 1.0
    own = np.minimum(starts[:-1, None] + np.arange(np.diff(starts).max()), starts[1:, None] - 1)
    candidates, rows, wanted = [own], np.arange(len(places)), 2 * capacity
    while len(rows) > 1:
        count = min(wanted, len(rows))
        candidates.append(rows[_nearest_places(places[rows], 0.5 * (lows + highs), count)])
        rows = zenith = zenith[THINNING // 2 :: THINNING]
        nearness[rows] *= 2
        wanted = capacity // 4

    found = np.sort(np.hstack(candidates), axis=1)
    at = places[found]
    distances = np.linalg.norm(at - np.clip(at, lows[:, None], highs[:, None]), axis=2) / nearness[found]
    distances[(starts[:-1, None] <= found) & (found < starts[1:, None])] = -1.0
    distances[:, 1:][found[:, 1:] == found[:, :-1]] = np.inf
    return np.sort(np.take_along_axis(found, distances.argsort(axis=1, kind="stable")[:, :capacity], axis=1), axis=1)


def _nearest_places(places: np.ndarray, points: np.ndarray, count: int) -> np.ndarray:
    from scipy.spatial import KDTree  # slow to load, and small networks never need it

    return np.asarray(
        KDTree(places, balanced_tree=False).query(points, count, workers=thread_count() if len(points) > 2000 else 1)[1]
    )


def _joined(parts: list[Tiles], rows_by_epoch: list[np.ndarray]) -> Tiles:
    first_tiles, chunk_counts = firsts([len(part.bands) for part in parts]), [len(part.chunk_tiles) for part in parts]
    members = [rows[part.systems.members.ravel()] for part, rows in zip(parts, rows_by_epoch, strict=True)]
    counts = np.concatenate([part.systems.counts for part in parts])
    return Tiles(
        systems=RowSets.of(np.concatenate(members), counts, np.repeat(np.arange(len(parts)), np.diff(first_tiles))),
        bands=np.concatenate([part.bands for part in parts]),
        chunk_tiles=np.concatenate([part.chunk_tiles for part in parts]) + np.repeat(first_tiles[:-1], chunk_counts),
        node_slots=np.concatenate([part.node_slots for part in parts]) + CHUNK * firsts(chunk_counts)[:-1, None],
    )
