"""A small problem that has some of everything, and a call of each kernel on it."""

from collections.abc import Callable

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.kriging import lattice, paths, systems, variances
from gnss_tomo_gpu.compute.kriging.bounds import Bounds, hold_within
from gnss_tomo_gpu.compute.kriging.covariance import BOOST, EAST_SLOPE, NORTH, POINT_COLUMNS, SECONDS, Prior
from gnss_tomo_gpu.compute.kriging.dense import BLOCK, padded
from gnss_tomo_gpu.compute.kriging.likelihood import derivatives, fits
from gnss_tomo_gpu.compute.kriging.screening import screen
from gnss_tomo_gpu.compute.kriging.systems import NO_SIGNALS, Problem, Rows, Systems, Trials
from gnss_tomo_gpu.compute.kriging.variances import CHUNK, Targets, Whiteners
from gnss_tomo_gpu.compute.kriging.whitening import precondition, whiten
from gnss_tomo_gpu.compute.runtime.backend import Backend

IN_FLOAT64 = "fit_kernel", "derivative_kernel", "screening_kernel", "path_signal_kernel"
"""The others are only as precise as float32."""
_LENGTHS_M = np.array([2e4, 6e4, 2e5, 3e5, 1e5])
_INSTANTS_S = np.array([-3600.0, 0.0, 1800.0])


class Sample:
    """One system of one epoch, whose rows are in a shuffled order. The arrays are on the host, and have no padding."""

    def __init__(self, rows: int = 39, levels: int = 4, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.members, self.instants = rng.permutation(rows), rng.integers(len(_INSTANTS_S), size=rows)
        self.table = table = rng.uniform(0.2, 1, (rows, systems.SHARED + 2))
        table[:, : NORTH + 1], table[:, SECONDS] = rng.uniform(-1e5, 1e5, (rows, 2)), _INSTANTS_S[self.instants]
        table[1:6, :EAST_SLOPE], self.instants[1:6] = table[0, :EAST_SLOPE], self.instants[0]  # at one place
        table[:, EAST_SLOPE:POINT_COLUMNS] = np.eye(3, 2, -1)[np.arange(rows) % 3]
        table[:, systems.OWNER], table[:, systems.CROWD] = np.divmod(np.arange(rows), 3)
        table[:, systems.BLAMES] = table[:, systems.CROWD] == 0
        table[:, systems.INNOVATION] = rng.normal(0, 2, rows) + 90.0 * np.isin(np.arange(rows), (3, 7))
        self.profiles = rng.random((rows, levels)) * np.where(table[:, systems.CROWD], 2e4, 1.0)[:, None]

        roots = rng.normal(size=(4, levels, levels))
        self.verticals = roots @ roots.swapaxes(1, 2) / levels
        self.verticals[-1, :-1] = self.verticals[-1, :, :-1] = 0.0
        self.terms = np.column_stack([_LENGTHS_M**-2, 3 / _LENGTHS_M, *rng.uniform(0.5, 1, (2, len(_LENGTHS_M)))])
        self.first_terms = np.array([0, 2, 3, 4, 5])
        self.variances = rng.uniform(0.5, 2, len(_LENGTHS_M) + systems.NOISE_COUNT)
        self.penalties, self.band = rng.random(rows), np.array([rows // 4, rows - 3])
        self.corrections = rng.normal(0, 0.02, (BLOCK, rows))
        self.targets = np.pad(rng.uniform(-1e5, 1e5, (CHUNK, 2)), ((0, 0), (0, POINT_COLUMNS - 2)))
        self.targets[:, BOOST] = rng.random(CHUNK)

        # For rows that weight many points: one on each level.
        self.path_points = rng.integers(1, rows, size=(rows, levels))
        self.path_weights = rng.random((rows, levels))

        self.column_weights = rng.random((levels - 1, 2))
        self.columns, self.floors = rng.normal(size=(levels, 2 * CHUNK)), rng.uniform(-2, 0, (levels, 2 * CHUNK))
        self.ceilings, self.ties = rng.uniform(0.5, 2, (levels, 1)), self.verticals[0] + np.eye(levels)

    def calls(self) -> dict[str, Callable[[Backend], list[Array]]]:
        """By the kernel's name. The results are on the host."""
        rows = len(self.table)
        return {
            "fit_kernel": lambda run: list(fits(run, self._problem(run))),
            "derivative_kernel": lambda run: [part[0] for part in derivatives(run, self._problem(run))],
            "screening_kernel": lambda run: [part[0, :rows] for part in screen(run, self._problem(run))],
            "whitening_kernel": lambda run: [np.tril(to_host(whiten(run, self._problem(run)))[0, :rows, :rows])],
            "preconditioning_kernel": self._preconditioned,
            "variance_kernel": lambda run: self._explained(run, variances.explained_variances),
            "spreading_kernel": self._through_lattices,
            "reading_kernel": self._through_lattices,
            "path_signal_kernel": self._path_signals,
            "path_variance_kernel": lambda run: self._explained(run, paths.explained_variances, *self._paths(run)),
            "bounding_kernel": self._bounded,
        }

    def _problem(self, run: Backend) -> Problem:
        rows, levels = self.profiles.shape
        spare_levels, spare_rows = (0, padded(levels, run.lanes) - levels), (0, padded(rows) - rows)
        verticals = run.put(np.pad(self.verticals, ((0, 0), spare_levels, spare_levels))[None])
        members, first = run.put(np.pad(self.members, spare_rows)[None], np.int64), run.xp.zeros(1, np.int64)
        penalties = run.put(np.pad(self.penalties, spare_rows)[None])
        return Problem(
            Rows(run.put(self.table), run.put(np.pad(self.profiles, ((0, 0), spare_levels)))),
            Prior(run.put(self.terms), run.put(self.first_terms, np.int64), verticals, levels),
            Systems(members, run.put(np.array([rows]), np.int64), first, penalties, run.put(NO_SIGNALS)),
            Trials(first, run.put(self.variances[None]), run.xp.zeros((1, 2))),
        )

    def _preconditioned(self, run: Backend) -> list[Array]:
        problem, vectors = self._problem(run), self.table[:, systems.SHARED :].T
        found = precondition(run, problem.systems, whiten(run, problem), run.put(self.band[None], np.int64), vectors)
        return [found[0, :, : len(self.table)]]

    def _explained(self, run: Backend, function: Callable[..., Array], *of_paths: object) -> list[Array]:
        problem, rows = self._problem(run), len(self.table)
        corrections = run.put(np.pad(self.corrections, ((0, 0), (0, padded(rows) - rows)))[None], np.float32)
        targets = Targets(
            run.put(self.targets.T[None]), problem.trials.systems, run.put(self.column_weights[None], np.float32)
        )
        whiteners = Whiteners(whiten(run, problem), corrections)
        return [to_host(function(run, problem, *of_paths, whiteners, targets))[0]]

    def _bounded(self, run: Backend) -> list[Array]:
        arrays = self.columns, self.floors, np.repeat(self.ceilings, CHUNK, axis=1), self.ties
        values, floors, ceilings, ties = (run.put(array[None], np.float32) for array in arrays)
        hold_within(run, values, Bounds(floors, ceilings, ties, tolerance=1e-6))
        return [to_host(values)[0]]

    def _through_lattices(self, run: Backend) -> list[Array]:
        (rows, prior, _, trials), (count, levels) = self._problem(run), self.profiles.shape
        numbers = self.instants, np.array([0, count])
        points = lattice.Points(run.put(self.table[:, :POINT_COLUMNS]), *(run.put(part, np.int64) for part in numbers))
        layout = lattice.Layout.of_box(_LENGTHS_M, np.full(2, -1e5), np.full(2, 1e5))
        values = run.empty((len(_INSTANTS_S) * layout.first_nodes[-1], rows.profiles.shape[1]))
        lattices = lattice.Lattices(0, 1, run.put(_INSTANTS_S[None]), trials.variances, layout.on(run), values)
        lattice.spread(run, prior, lattices, points, rows.profiles, run.put(self.penalties))
        fields, products = run.empty(rows.profiles.shape), run.empty((count, 1))
        for found in (fields, products):
            lattice.read(run, prior, lattices, points, rows.profiles, found)
        return [to_host(fields)[:, :levels], to_host(products)[:, 0]]

    def _paths(self, run: Backend) -> tuple[paths.Paths, paths.Footprints]:
        """Each row is put where `members` finds it."""
        (rows, levels), places, footprint = self.profiles.shape, self.members.argsort(), np.unique(self.path_points)
        columns = self.path_points * padded(levels, run.lanes) + np.arange(levels)
        entries = run.put(self.path_weights[places].ravel()), run.put(columns[places].ravel(), np.int32)
        starts = run.put(levels * np.arange(rows + 1), np.int64)
        ends = run.put(np.array([0, len(footprint)]), np.int64)
        return (
            paths.Paths(*entries, starts, run.put(self.table[:, :POINT_COLUMNS]), levels),
            paths.Footprints(run.put(footprint, np.int64), ends, len(footprint), rows),
        )

    def _path_signals(self, run: Backend) -> list[Array]:
        rows = len(self.table)
        found = (paths.signals(run, self._problem(run), *self._paths(run), by_term) for by_term in (True, False))
        return [np.triu(to_host(each).reshape(-1, padded(rows), each.shape[2])[:, :rows, :rows]) for each in found]
