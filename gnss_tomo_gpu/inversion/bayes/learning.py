"""Learn each epoch's variances: the marginal likelihood of some of its systems, times a log-normal expectation."""

import numpy as np

from gnss_tomo_gpu.compute.kriging.likelihood import derivatives
from gnss_tomo_gpu.compute.kriging.screening import screen
from gnss_tomo_gpu.compute.solvers.stacking import firsts
from gnss_tomo_gpu.inversion.bayes.expectations import Expectation
from gnss_tomo_gpu.inversion.bayes.observations import Observations
from gnss_tomo_gpu.inversion.bayes.operators import PointOperator, trials_of
from gnss_tomo_gpu.inversion.bayes.tiles import RowSets, Tiles
from gnss_tomo_gpu.inversion.stacks import changes, median, ranges

MOST_SYSTEMS = 16
MOST_GRADIENTS = 48  # of products, in a system. They are most of its cost, and these few show their error
MOST_OF_OTHER_TIMES = 112
MAX_STEPS = 12
LONGEST_STEP = 1.5  # of a logarithm
LEAST_GAIN = 0.1  # in twice the log-likelihood
_DAMPING = 0.6  # of a step that turns back, which would otherwise swing to and fro


def learn_variances(operator: PointOperator, robust: bool) -> np.ndarray:
    """(epochs, terms + noises), by Newton's steps with the average information."""
    run, expected = operator.run, operator.errors.expected
    if not expected.spread.any():
        return expected.usual
    sets, rows = _telling_systems(operator.tiles), operator.observations
    sets = _thinned(
        _thinned(sets, rows, rows.takes_slope, MOST_GRADIENTS), rows, rows.seconds != 0, MOST_OF_OTHER_TIMES
    )
    epochs, problem = sets.epochs, operator.to_learn_from(sets)
    if robust:  # or the noise would grow to hide the suspects
        penalties = run.put(screen(run, problem).penalties)
        problem = problem._replace(systems=problem.systems._replace(penalties=penalties))

    is_live, (logs, steps) = np.ones(len(expected.usual), bool), np.zeros((2, *expected.usual.shape))
    for _ in range(MAX_STEPS):
        live, systems = np.flatnonzero(is_live), np.flatnonzero(is_live[epochs])
        trials = trials_of(run, systems, (expected.usual * np.exp(logs))[epochs[systems]])
        found = derivatives(run, problem._replace(trials=trials))
        gradient, information = (np.add.reduceat(part, changes(epochs[systems])) for part in found)
        step, gain = _newton_step(gradient, information, logs[live], expected.of_epochs(live))
        turns_back = (step * steps[live]).sum(axis=1, keepdims=True) < 0
        steps[live] = np.clip(np.where(turns_back, _DAMPING * step, step), -LONGEST_STEP, LONGEST_STEP)
        logs[live] += steps[live]
        is_live[live] = gain >= LEAST_GAIN
        if not is_live.any():
            break
    return expected.usual * np.exp(logs)


def _newton_step(
    gradient: np.ndarray, information: np.ndarray, logs: np.ndarray, expected: Expectation
) -> tuple[np.ndarray, np.ndarray]:
    """With its gain. Both sides of the equations are multiplied by the spread, so a fixed variance stays fixed."""
    slopes = gradient[:, :, None] - expected.precision @ logs[:, :, None]
    step = np.linalg.solve(np.eye(logs.shape[1]) + expected.spread @ information, expected.spread @ slopes)
    return step[:, :, 0], (step * slopes).sum(axis=(1, 2))


def _telling_systems(tiles: Tiles) -> RowSets:
    """Spread evenly through each epoch, and so few that hardly a row counts twice."""
    systems = tiles.systems
    available, shares = np.bincount(systems.epochs), np.diff(tiles.bands)[:, 0] / systems.counts
    counts = np.minimum(np.rint(np.bincount(systems.epochs, shares)).astype(np.int64), MOST_SYSTEMS)
    epochs, numbers = np.repeat(np.arange(len(counts)), counts), ranges(0 * counts, counts)
    chosen = firsts(available)[epochs] + (2 * numbers + 1) * available[epochs] // (2 * counts[epochs])
    return RowSets(*(array[chosen] for array in systems))


def _thinned(sets: RowSets, observations: Observations, is_plentiful: np.ndarray, most: int) -> RowSets:
    """Of some kind of row, only those in the middle of each set are kept."""
    is_plentiful = is_plentiful[sets.members] & sets.is_real
    if is_plentiful.sum(axis=1).max() <= most:
        return sets
    places = observations.places[sets.members]
    middles = median(places.swapaxes(1, 2), np.repeat(is_plentiful[:, None], 3, axis=1), empty=0.0)
    squares = np.where(is_plentiful, ((places - middles[:, None]) ** 2).sum(axis=2), np.inf)
    limits = np.partition(squares, most - 1, axis=1)[:, most - 1, None]
    kept = sets.is_real & (~is_plentiful | (squares <= limits))
    return RowSets.of(sets.members[kept], kept.sum(axis=1), sets.epochs)
