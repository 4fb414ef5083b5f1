"""The covariance of observations, from where they are and how they weight the levels. No mesh is involved.

The prior is a sum of terms, B = Σₖ θₖ Hₖ(x − x′, t − t′) Vₖ(z, z′). A row has a profile of weights p, and takes the
value or a horizontal slope D at its point. So two rows have the covariance Σₖ θₖ (pᵀ Vₖ p′) D D′ Hₖ.
Where a point has a boost b, a term's standard deviation is 1 + b ℓₖ times the usual one, for its localness ℓₖ.
"""

from typing import NamedTuple

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.kriging.lanes import LANES, Lanes, decay, element, load, multiply_add, store, zeros
from gnss_tomo_gpu.compute.runtime.jit import helper, routine

# The columns of a table of points. The slopes are 1 for a row that takes that slope, and else 0.
EAST, NORTH, SECONDS, BOOST, EAST_SLOPE, NORTH_SLOPE = range(6)
POINT_COLUMNS = 6

# The columns of a table of terms: 1 / L² in m⁻², 1 / T in s⁻¹, the share of its slope that a gradient sees, and ℓ.
CURVATURE, FADING, SLOPE_GAIN, LOCALNESS = range(4)

Point = tuple[float, float, float, float, float, float]


class Prior(NamedTuple):
    """Hₖ = exp(−d² / 2L² − |t| / T). The terms come in groups, which share their V."""

    terms: Array  # (terms, 4)
    first_terms: Array  # (groups + 1,)
    verticals: Array  # (epochs, groups, levels, levels), padded with zeros to whole lanes
    level_count: int  # before that padding


class Separation(NamedTuple):
    """Of one point from a point in each lane."""

    squares_m2: Lanes
    lags_s: Lanes
    own_value: float  # 1 if the one point takes the value, and 0 if a slope
    values: Lanes
    own_along_m: Lanes  # the offset along the one point's slope
    along_m: Lanes
    alignments: Lanes  # 1 where both take the same slope
    own_boost: float
    boosts: Lanes


@helper
def point_in_row(table: Array, row: int) -> Point:
    """From (points, columns)."""
    place = element(table, row, EAST), element(table, row, NORTH), element(table, row, SECONDS)
    slopes = element(table, row, EAST_SLOPE), element(table, row, NORTH_SLOPE)
    return place[0], place[1], place[2], element(table, row, BOOST), slopes[0], slopes[1]


@helper
def point_in_column(table: Array, column: int) -> Point:
    """From (columns, points)."""
    place = element(table, EAST, column), element(table, NORTH, column), element(table, SECONDS, column)
    slopes = element(table, EAST_SLOPE, column), element(table, NORTH_SLOPE, column)
    return place[0], place[1], place[2], element(table, BOOST, column), slopes[0], slopes[1]


@helper
def separation(point: Point, others: Array, column: int) -> Separation:
    """``others`` are (columns, points)."""
    east, north, seconds, boost, east_slope, north_slope = point
    east_m, north_m = east - load(others, EAST, column), north - load(others, NORTH, column)
    lags_s = seconds - load(others, SECONDS, column)
    east_slopes, north_slopes = load(others, EAST_SLOPE, column), load(others, NORTH_SLOPE, column)
    return Separation(
        east_m * east_m + north_m * north_m,
        max(lags_s, 0.0 - lags_s),
        1.0 - east_slope - north_slope,
        1.0 - east_slopes - north_slopes,
        east_m * east_slope + north_m * north_slope,
        east_m * east_slopes + north_m * north_slopes,
        east_slopes * east_slope + north_slopes * north_slope,
        boost,
        load(others, BOOST, column),
    )


@helper
def correlation(apart: Separation, terms: Array, term: int) -> Lanes:
    """D D′ H for one term (Rasmussen and Williams 2006, eq. 9.1)."""
    curvature, slope_gain = element(terms, term, CURVATURE), element(terms, term, SLOPE_GAIN)
    gaussian = decay(multiply_add(apart.squares_m2, -0.5 * curvature, apart.lags_s * -element(terms, term, FADING)))
    steepness = slope_gain * curvature
    own = multiply_add(apart.own_along_m, -steepness, apart.own_value)
    others = multiply_add(apart.along_m, steepness, apart.values)
    localness = element(terms, term, LOCALNESS)
    own_size = 1.0 + localness * apart.own_boost
    sizes = multiply_add(apart.boosts, localness * own_size, own_size)
    return gaussian * sizes * multiply_add(own, others, apart.alignments * (slope_gain * steepness))


@routine
def tabulate(points: Array, chosen: Array, targets: Array, terms: Array, variances: Array, found: Array) -> None:
    """Σₖ θₖ D D′ Hₖ, between some of the points (points, columns) and the targets (columns, targets)."""
    for place in range(len(chosen)):
        point = point_in_row(points, chosen[place])
        for column in range(0, targets.shape[1], LANES):
            apart, sums = separation(point, targets, column), zeros()
            for term in range(len(terms)):
                sums = multiply_add(correlation(apart, terms, term), variances[term], sums)
            store(found, place, column, sums)
