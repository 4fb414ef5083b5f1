"""Learn the variances from a dense set of rows, and find the instruments that disagree with the rest."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gnss_tomo_gpu.inversion.bayes.covariance import Covariance
from gnss_tomo_gpu.inversion.bayes.data import NOISES, Data, Kind
from gnss_tomo_gpu.inversion.bayes.projection import signal_covariances
from gnss_tomo_gpu.inversion.epoch import Status, UnsolvableError

# In standard deviations of a left-out row's error.
DOUBTFUL = 2.5  # beyond it, a row's weight falls as the fourth power
SUSPECT = 3.5  # beyond it, its instrument is named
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

    def __init__(self, data: Data, signals: np.ndarray) -> None:
        self.data, self._signals = data, signals
        self._flat_signals = self._signals.reshape(len(self._signals), -1)
        shared = data.shared_errors()
        self._shared = shared @ shared.T
        self.penalties = np.zeros(len(data))
        """Variance added to the rows of doubtful instruments."""
        self.suspect = np.zeros(len(data), bool)

    @classmethod
    def of(cls, data: Data, prior: Covariance) -> "Innovations":
        return cls(data, signal_covariances(data.matrix, prior))

    def cholesky(self, variances: Variances) -> np.ndarray:
        """The lower factor of S."""
        covariance = (variances.factors @ self._flat_signals).reshape(self._shared.shape) + self._shared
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
        if (doubted := self.data.doubted_gradients()).any():  # two rows in three, which would teach next to nothing
            rows = np.flatnonzero(~doubted)
            rest = Innovations(self.data[rows], np.ascontiguousarray(self._signals[:, rows[:, None], rows]))
            learnt = rest.learn(usual, robust)
            self.penalties[rows], self.suspect[rows] = rest.penalties, rest.suspect
            self.penalties[doubted & np.isin(self.data.owners, rest.data.owners[rest.suspect])] = 1e4
            return learnt
        logs, free = np.zeros(len(usual.values)), usual.freedom > 0
        precision, current = np.diag(usual.freedom[free] ** -2.0), usual
        inverse = self.screen(usual) if robust else self._inverse(usual)
        for _ in range(MAX_STEPS if free.any() else 0):
            weights = inverse @ self.data.values
            pulls = np.vstack([self._signals @ weights, self.data.noise_shares.T * weights]) * current.values[:, None]
            traces = np.append(self._flat_signals @ inverse.ravel(), np.diag(inverse) @ self.data.noise_shares)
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
        """Set the penalties: predict each row from all the others, and down-weight the worst misfits in turn.

        The weights fall smoothly, so that a row on the border cannot tip the field. Returns the inverse of S.
        """
        data, is_zenith = self.data, self.data.kinds == Kind.ZENITH
        self.penalties[:], self.suspect[:] = 0.0, False
        inverse, noise, judged = (
            self._inverse(variances),
            data.variances(variances.noises),
            data.kinds != Kind.SKY_PATTERN,
        )
        groups = [rows for kind in np.unique(data.kinds[judged]) if (rows := data.kinds == kind).sum() >= 8]
        for _ in range(int(MOST_SUSPECTS * is_zenith.sum()) + (is_zenith.sum() >= 3)):
            scores = np.abs(inverse @ data.values) / np.sqrt(np.diag(inverse))
            for rows in groups:  # where many rows misfit, it is the weather
                scores[rows] /= max(1.0, 1.4826 * np.median(scores[rows]))
            worst = np.argmax(scores * judged)
            if not judged[worst] or scores[worst] <= DOUBTFUL:
                break
            own, excess = np.flatnonzero(data.owners == data.owners[worst]), min(scores[worst] / DOUBTFUL, 100.0)
            added = np.where(
                own == worst, (excess**4 - 1) / inverse[worst, worst], min(excess**8 - 1, 1e6) * noise[own]
            )
            self.penalties[own], self.suspect[own], judged[own] = added, scores[worst] > SUSPECT, False
            inverse -= inverse[:, own] @ np.linalg.solve(np.diag(1 / added) + inverse[np.ix_(own, own)], inverse[own])
        return inverse

    def _inverse(self, variances: Variances) -> np.ndarray:
        lower = lapack.dpotri(self.cholesky(variances), lower=True, overwrite_c=True)[0]
        inverse = lower + lower.T  # the other triangle is zero
        np.fill_diagonal(inverse, np.diag(lower))
        return inverse
