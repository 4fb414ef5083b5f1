"""Bring a system of very large or very small numbers within the range where ART's squares can be held.

Scaling by a power of two is exact, so the iterates are those of the system as it was given.
"""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import Array, array_module, to_host
from gnss_tomo_gpu.compute.solvers.system import Outcome, System
from gnss_tomo_gpu.compute.sparse import Csr
from gnss_tomo_gpu.errors import InputError


class Exponents(NamedTuple):
    """The powers of two by which x and b were divided."""

    x: int = 0
    b: int = 0

    def undo(self, outcome: Outcome) -> Outcome:
        """The outcome of the system as it was given."""
        if self == Exponents():
            return outcome
        x = _times_power_of_two(outcome.x, self.x)
        if not array_module(x).isfinite(x).all() or (outcome.x.any() and not x.any()):
            raise InputError(f"the solution is of the order of 2^{self.x}, which {x.dtype} cannot hold; rescale A or b")
        return outcome._replace(x=x, residual_norms=_times_power_of_two(outcome.residual_norms, self.b))


class MatrixSizes(NamedTuple):
    """The magnitudes in a matrix and its column scale."""

    largest_entry: float
    least_row: float  # no row that has an entry is smaller
    has_negative_entries: bool
    least_scale: float
    largest_scale: float


def matrix_sizes(matrix: Csr, scale: Array | None) -> MatrixSizes:
    """Also checks that the entries are finite."""
    values = matrix.values
    if not len(values):
        return MatrixSizes(0.0, 0.0, False, 1.0, 1.0)
    least, most = checks.finite_range("A.data", values)
    first_entries = values.take(array_module(values).minimum(matrix.row_starts[:-1], len(values) - 1))
    least_row = float(abs(first_entries.astype(np.float64, copy=False)).min())
    scales = (1.0, 1.0) if scale is None else (float(scale.min()), float(scale.max()))
    return MatrixSizes(max(-least, most), least_row, least < 0, *scales)


def within_range(system: System, given: MatrixSizes) -> tuple[System, Exponents]:
    """The system, scaled if it needs to be. Raises InputError if its rows differ too much for any one scale."""
    matrix, start = system.matrix, system.start
    if not len(matrix.values):
        return system, Exponents()
    reach = np.finfo(start.dtype).maxexp // 4  # a step is a residual over a squared norm
    largest_b = _largest(system.right_sides)
    largest_start = 0.0 if largest_b else _largest(start)
    sizes = [given.largest_entry, given.least_row, given.least_scale, given.largest_scale]
    sizes += [given.largest_entry * given.largest_scale, given.least_row * given.least_scale]
    sizes += [largest_b or largest_start or 1.0]
    if 2.0**-reach < min(sizes) and max(sizes) < 2.0**reach:
        return system, Exponents()

    scale_exponent = _exponent(given.largest_scale)
    scale = system.scale
    if scale is not None:  # one that underflows takes no part either way, but is divided by
        scale = array_module(scale).maximum(_times_power_of_two(scale, -scale_exponent), np.finfo(start.dtype).tiny)
    matrix_exponent = _middle_exponent(system._replace(scale=scale), widest=4 * reach - 8)
    b_exponent = _exponent(largest_b) if largest_b else _exponent(largest_start) + matrix_exponent
    exponents = Exponents(b_exponent - matrix_exponent, b_exponent)
    scaled = System(
        matrix._replace(values=_times_power_of_two(matrix.values.astype(start.dtype), -matrix_exponent)),
        _times_power_of_two(system.right_sides, -exponents.b),
        _times_power_of_two(start, -exponents.x),
        system.order,
        scale,
        system.bounds and tuple(_times_power_of_two(bound, -exponents.x) for bound in system.bounds),
    )
    return scaled, exponents


def _largest(values: Array) -> float:
    return max(-float(values.min()), float(values.max())) if values.size else 0.0


def _middle_exponent(system: System, widest: int) -> int:
    """Halfway between the largest row and the smallest, which may be ``widest`` powers of two apart."""
    values, columns, row_starts = map(to_host, system.matrix[:3])
    sizes = np.abs(values.astype(np.float64))
    if system.scale is not None:
        sizes *= to_host(system.scale)[columns]
    rows = np.maximum.reduceat(sizes, row_starts[:-1][np.diff(row_starts) > 0])
    if not rows.any():
        return 0
    least, most = rows[rows > 0].min(), rows.max()
    if _exponent(most) - _exponent(least) > widest:
        sizes_text = f"the rows of A range in size from {least:.0e} to {most:.0e}"
        raise InputError(f"{sizes_text}, which is too wide for {system.start.dtype}; rescale its rows, and b with them")
    return (_exponent(least) + _exponent(most)) // 2


def _exponent(size: float) -> int:
    return int(np.frexp(size)[1])


def _times_power_of_two(values: Array, exponent: int) -> Array:
    with np.errstate(over="ignore", under="ignore"):
        return array_module(values).ldexp(values, np.int32(exponent))
