"""Learn the variances from dense sets of rows, and find the instruments that disagree with the rest."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.backend import Backend
from gnss_tomo_gpu.inversion.bayes.data import NOISES, Covariances, DataOf, Kind
from gnss_tomo_gpu.inversion.stacks import median, true_first

# In standard deviations of a left-out row's error.
DOUBTFUL = 2.5  # beyond it, a row's weight falls as the fourth power
SUSPECT = 3.5  # beyond it, its instrument is named
MOST_SUSPECTS = 0.3  # of the stations: beyond that the model is at fault, not they
MAX_STEPS = 12
_DAMPING = 0.6  # of a step that turns back, which would otherwise swing to and fro
_ROWS_TO_SHOW_WEATHER = 8


class Expectation(NamedTuple):
    """Of the variances: a factor on each term of the prior, then each of the noise variances in mm²."""

    usual: np.ndarray
    freedom: np.ndarray  # how far the logarithm of each is expected to stray; 0 holds it fixed
    joint_freedoms: tuple[np.ndarray, ...] = ()  # ways in which they stray together besides, each like ``freedom``

    def precision(self) -> np.ndarray:
        """Of the logarithms that are free."""
        free = np.flatnonzero(self.freedom)
        together = sum(np.outer(joint[free], joint[free]) for joint in self.joint_freedoms)
        return np.linalg.inv(np.diag(self.freedom[free] ** 2) + together)


def factors_of(variances: Array) -> Array:
    """(epochs, terms), from (epochs, terms + NOISES)."""
    return variances[:, : -len(NOISES)]


def noises_of(variances: Array) -> Array:
    """(epochs, NOISES), from the same."""
    return variances[:, -len(NOISES) :]


class Doubts(NamedTuple):
    """Of each epoch's rows."""

    penalties: Array  # variance that is added to them
    suspect: np.ndarray


@dataclass(frozen=True, eq=False)
class Innovations:
    """Rows whose values are observed less background, with their covariance S = G B Gᵀ + R as dense matrices.

    An epoch whose S is not positive definite gets NaN, and does not disturb the others.
    """

    run: Backend
    signals: Array  # (epochs, terms, rows, rows)
    shared: Array  # (epochs, rows, few)
    values: Array
    noise_shares: Array
    own_variances: Array
    kinds: np.ndarray
    owners: np.ndarray

    @classmethod
    def of(cls, data: DataOf[Covariances], signals: Array) -> "Innovations":
        rows = data.values, data.noise_shares, data.own_variances, data.kinds, data.owners
        return cls(data.run, signals, data.shared_errors(), *rows)

    def no_doubts(self) -> Doubts:
        return Doubts(self.run.xp.zeros(self.kinds.shape), np.zeros(self.kinds.shape, bool))

    def penalised(self, doubts: Doubts) -> "Innovations":
        return replace(self, own_variances=self.own_variances + doubts.penalties)

    def covariance(self, variances: Array) -> Array:
        """S, (epochs, rows, rows)."""
        epochs, terms, rows, _ = self.signals.shape
        flat = factors_of(variances)[:, None] @ self.signals.reshape(epochs, terms, -1)
        flat[:, 0, :: rows + 1] += self._noise(variances)
        covariance = flat.reshape(epochs, rows, rows)
        covariance += self.shared @ self.run.put(self.shared.swapaxes(1, 2))
        return covariance

    def learn(self, expected: Expectation, robust: bool) -> tuple[Array, Doubts]:
        """The most probable variances: marginal likelihood times a log-normal prior about the usual ones.

        Suspects are sought first, or the noise would grow to hide them; and again with what was learnt.
        """
        xp, usual = self.run.xp, self.run.put(expected.usual)
        logs = xp.zeros((len(self.kinds), len(expected.usual)))
        inverse = self._inverse(usual + logs)
        doubts = self._screen(usual + logs, inverse) if robust else self.no_doubts()
        if not expected.freedom.any():
            return usual + logs, doubts

        free, live, unsettled = np.flatnonzero(expected.freedom), np.arange(len(logs)), self.penalised(doubts)
        before = xp.zeros((len(live), len(free)))
        for _ in range(MAX_STEPS):
            step, gain = unsettled._step(inverse, logs[live], expected)
            overshot = (step * before).sum(axis=1, keepdims=True) < 0
            before = xp.clip(xp.where(overshot, _DAMPING * step, step), -1.5, 1.5)
            logs[live[:, None], free] += before
            going = to_host(gain >= 0.1)
            if not going.any():
                break
            live, before = live[going], before[np.flatnonzero(going)]
            unsettled = unsettled._of_epochs(going)
            inverse = unsettled._inverse(usual * xp.exp(logs[live]))
        variances = usual * xp.exp(logs)
        return variances, self.screen(variances) if robust else doubts

    def screen(self, variances: Array) -> Doubts:
        """Predict each row from all the others, and down-weight the worst misfits in turn.

        The weights fall smoothly, so that a row on the border cannot tip the field.
        """
        return self._screen(variances, self._inverse(variances))

    def _step(self, inverse: Array, logs: Array, expected: Expectation) -> tuple[Array, Array]:
        """An average-information step (Gilmour, Thompson and Cullis 1995) of the free logarithms, and its gain."""
        run, xp, (epochs, terms, rows, _) = self.run, self.run.xp, self.signals.shape
        free = np.flatnonzero(expected.freedom)
        precision = run.put(expected.precision())
        current = (run.put(expected.usual) * xp.exp(logs))[:, free, None]
        shares = self.noise_shares.swapaxes(1, 2)

        weights = inverse @ self.values[:, :, None]
        signal_pulls = (self.signals.reshape(epochs, -1, rows) @ weights).reshape(epochs, terms, rows)
        pulls = xp.concatenate([signal_pulls, shares * weights.swapaxes(1, 2)], axis=1).take(xp.asarray(free), axis=1)
        pulls *= current
        signal_traces = self.signals.reshape(epochs, terms, -1) @ inverse.reshape(epochs, -1, 1)
        traces = xp.concatenate([signal_traces, shares @ _diagonal(inverse)[:, :, None]], axis=1)[:, free] * current

        gradient = 0.5 * (pulls @ weights - traces) - precision @ logs[:, free, None]
        information = 0.5 * pulls @ inverse @ pulls.swapaxes(1, 2) + precision
        step = xp.linalg.solve(information, gradient)
        return step[:, :, 0], (step * gradient).sum(axis=(1, 2))

    def _screen(self, variances: Array, inverse: Array) -> Doubts:
        """The inverse of S is updated in place with the penalties."""
        xp, noise, doubts = self.run.xp, self._noise(variances), self.no_doubts()
        judged = (self.kinds != Kind.SKY_PATTERN) & (self.kinds != Kind.PADDING)
        stations = (self.kinds == Kind.ZENITH).sum(axis=1)
        turns = (MOST_SUSPECTS * stations).astype(int) + (stations >= 3)
        crowds = (self.kinds[:, None] == np.unique(self.kinds)[:, None]) & judged[:, None]  # (epochs, kinds, rows)
        crowds &= crowds.sum(axis=2, keepdims=True) >= _ROWS_TO_SHOW_WEATHER
        for turn in range(turns.max()):
            scores = self._scores(inverse, crowds) * xp.asarray(judged)
            worst, score = to_host(xp.stack([scores.argmax(axis=1).astype(np.float64), scores.max(axis=1)]))
            live = np.flatnonzero((turn < turns) & (score > DOUBTFUL))
            if not len(live):
                break
            worst, score = worst[live].astype(int), score[live]
            own = self.owners[live] == self.owners[live, worst][:, None]
            excess = np.minimum(score / DOUBTFUL, 100.0)
            added = self.run.put(own * np.minimum(excess**8 - 1, 1e6)[:, None]) * noise[live]
            added[np.arange(len(live)), worst] = self.run.put(excess**4 - 1) / inverse[live, worst, worst]
            inverse[live] = self._with_added_variance(inverse[live], added, own)
            doubts.penalties[live] += added
            doubts.suspect[live] |= own & (score > SUSPECT)[:, None]
            judged[live] &= ~own
        return doubts

    def _scores(self, inverse: Array, crowds: np.ndarray) -> Array:
        """Each row's misfit to all the others, in standard deviations. Where many of a crowd misfit, it is weather."""
        xp = self.run.xp
        scores = abs(inverse @ self.values[:, :, None])[:, :, 0] / xp.sqrt(abs(_diagonal(inverse)))
        excess = xp.maximum(1.4826 * median(scores[:, None], crowds, empty=0.0) - 1, 0.0)
        return scores / (1 + (excess[:, :, None] * xp.asarray(crowds)).sum(axis=1))

    def _with_added_variance(self, inverse: Array, added: Array, own: np.ndarray) -> Array:
        """Woodbury's identity, for variance that is added to the rows at which ``own`` holds."""
        xp, epochs = self.run.xp, np.arange(len(own))[:, None]
        rows, real = true_first(own)
        roots = (xp.sqrt(added[epochs, rows]) * xp.asarray(real))[:, :, None]
        lines = roots * inverse[epochs, rows]
        corner = roots * lines.swapaxes(1, 2)[epochs, rows] + xp.eye(rows.shape[1])
        return inverse - lines.swapaxes(1, 2) @ xp.linalg.solve(corner, lines)

    def _noise(self, variances: Array) -> Array:
        return (self.noise_shares @ noises_of(variances)[:, :, None])[:, :, 0] + self.own_variances

    def _inverse(self, variances: Array) -> Array:
        inverse, sound = self.run.invert(self.covariance(variances))
        inverse[:, 0, 0] = self.run.xp.where(sound, inverse[:, 0, 0], np.nan)
        return inverse

    def _of_epochs(self, chosen: np.ndarray) -> "Innovations":
        if chosen.all():
            return self
        epochs = np.flatnonzero(chosen)
        return replace(self, **{name: array[epochs] for name, array in vars(self).items() if name != "run"})


def _diagonal(matrices: Array) -> Array:
    return matrices.diagonal(axis1=1, axis2=2).copy()
