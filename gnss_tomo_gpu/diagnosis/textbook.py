"""What each kernel of optimal estimation should give for a `Sample`, by dense matrices in plain NumPy."""

import numpy as np

from gnss_tomo_gpu.compute.kriging import screening, systems
from gnss_tomo_gpu.compute.kriging.covariance import BOOST, EAST_SLOPE, NORTH, POINT_COLUMNS, SECONDS
from gnss_tomo_gpu.compute.kriging.sample import Sample


def references(sample: Sample) -> dict[str, list[np.ndarray]]:
    """As `Sample.calls` gives them."""
    table, profiles, levels = sample.table[sample.members], sample.profiles[sample.members], sample.profiles.shape[1]
    of_terms, of_noises = np.split(sample.variances, [len(sample.terms)])
    verticals = np.repeat(sample.verticals, np.diff(sample.first_terms), axis=0) * of_terms[:, None, None]

    def cross(rows: np.ndarray, weights: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """G Bₖ (terms, rows, targets, levels), for rows at one point each."""
        return _horizontal(sample.terms, rows, targets)[..., None] * (weights @ verticals)[:, :, None]

    def path_cross(targets: np.ndarray) -> np.ndarray:
        pieces = zip(sample.path_points.T, sample.path_weights.T, np.eye(levels), strict=True)
        return np.sum([cross(sample.table[at], np.outer(size, level), targets) for at, size, level in pieces], axis=0)

    noises = of_noises[:, None] * table[:, systems.NOISE_SHARES : systems.SHARED].T
    parts = np.array([*(cross(table, profiles, table) * profiles).sum(axis=3), *map(np.diag, noises)])
    own = table[:, systems.VARIANCE] + sample.penalties
    shared, lasting = table[:, systems.SHARED :], table[:, systems.LASTING]
    is_same_owner = np.equal.outer(table[:, systems.OWNER], table[:, systems.OWNER])
    covariance = parts.sum(axis=0) + np.diag(own) + shared @ shared.T + np.outer(lasting, lasting) * is_same_owner
    inverse, whitener = np.linalg.inv(covariance), np.linalg.inv(np.linalg.cholesky(covariance))
    weights, band = inverse @ table[:, systems.INNOVATION], whitener[slice(*sample.band)]
    pulls = parts @ weights

    def explained(crosses: np.ndarray) -> list[np.ndarray]:
        of_levels, (at_foot, higher_up) = crosses.sum(axis=0)[:, :, :-1], sample.column_weights.T
        of_columns = of_levels @ (np.diag(at_foot) + np.tril(higher_up[:, None] * np.ones(levels - 1), -1))
        summed = np.dstack([of_levels, of_columns])
        return [np.einsum("itl,ij,jtl->lt", summed, inverse - sample.corrections.T @ sample.corrections, summed)]

    fields = np.einsum("i,kijl->jl", sample.penalties, cross(sample.table, sample.profiles, sample.table))
    on_lattices = [fields, (fields * sample.profiles).sum(axis=1)]
    at_pieces = path_cross(sample.table)[:, :, sample.path_points, np.arange(levels)]
    path_signals = np.triu((at_pieces * sample.path_weights).sum(axis=3))
    return {
        "fit_kernel": [weights[None] @ table[:, systems.INNOVATION], np.linalg.slogdet(covariance[None])[1]],
        "derivative_kernel": [
            0.5 * (pulls @ weights - (parts * inverse).sum(axis=(1, 2))),
            0.5 * pulls @ inverse @ pulls.T,
        ],
        "screening_kernel": _screened(covariance, table, own + noises.sum(axis=0)),
        "whitening_kernel": [whitener],
        "preconditioning_kernel": [shared.T @ band.T @ band],
        "variance_kernel": explained(cross(table, profiles, sample.targets)),
        "spreading_kernel": on_lattices,
        "reading_kernel": on_lattices,
        "path_signal_kernel": [path_signals, path_signals.sum(axis=0, keepdims=True)],
        "path_variance_kernel": explained(path_cross(sample.targets)),
        "bounding_kernel": [_bounded(sample)],
    }


def _bounded(sample: Sample) -> np.ndarray:
    """By SciPy's bounded least squares, a column at a time."""
    from scipy.optimize import lsq_linear  # slow to load

    whitener, ceilings = np.linalg.inv(np.linalg.cholesky(sample.ties)), sample.ceilings[:, 0]
    pairs = zip(sample.columns.T, sample.floors.T, strict=True)
    return np.transpose(
        [lsq_linear(whitener, whitener @ given, (floors, ceilings), "bvls").x for given, floors in pairs]
    )


def _horizontal(terms: np.ndarray, points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(terms, points, others), from the Gaussian's value, its two first derivatives and its four second ones."""
    offsets = points[:, None, : NORTH + 1] - others[:, : NORTH + 1]
    lags_s = abs(np.subtract.outer(points[:, SECONDS], others[:, SECONDS]))
    found = []
    for curvature, fading, slope_gain, localness in terms:
        factors = np.ones((*lags_s.shape, 3, 3))
        factors[..., 1:, 0], factors[..., 0, 1:] = -curvature * offsets, curvature * offsets
        factors[..., 1:, 1:] = curvature * (np.eye(2) - curvature * offsets[..., None] * offsets[..., None, :])
        slopes = (table[:, EAST_SLOPE:POINT_COLUMNS] for table in (points, others))
        left, right = (np.column_stack([1 - own.sum(axis=1), slope_gain * own]) for own in slopes)
        gaussian = np.exp(-0.5 * curvature * (offsets**2).sum(axis=2) - fading * lags_s)
        sizes = np.outer(1 + localness * points[:, BOOST], 1 + localness * others[:, BOOST])
        found.append(sizes * gaussian * np.einsum("ia,ijab,jb->ij", left, factors, right))
    return np.array(found)


def _screened(covariance: np.ndarray, table: np.ndarray, noise: np.ndarray) -> list[np.ndarray]:
    """The penalties and the blame, with a new inverse at each turn."""
    crowds, owners = table[:, systems.CROWD], table[:, systems.OWNER]
    (penalties, blame), stations = np.zeros((2, len(table))), np.count_nonzero(crowds == 0)
    turns = int(screening.MOST_SUSPECTS * stations) + (stations >= 3)
    while turns:
        inverse = np.linalg.inv(covariance + np.diag(penalties))
        scores = abs(inverse @ table[:, systems.INNOVATION]) / np.sqrt(inverse.diagonal())
        for is_member in np.unique(crowds)[:, None] == crowds:
            if is_member.sum() >= screening.ROWS_TO_SHOW_WEATHER:
                scores[is_member] /= max(1.4826 * np.quantile(scores[is_member], 0.5, method="lower"), 1.0)
        worst = np.where(penalties > 0, 0.0, scores).argmax()
        excess = scores[worst] / screening.DOUBTFUL
        if excess <= 1:
            break
        is_blamed = (owners == owners[worst]) & (table[worst, systems.BLAMES] > 0)
        penalties[is_blamed] += min(excess**8 - 1, 1e6) * noise[is_blamed]
        penalties[worst], blame[is_blamed] = (excess**4 - 1) / inverse[worst, worst], scores[worst]
        turns -= is_blamed.any()
    return [penalties, blame]
