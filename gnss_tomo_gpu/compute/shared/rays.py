"""Straight rays through level surfaces.

Positions are (east, north) on a map and height above it. ``curvature`` is 1 / radius, and 0 for flat planes, so
one formula serves both. It is the law of cosines, arranged so that nothing cancels as the curvature goes to 0.
"""

import math

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.runtime.jit import inlined
from gnss_tomo_gpu.compute.shared.precision import Real, real

Ray = tuple[float, ...]  # as `read_ray` gives it


@inlined
def read_ray(origins: Array, directions: Array, ray: int) -> tuple[float, ...]:
    """East, north and height of a ray's origin, then its unit direction."""
    east, north, up = directions[ray, 0], directions[ray, 1], directions[ray, 2]
    scale = 1.0 / math.sqrt(east * east + north * north + up * up)
    return origins[ray, 0], origins[ray, 1], origins[ray, 2], east * scale, north * scale, up * scale


@inlined
def _quadratic(ray: Ray, height: Real, curvature: float) -> tuple[float, Real]:
    """``slope`` and ``rise`` such that the distance s solves curvature·s² + 2·slope·s = rise."""
    return (1.0 + curvature * ray[2]) * ray[5], (height - ray[2]) * (2.0 + curvature * (height + ray[2]))


@inlined
def _arc_over_sine(sine_squared: Real) -> Real:
    """asin(z) / z by its series: exact to rounding for z < 0.03, which is 190 km on the ground."""
    z2 = sine_squared
    return 1.0 + z2 * (1 / 6 + z2 * (3 / 40 + z2 * (15 / 336 + z2 * (105 / 3456))))


@inlined
def climb(ray: Ray, height: Real, curvature: float) -> tuple[Real, Real, Real, Real]:
    """Follow a rising ray up to a height: east, north, distance, and path length per metre of height there."""
    slope, rise = _quadratic(ray, height, curvature)
    root = math.sqrt(slope * slope + curvature * rise)
    swell = 1.0 + curvature * height
    inverse = 1.0 / ((slope + root) * root * swell)  # one division serves all three quotients
    distance = rise * (inverse * root * swell)
    reach = distance * (inverse * (slope + root) * root)
    reach = reach * _arc_over_sine(reach * reach * (curvature * curvature * (1.0 - ray[5] * ray[5])))
    return ray[0] + reach * ray[3], ray[1] + reach * ray[4], distance, inverse * (slope + root) * swell * swell


@inlined
def _distance_to(ray: Ray, height: float, curvature: float) -> float:
    """Distance to the first crossing of a height by a ray of any direction; NaN if there is none."""
    slope, rise = _quadratic(ray, height, curvature)
    discriminant = slope * slope + curvature * rise
    distance = real(math.nan)
    if rise == 0.0:
        distance = 0.0
    elif discriminant >= 0.0:
        root = math.sqrt(discriminant)
        if rise > 0.0 and slope > 0.0:
            distance = rise / (slope + root)
        elif rise < 0.0 and slope < 0.0:
            distance = rise / (slope - root)
        elif rise > 0.0 and curvature > 0.0:
            distance = (root - slope) / curvature
    return distance


@inlined
def write_crossing(
    ray: Ray, height: float, curvature: float, points: Array, distances: Array, at: tuple[int, int]
) -> None:
    """Store where one ray meets one plane in ``points[at]`` and ``distances[at]``."""
    distance = reach = _distance_to(ray, height, curvature)
    level = math.sqrt(ray[3] * ray[3] + ray[4] * ray[4])
    if curvature * level > 0.0:
        sine, cosine = curvature * distance * level, 1.0 + curvature * (ray[2] + distance * ray[5])
        if sine < 0.03 * cosine:
            reach = distance / (1.0 + curvature * height)
            reach *= _arc_over_sine((reach * curvature * level) ** 2)
        else:
            reach = math.atan2(sine, cosine) / (curvature * level)
    row, plane = at
    distances[row, plane] = distance
    points[row, plane, 0] = ray[0] + reach * ray[3]
    points[row, plane, 1] = ray[1] + reach * ray[4]
    points[row, plane, 2] = real(math.nan) if math.isnan(distance) else height
