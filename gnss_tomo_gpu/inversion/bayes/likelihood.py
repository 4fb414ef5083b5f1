"""Learn the variances from a dense set of rows, and find the instruments that disagree with the rest."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gnss_tomo_gpu.inversion.bayes.covariance import Covariance
from gnss_tomo_gpu.inversion.bayes.data import NOISES, Data, Kind
from gnss_tomo_gpu.inversion.epoch import Status, UnsolvableError

SUSPECT = 4.0  # standard deviations of a left-out row's error
MOST_SUSPECTS = 0.3  # of the stations: beyond that the model is at fault, not they
MAX_STEPS = 12


class Variances(NamedTuple):
    """A factor on each term of the prior, then each of the noise variances in mm²."""

    values: np.ndarray
    freedom: np.ndarray  # how far the logarithm of each is expected to stray; 0 holds it fixed

    @property
    def factors(self) -> np.ndarray:
        return self.values[: -len(NOISES)]

    @property
    def noises(self) -> np.ndarray:
        return self.values[-len(NOISES) :]


class Innovations:
    """Rows whose values are observed less background, with their covariance S = G B Gᵀ + R as a dense matrix."""

    def __init__(self, data: Data, prior: Covariance) -> None:
        self.data, dense = data, data.matrix.toarray()
        self.cross = [term.apply(dense) for term in prior.terms]
        """G B of each term, (rows, unknowns)."""
        left = dense if data.matrix.nnz > 0.1 * dense.size else data.matrix
        self._signals = np.array([left @ np.ascontiguousarray(cross.T) for cross in self.cross])
        shared = data.shared_errors()
        self._shared = shared @ shared.T
        self.penalties = np.zeros(len(data))
        """Variance added to the rows of suspect instruments."""

    def cholesky(self, variances: Variances) -> np.ndarray:
        """The lower factor of S."""
        covariance = np.tensordot(variances.factors, self._signals, 1) + self._shared
        covariance.flat[:: len(covariance) + 1] += self.data.variances(variances.noises) + self.penalties
        factor, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
        if failed:
            raise UnsolvableError(Status.SINGULAR, "the covariance of the observations is not positive definite")
        return factor

    def learn(self, usual: Variances, robust: bool) -> Variances:
        """The most probable variances: marginal likelihood times a log-normal prior about the usual ones.

        It takes average-information steps (Gilmour, Thompson and Cullis 1995). Suspects are sought first, or the
        noise would grow to hide them.
        """
        logs, free = np.zeros(len(usual.values)), usual.freedom > 0
        precision, current = np.diag(usual.freedom[free] ** -2.0), usual
        inverse = self.screen(usual) if robust else self._inverse(usual)
        for _ in range(MAX_STEPS if free.any() else 0):
            weights = inverse @ self.data.values
            pulls = np.vstack([self._signals @ weights, self.data.noise_shares.T * weights]) * current.values[:, None]
            traces = np.append(np.tensordot(self._signals, inverse), np.diag(inverse) @ self.data.noise_shares)
            gradient = 0.5 * (pulls @ weights - traces * current.values)[free] - precision @ logs[free]
            step = np.linalg.solve(0.5 * pulls[free] @ inverse @ pulls[free].T + precision, gradient)
            logs[free] += np.clip(step, -1.5, 1.5)
            current = usual._replace(values=usual.values * np.exp(logs))
            if step @ gradient < 0.1:
                break
            inverse = self._inverse(current)
        if robust:
            self.screen(current)
        return current

    def screen(self, variances: Variances) -> np.ndarray:
        """Set the penalties: predict each row from all the others, and mute the worst misfit until none is left.

        Returns the inverse of S.
        """
        data, self.penalties = self.data, np.zeros(len(self.data))
        is_zenith = data.kinds == Kind.ZENITH
        judged = data.kinds != Kind.SKY_PATTERN
        for _ in range(int(MOST_SUSPECTS * is_zenith.sum()) + (is_zenith.sum() >= 3)):
            inverse = self._inverse(variances)
            misfits = inverse @ data.values / np.diag(inverse)
            scores = np.abs(misfits) * np.sqrt(np.diag(inverse)) * judged * (self.penalties == 0)
            for kind in np.unique(data.kinds[judged]):  # where many rows misfit, it is the weather
                rows = data.kinds == kind
                scores[rows] /= max(1.0, 1.4826 * np.median(scores[rows])) if rows.sum() >= 8 else 1.0
            worst = np.argmax(scores)
            if scores[worst] < SUSPECT:
                return inverse
            own = data.owners == data.owners[worst]
            self.penalties[own] = 1e4 * data.variances(variances.noises)[own]
            self.penalties[worst] += 25 * misfits[worst] ** 2
        return self._inverse(variances)

    def _inverse(self, variances: Variances) -> np.ndarray:
        lower = lapack.dpotri(self.cholesky(variances), lower=True, overwrite_c=True)[0]
        return lower + np.tril(lower, -1).T
