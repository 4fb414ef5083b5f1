"""Reduce each station's rays to the few numbers that they really hold.

Divided by the mapping function, a station's delays are a zenith delay, two gradients, and a remainder. The errors
that its rays share fall on the first three alone, so the rows come out independent. Slants rebuilt from zenith delays
have no remainder. True slants keep every pattern of it that the field could lift above their noise.
"""

from typing import Any

import numpy as np
import scipy.sparse

from gnss_tomo_gpu.compute.threads import parallel_map
from gnss_tomo_gpu.inversion.bayes.covariance import Covariance
from gnss_tomo_gpu.inversion.bayes.data import Data, Kind
from gnss_tomo_gpu.inversion.bayes.projection import stacked_factors, submatrix
from gnss_tomo_gpu.inversion.rays import Rays

REBUILT_BELOW_MM = 0.15  # a remainder that small comes from the choice of mapping function
FAINTEST_SIGNAL = 0.02  # a pattern is kept if its prior variance is above this share of the noise's
# Gradients are estimated over hours, so their errors are as large as they are, and alike between neighbours. A fit
# that took those errors as independent would trust them too much, and misjudge the height of the vapour.
REBUILT_GRADIENT_ERROR = 2.5  # times their median size, or times 0.5 mm if that is more
WILD = 8.0  # robust standard deviations of the remainder


class Compression:
    """The three-number fit of each station of an epoch."""

    def __init__(self, rays: Rays) -> None:
        self.rays, (self.first, self.station) = rays, rays.by_station()
        self.zenith_mm = 1000 * rays.delays_m / rays.mapping
        formal = rays.sigmas_m / rays.mapping  # only their ratios are trusted
        self.root_weights = np.median(formal) / formal if np.isfinite(formal).all() else np.ones(len(rays))
        self.root_weights = np.minimum(self.root_weights, 3.0)
        slopes = (
            rays.directions[:, 1::-1] / rays.directions[:, 2:] * (1 / rays.directions[:, 2] / rays.mapping)[:, None]
        )
        self.shapes = np.column_stack([np.ones(len(rays)), slopes])
        self.bases, self.norms = _orthonormal(self.shapes * self.root_weights[:, None], self.station)

        # The test for a remainder fits each instant by itself, since the zenith delay changes through the window.
        instant = np.unique(
            self.station * len(rays) + np.unique(rays.times, return_inverse=True)[1], return_inverse=True
        )[1]
        bases = _orthonormal(self.shapes * self.root_weights[:, None], instant)[0]
        self.remainder_mm = _remainder(self.zenith_mm * self.root_weights, bases, instant)
        freedom = np.bincount(self.station, 1 - (bases**2).sum(axis=1))
        squares = np.bincount(self.station, self.remainder_mm**2)
        self.true_slants = np.where(
            freedom > 0.5, squares > REBUILT_BELOW_MM**2 * freedom, np.bincount(self.station) > 3
        )

    def wild_rays(self) -> np.ndarray:
        """A mask of single rays that lie far outside the network's scatter."""
        judged = self.true_slants[self.station]
        if judged.sum() < 30:
            return np.zeros(len(self.rays), bool)
        sizes = np.abs(self.remainder_mm)
        worst = np.zeros(len(self.first))
        np.maximum.at(worst, self.station, sizes)
        # One wild ray drags its station's fit, so only those near the station's worst are to blame.
        return (
            judged & (sizes > WILD * max(1.4826 * np.median(sizes[judged]), 1.0)) & (sizes > 0.5 * worst[self.station])
        )

    def data(self, design: Any, prior: Covariance, ray_noise_mm: float, doubt_gradients: bool) -> Data:
        """The rows, for a design matrix in metres. A station's number is its position in ``first``."""
        to_zenith_mm = self.root_weights / self.rays.mapping / 1000
        weighted_mm, count = self.zenith_mm * self.root_weights, len(self.first)
        norms = np.where(self.norms > 0, self.norms, np.inf)
        shares = self.bases / norms[self.station]
        rows = (3 * self.station[:, None] + np.arange(3)).ravel()
        arrays = (shares * to_zenith_mm[:, None]).ravel(), rows, 3 * np.arange(len(self.rays) + 1)
        fit = scipy.sparse.csc_matrix(arrays, shape=(3 * count, len(self.rays))).tocsr()

        kinds, owners = np.tile(np.arange(3), count), np.repeat(np.arange(count), 3)
        doubt = np.maximum(np.bincount(self.station) / self.norms[:, 0] ** 2, 1.0)[owners]  # from the formal errors
        noise = np.column_stack([doubt * (kinds == 0), doubt * (kinds > 0), norms.ravel() ** -2])
        values, positions = (
            np.bincount(rows, (shares * weighted_mm[:, None]).ravel()),
            self.rays.origins[self.first],
        )
        own_variances, rebuilt = np.zeros(3 * count), (kinds > 0) & ~self.true_slants[owners]
        if doubt_gradients and rebuilt.any():
            own_variances[rebuilt] = REBUILT_GRADIENT_ERROR**2 * max(np.median(values[rebuilt] ** 2), 0.25)
        fitted = Data(fit @ design, values, kinds, owners, positions[owners], noise, own_variances)
        fitted = fitted if self.norms.all() else fitted[self.norms.ravel() > 0]
        if not self.true_slants.any():
            return fitted
        factors, scaled = stacked_factors(prior), scipy.sparse.diags(to_zenith_mm) @ design

        def sky_patterns(station: int) -> Data:
            own = np.flatnonzero(self.station == station)
            patterns, rows = _patterns(scaled[own], self.bases[own], factors, FAINTEST_SIGNAL * ray_noise_mm**2)
            values = patterns @ weighted_mm[own]
            return Data.of_kind(Kind.SKY_PATTERN, rows, values, station, positions[station], noise_shares=(0, 0, 1))

        return Data.joined([fitted, *parallel_map(sky_patterns, np.flatnonzero(self.true_slants).tolist())])


def _remainder(values: np.ndarray, bases: np.ndarray, group: np.ndarray) -> np.ndarray:
    for basis in bases.T:
        values = values - basis * np.bincount(group, basis * values)[group]
    return values


def _orthonormal(shapes: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gram–Schmidt on the columns of (m, 3), within each group. A dependent column gets a norm of 0."""
    bases, norms = np.zeros(shapes.shape), np.zeros((group.max() + 1, 3))
    for column in range(3):
        left = _remainder(shapes[:, column], bases[:, :column], group)
        norm = np.sqrt(np.bincount(group, left**2))
        norms[:, column] = np.where(norm > 1e-6 * norms[:, 0], norm, 0.0)
        bases[:, column] = left / np.where(norms[:, column] > 0, norm, np.inf)[group]
    return bases, norms


def _patterns(matrix: Any, fitted: np.ndarray, factors: Any, faintest: float) -> tuple[np.ndarray, Any]:
    """Orthonormal combinations (k, rays) of a station's rays, outside the ``fitted`` ones, that carry signal.

    The same combinations of the rows of its ``matrix`` follow.
    """
    touched, local = np.unique(matrix.indices, return_inverse=True)
    dense = scipy.sparse.csr_matrix((matrix.data, local, matrix.indptr), (matrix.shape[0], len(touched))).toarray()
    dense -= fitted @ (fitted.T @ dense)
    # With more rays than unknowns, it is quicker to work in the space that the rays span.
    span, reduced = np.linalg.qr(dense) if len(dense) > len(touched) else (None, dense)
    signal, patterns = np.linalg.eigh(reduced @ submatrix(factors, touched) @ reduced.T)
    patterns = patterns[:, signal > faintest].T
    arrays = (patterns @ reduced).ravel(), np.tile(touched, len(patterns)), len(touched) * np.arange(len(patterns) + 1)
    return patterns if span is None else patterns @ span.T, scipy.sparse.csr_matrix(
        arrays, (len(patterns), matrix.shape[1])
    )
