"""One row's step, and its effect on one window of unknowns: for ART and for MART, in either layout.

With one right-hand side a vector holds a window of columns; with several it holds the same column of each. Which
code is meant is settled at compile time, by the types of the arguments.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from gnss_tomo_gpu.compute.cpu.simd import Lanes, count_true, filled, lane_sum, load, multiply_add, prefetch, store
from gnss_tomo_gpu.compute.cpu.solvers.column_order import WINDOW
from gnss_tomo_gpu.compute.cpu.solvers.csr_sweeps import ROWS_AHEAD
from gnss_tomo_gpu.compute.cpu.solvers.packing import SIDES, UNROLL, Windows
from gnss_tomo_gpu.compute.runtime.jit import inlined

ONE, PAIR = np.uint64(1), np.uint64(UNROLL)  # unsigned, so that no index is tested for being negative

_SMALL_EXPONENT = 0.125
_TAYLOR = tuple(1 / math.factorial(power) for power in range(10, 0, -1))  # exact to rounding for small exponents
_LARGEST_LOGARITHM = 80.0  # so that a factor fits float32


Compiled = Callable[..., Lanes]


class Additive(NamedTuple):
    """ART's rows, by place in the sweep."""

    begins: np.ndarray  # of their windows, with ROWS_AHEAD more to prefetch
    ends: np.ndarray
    targets: np.ndarray
    gains: np.ndarray


class Multiplicative(Additive):
    """MART's."""


def _either(is_first: Callable[[types.NamedTuple], bool], first: Compiled, second: Compiled) -> Lanes:
    """A compiled function whose body is chosen by the type of its first argument."""

    def function(*arguments: object) -> Lanes:
        raise TypeError("only compiled code can call this")

    register = overload(function, jit_options={"forceinline": True, "error_model": "numpy"}, strict=False)
    register(lambda *kinds: first if is_first(kinds[0]) else second)
    return function


def _by_layout(one_side: Compiled, several_sides: Compiled) -> Compiled:
    def has_wide_windows(windows: types.NamedTuple) -> bool:
        values, _ = windows.types
        return values.ndim == 2

    return _either(has_wide_windows, one_side, several_sides)


def _by_form(additive: Compiled, multiplicative: Compiled) -> Compiled:
    return _either(lambda rows: rows.instance_class is Additive, additive, multiplicative)


vector_at = _by_layout(lambda _, array, at: load(array, at, WINDOW), lambda _, array, at: load(array, at, SIDES))
_entries = _by_layout(
    lambda windows, slot: load(windows.values, np.int64(slot) * WINDOW, WINDOW),
    lambda windows, slot: windows.values[slot],
)
_prefetch = _by_layout(
    lambda windows, slot: prefetch(windows.values, np.int64(slot) * WINDOW),
    lambda windows, slot: prefetch(windows.values, np.int64(slot)),
)
_total = _by_layout(lambda _, sums: lane_sum(sums), lambda _, sums: sums)
_target = _by_layout(
    lambda _, targets, place: targets[place], lambda _, targets, place: load(targets, np.int64(place) * SIDES, SIDES)
)


def _additive_step(rows: Additive, place: int, windows: Windows, y: np.ndarray) -> Lanes:
    even = odd = filled(vector_at(windows, y, 0), 0)
    slot, end = np.uint64(rows.begins[place]), np.uint64(rows.ends[place])
    ahead = np.uint64(rows.begins[place + np.uint64(ROWS_AHEAD)]) - slot
    prefetch(windows.offsets, np.int64(slot + ahead))
    while slot < end:
        _prefetch(windows, slot + ahead)
        even = multiply_add(_entries(windows, slot), vector_at(windows, y, windows.offsets[slot]), even)
        odd = multiply_add(_entries(windows, slot + ONE), vector_at(windows, y, windows.offsets[slot + ONE]), odd)
        slot += PAIR
    return (_target(windows, rows.targets, place) - _total(windows, even + odd)) * rows.gains[place]


def _multiplicative_step(rows: Multiplicative, place: int, windows: Windows, y: np.ndarray) -> Lanes:
    positive = negative = filled(vector_at(windows, y, 0), 0)
    for slot in range(np.uint64(rows.begins[place]), np.uint64(rows.ends[place])):
        terms = _entries(windows, slot) * vector_at(windows, y, windows.offsets[slot])
        positive = positive + max(terms, 0)
        negative = negative - min(terms, 0)
    misfit = log_ratio(np.float64(rows.targets[place]), lane_sum(positive)[0], lane_sum(negative)[0])
    return filled(positive, rows.gains[place] * misfit)


@inlined
def log_ratio(target: float, positive: float, negative: float) -> float:
    """MART's misfit, of an equation's two sides with every negative term moved to the other. 0 if a side is empty."""
    modelled, observed = positive + max(-target, 0.0), negative + max(target, 0.0)
    logarithm = math.log(observed / modelled) if observed > 0 and modelled > 0 else 0.0
    return min(max(logarithm, -_LARGEST_LOGARITHM), _LARGEST_LOGARITHM)


@inlined
def _exp(exponents: Lanes) -> Lanes:
    """Halved until they are small, and squared as often afterwards. They nearly always are small."""
    halvings = 0
    while count_true(max(exponents, 0 - exponents) > _SMALL_EXPONENT) and halvings < 16:
        exponents = exponents * 0.5
        halvings += 1
    series = filled(exponents, 0)
    for coefficient in _TAYLOR:
        series = multiply_add(series, exponents, coefficient)
    result = multiply_add(series, exponents, 1)
    for _ in range(halvings):
        result = result * result
    return result


step_of = _by_form(_additive_step, _multiplicative_step)
_moved = _by_form(
    lambda _, unknowns, step, entries: multiply_add(step, entries, unknowns),
    lambda _, unknowns, step, entries: unknowns * _exp(step * entries),
)


@inlined
def apply_step(rows: Additive, step: Lanes, windows: Windows, slot: int, y: np.ndarray) -> None:
    """To the unknowns of one window."""
    at = windows.offsets[slot]
    store(y, at, _moved(rows, vector_at(windows, y, at), step, _entries(windows, slot)))


@inlined
def clip_window(windows: Windows, slot: int, bounds: tuple[np.ndarray, np.ndarray], y: np.ndarray) -> None:
    """Bring its unknowns within their bounds."""
    at = windows.offsets[slot]
    above_lower = max(vector_at(windows, y, at), vector_at(windows, bounds[0], at))
    store(y, at, min(above_lower, vector_at(windows, bounds[1], at)))
