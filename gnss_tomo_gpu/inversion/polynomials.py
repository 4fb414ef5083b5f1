"""A polynomial for a layer of voxels (Yao, Xin and Zhao 2019, §2.2–2.3)."""

import numpy as np

from gnss_tomo_gpu.mesh.voxel_basis import MAX_ORDER, POWERS

CLEAR_DIRECTION = 1.2  # a variation index beyond this, or its inverse, favours one direction


def variation_index(layer: np.ndarray, east: np.ndarray, north: np.ndarray) -> float:
    """The mean east–west rate of change of a layer (north, east) over the north–south one (their eq. 10).

    NaN cells are skipped. It is 1 where there is nothing to compare.
    """
    rates = np.abs(np.diff(layer, axis=1)) / np.diff(east), np.abs(np.diff(layer, axis=0)) / np.diff(north)[:, None]
    if any(np.isnan(rate).all() for rate in rates):
        return 1.0
    east_west, north_south = (np.nanmean(rate) for rate in rates)
    return float((east_west + 1e-300) / (north_south + 1e-300))


def candidates(index: float, observations: int) -> list[np.ndarray]:
    """Masks of `POWERS`, simplest first. The direction that varies more may have the higher order."""
    found = []
    for latitude, longitude in np.ndindex(MAX_ORDER + 1, MAX_ORDER + 1):
        favoured = index > CLEAR_DIRECTION if longitude > latitude else index < 1 / CLEAR_DIRECTION
        terms = ((latitude, longitude) >= POWERS).all(axis=1) & (POWERS.sum(axis=1) <= max(latitude, longitude))
        if (latitude == longitude or favoured) and (terms.sum() < observations or terms.sum() == 1):
            found.append(terms)
    return sorted(found, key=np.sum)


def fit_layer(
    terms: np.ndarray,
    values: np.ndarray,
    index: float,
    extent: np.ndarray,
    reference: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """The coefficients of the best candidate for ``values`` (n,), whose points have ``terms`` (n, `POWERS`).

    Best means the least leave-one-out error or, given a ``reference`` (its terms and values), the least error there.
    ``extent`` holds the terms of points all over the region. A candidate is passed over if at any of them it
    strays from the range of the values by more than that range.
    """
    best, least, slack = np.zeros(len(POWERS)), np.inf, 1e-9 * np.abs(values).max()
    for chosen in candidates(index, len(values)):
        left, singular, right = np.linalg.svd(terms[:, chosen], full_matrices=False)
        if singular[-1] < 1e-6 * singular[0]:
            continue  # the cells lie in too few rows or columns for this order
        coefficients = np.zeros(len(POWERS))
        coefficients[chosen] = values @ left / singular @ right
        if np.abs(extent @ coefficients - 0.5 * (values.max() + values.min())).max() > 1.5 * np.ptp(values) + slack:
            continue
        if reference is None:
            errors = (values - terms @ coefficients) / np.maximum(1 - (left**2).sum(axis=1), 1e-9)
        else:
            errors = reference[0] @ coefficients - reference[1]
        if (score := np.sqrt(np.mean(errors**2))) < least - slack:
            best, least = coefficients, score
    return best
