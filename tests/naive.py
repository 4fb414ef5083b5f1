"""Slow, obvious versions of the kernels. They share no code with the package."""

import math

import numpy as np


def follow(origin, direction, height, radius):
    """Where a ray first meets a height: (point, distance, path length per metre of height), or None."""
    direction = np.asarray(direction, float) / np.linalg.norm(np.asarray(direction, float))
    origin = np.asarray(origin, float)
    if height == origin[2]:
        return origin, 0.0, 1 / direction[2] if direction[2] else math.inf
    if radius is None:
        distance = (height - origin[2]) / direction[2] if direction[2] else -1
        return None if distance < 0 else (origin + distance * direction, distance, 1 / direction[2])
    # In a frame at the centre of the sphere, with the origin of the ray on its third axis.
    start = np.array([0, 0, radius + origin[2]], np.longdouble)
    half, constant = start @ direction, start @ start - (np.longdouble(radius) + height) ** 2
    roots = [-half + sign * np.sqrt(half**2 - constant) for sign in (-1, 1)] if half**2 >= constant else []
    if not any(root > 0 for root in roots):
        return None
    distance = min(root for root in roots if root > 0)
    end = (start + distance * direction).astype(float)
    level = math.hypot(*end[:2])
    offset = end[:2] / level * radius * math.atan2(level, end[2]) if level else np.zeros(2)
    return np.array([*(origin[:2] + offset), height]), float(distance), np.linalg.norm(end) / (end @ direction)


def intersect_planes(origins, directions, heights, radius=None):
    points = np.full((len(origins), len(heights), 3), np.nan)
    distances = np.full(points.shape[:2], np.nan)
    for ray, plane in np.ndindex(distances.shape):
        if crossing := follow(origins[ray], directions[ray], float(heights[plane]), radius):
            points[ray, plane], distances[ray, plane], _ = crossing
    return points, distances


def idw_weights(points, nodes, k=4, power=1.0):
    indices, weights = np.zeros((len(points), k), int), np.zeros((len(points), k))
    for row, point in enumerate(np.asarray(points, float)):
        squares = ((np.asarray(nodes, float) - point) ** 2).sum(axis=1)
        indices[row] = np.argsort(squares, kind="stable")[:k]
        nearest = np.sqrt(squares[indices[row]])
        weights[row] = np.eye(k)[0] if nearest[0] == 0 else nearest**-power / (nearest**-power).sum()
    return indices, weights


def design_matrix(origins, directions, heights, nodes, k=4, quadrature="boole", scale_height=2000.0, radius=None):
    rule = {"midpoint": [(0.5, 90)], "boole": list(zip([0, 0.25, 0.5, 0.75, 1], [7, 32, 12, 32, 7], strict=True))}
    offsets = np.cumsum([0] + [len(plane) for plane in nodes])
    matrix = np.zeros((len(origins), offsets[-1]))
    for ray, layer in np.ndindex(len(origins), len(heights) - 1):
        floor, ceiling = heights[layer], heights[layer + 1]
        start = max(floor, float(origins[ray][2]))
        for fraction, weight in rule[quadrature] if start < ceiling else []:
            height = ceiling if fraction == 1 else start + fraction * (ceiling - start)
            point, _, stretch = follow(origins[ray], directions[ray], height, radius)
            t = (height - floor) / (ceiling - floor)
            below = (1 - t) * math.exp(-(height - floor) / scale_height)
            above = t * math.exp((ceiling - height) / scale_height)
            for plane, share in ((layer, below), (layer + 1, above)):
                indices, weights = idw_weights([point[:2]], nodes[plane], min(k, len(nodes[plane])))
                matrix[ray, offsets[plane] + indices[0]] += (
                    weight / 90 * (ceiling - start) * stretch * share * weights[0]
                )
    return matrix


def pnd_order(count):
    if count < 2:
        return list(range(count))
    padded = count
    while all(padded % divisor for divisor in range(2, padded)):
        padded += 1
    factors, rest = [], padded
    while rest > 1:
        factors.append(next(divisor for divisor in range(2, rest + 1) if rest % divisor == 0))
        rest //= factors[-1]
    order = []
    for step in range(padded):
        value, stride = 0, padded
        for factor in factors:
            step, digit = divmod(step, factor)
            stride //= factor
            value += digit * stride
        order.append(value)
    return [value for value in order if value < count]


def art(
    A,
    b,
    x0=None,
    sweeps=100,
    relaxation=0.2,
    order="pnd",
    block_size=1,
    tol=None,
    bounds=None,
    column_scale=None,
    min_improvement=None,
    noise=0.0,
    multiplicative=False,
):
    """Returns x and the number of sweeps."""
    A = np.asarray(A.toarray() if hasattr(A, "toarray") else A, float)
    noise = np.broadcast_to(noise, len(A))
    sides = np.asarray(b, float) if np.ndim(b) == 2 else np.asarray(b, float)[:, None]
    x = np.zeros((A.shape[1], sides.shape[1]))
    if x0 is not None:
        x += x0 if np.ndim(x0) == 2 else np.asarray(x0)[:, None]
    elif multiplicative:
        x += sides[A.any(axis=1)].sum(axis=0) / A.sum() if A.any() else 1
    errors = np.zeros(sides.shape)  # the part of b that is put down to noise
    variance = np.ones(len(x)) if column_scale is None else np.asarray(column_scale, float) ** 2
    if isinstance(order, str):
        order = {"natural": range(len(A)), "pnd": np.argsort(-sides[:, 0], kind="stable")[pnd_order(len(A))]}[order]
    lower, upper = bounds or (None, None)

    def clip(x):
        return np.clip(x.T, -np.inf if lower is None else lower, np.inf if upper is None else upper).T

    def misfits():
        return np.linalg.norm(sides - errors - A @ x, axis=0)

    x, done = clip(x), 0
    while done < sweeps:
        if tol is not None and all(misfits() <= tol * np.linalg.norm(sides, axis=0)):
            break
        misfit = misfits()
        for first in range(0, len(order), block_size):
            rows = list(order[first : first + block_size])
            sharers, modelled = (A[rows] != 0).sum(axis=0), A @ x + errors
            for row in rows:
                if multiplicative and A[row].any():
                    entries = np.sqrt(variance) * A[row]
                    ratios = np.divide(sides[row], modelled[row], out=np.ones(x.shape[1]), where=modelled[row] > 0)
                    x *= ratios ** (relaxation * entries / (sharers * entries).max())[:, None]
                elif norm := (sharers * variance * A[row] ** 2).sum() + rows.count(row) * noise[row] ** 2:
                    step = relaxation / norm * (sides[row] - modelled[row])
                    x += np.outer(variance * A[row], step)
                    errors[row] += noise[row] ** 2 * step
            x = clip(x)
        done += 1
        if min_improvement is not None and all(misfits() >= (1 - min_improvement) * misfit):
            break
    return (x if np.ndim(b) == 2 else x[:, 0]), done


def path_lengths(origins, directions, edges, radius=None, steps=2000):
    """By counting short steps, so good to about a step's length."""
    east, north, heights = edges
    lengths = np.zeros((len(origins), len(heights) - 1, len(north) - 1, len(east) - 1))
    for ray, layer in np.ndindex(lengths.shape[:2]):
        if origins[ray][2] < heights[layer + 1]:
            levels = np.linspace(max(origins[ray][2], heights[layer]), heights[layer + 1], steps + 1)
            points, distances = (
                part[0] for part in intersect_planes(origins[[ray]], directions[[ray]], levels, radius)
            )
            middles = 0.5 * (points[1:] + points[:-1])
            lengths[ray, layer] = np.histogram2d(
                middles[:, 1], middles[:, 0], [north, east], weights=np.diff(distances)
            )[0]
    return lengths.reshape(len(origins), -1)
