"""Score several schemes on the same samples."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.config import INPUT_KINDS
from gnss_tomo_gpu.mesh.storage import VOLUME
from gnss_tomo_gpu.notices import warn, withheld
from gnss_tomo_gpu.products.sampling import method_label
from gnss_tomo_gpu.run.engine import Progress
from gnss_tomo_gpu.run.inputs.given import Inputs, Source
from gnss_tomo_gpu.run.solve import Span
from gnss_tomo_gpu.settings import Settings
from gnss_tomo_gpu.verification.differences import SOLUTION, differences_of, scores_of
from gnss_tomo_gpu.verification.matching import MOST_MODEL_SAMPLES, match_model, match_soundings, sampling_grid
from gnss_tomo_gpu.verification.pairing import Paired, paired_delays, paired_profiles
from gnss_tomo_gpu.verification.schemes import Recipe, Schemes, schemes_of
from gnss_tomo_gpu.verification.scores import (
    LAYER_EDGES_M,
    QUANTITIES,
    SIMULATED_TRUTH,
    Model,
    References,
    Soundings,
    model_for,
    sounding_table,
)
from gnss_tomo_gpu.verification.trials import Trials

SOUNDINGS, MODEL, LEFT_OUT = "soundings", "model", "left-out stations"
_KEYS = ["against", "group", "part", "unit"]


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` found. In its tables, ``against`` is "soundings", "model" or "left-out stations".

    Attributes
    ----------
    scores : DataFrame
        A row for each ``against, group, part, scheme`` and ``field``, which is the solution or its first guess:
        ``count, bias, rmse``, the interquartile range ``iqr``, and the share ``within_sigma``. A solution's row also
        has its ``difference`` from the first scheme, with ``low`` and ``high``; its ``coverage``; and its
        ``seconds_an_epoch``. ``middle`` is that of a layer in metres, or of a band of elevations in degrees.
    differences : DataFrame
        The RMSE of each ``scheme`` less that of each ``other``, and of its own first guess. ``low`` and ``high`` bound
        a 95% interval, by a bootstrap over so many ``days``; with one day they are NaN.
    schemes : DataFrame
        Each one's ``method`` and ``seconds_an_epoch``, which leaves out reading and compiling.
    samples : dict of DataFrame
        For each reference, every scheme's ``reference, solution, first_guess, sigma`` and ``is_scored``.
    results : dict of Dataset
        By scheme, from all the stations.
    """

    scores: pd.DataFrame
    differences: pd.DataFrame
    schemes: pd.DataFrame
    samples: dict[str, pd.DataFrame]
    results: dict[str, xr.Dataset]
    quantity: str
    is_simulated: bool
    warnings: list[str]
    _paired: dict[str, Paired] = field(repr=False)

    def __repr__(self) -> str:
        overall = self.scores[self.scores["group"] == "overall"]
        solved, guessed = (overall[mask] for mask in (overall["field"] == SOLUTION, overall["field"] != SOLUTION))
        keys = [*_KEYS, "scheme"]
        table = solved.merge(guessed[[*keys, "rmse"]].rename(columns={"rmse": "first_guess"}), "left", keys)
        shown = ["count", "rmse", "first_guess", "bias", "within_sigma", "difference", "low", "high", "coverage"]
        table = table.assign(part=table["part"] + " (" + table["unit"] + ")").set_index(["against", "part", "scheme"])
        return str(table[shown].to_string(float_format="{:.2f}".format, na_rep=""))

    def parts(self, against: str, group: str) -> dict[str, pd.DataFrame]:
        """The scored samples of each part of a group: "overall", "layer", "elevation" or "days"."""
        paired = self._paired[checks.choice("against", against, self._paired)]
        return {part.part: part.samples for part in paired.parts if part.group == group}


def compare(
    inputs: Inputs | Source | Schemes,
    methods: Schemes | None = None,
    *,
    soundings: Soundings | None = None,
    model: Model | None = None,
    leave_out: int | None = None,
    quantity: str = "refractivity",
    layers: ArrayLike = LAYER_EDGES_M,
    settings: Settings | None = None,
    progress: Callable[[int], Progress] | None = None,
    **options: object,
) -> Comparison:
    """Score several schemes beside their first guesses, on the samples that all of them cover.

    Parameters
    ----------
    inputs
        As in `solve`. If all the schemes are finished results, they may stand here, alone.
    methods : list, or dict by name
        Each scheme is a method's name; a dict of keywords for `solve`, `Settings` or a settings file, which change
        what all share (``{"prior": None}`` takes that away); or a finished result, or its file. Of `Settings`,
        only what differs from the defaults counts.
    soundings, model, quantity, layers
        As in `validate`. Both references may be given.
    leave_out : int, optional
        Leave each K-th of the stations out in turn, and predict their zenith and slant delays, beside kriging.
        That solves every scheme K more times, so finished results take no part in it.
    progress : callable, optional
        As in `solve`, for the epochs of all the solves.
    settings, **options
        What all the schemes share: any keyword of `solve`.
    """
    references, folds = References.of(soundings, model), _folds(leave_out)
    if references.soundings is None and references.model is None and not folds:
        raise InputError("give something to compare with: soundings, a model, or leave_out")
    paired = partial(
        paired_profiles,
        suffix=QUANTITIES[checks.choice("quantity", quantity, QUANTITIES)][0],
        unit=QUANTITIES[quantity][1],
        edges_m=checks.increasing("layers", layers, at_least=2),
    )
    launches = None if references.soundings is None else sounding_table(references.soundings)
    with withheld() as general:
        shared = _shared_recipe(None if methods is None else inputs, settings, options)
        trials = Trials(schemes_of(_schemes_among(inputs) if methods is None else methods, shared))
        trials.check_use(shared, folds)
        advance = trials.plan(folds, progress)
        results, found, is_simulated = trials.solve(advance), {}, False
        if launches is not None:
            found[SOUNDINGS] = paired(trials.each(lambda name: match_soundings(results[name], launches)))
        if references.model is not None:
            weather = model_for(list(results.values()), references.model, shared.settings.humidity_over)
            grid = sampling_grid(max(results.values(), key=_fullness), MOST_MODEL_SAMPLES / len(results))
            found[MODEL] = paired(trials.each(lambda name: match_model(results[name], weather, grid)))
            is_simulated = weather.description == SIMULATED_TRUTH
        if folds:
            found[LEFT_OUT] = paired_delays(trials.left_out(results, folds, advance))
    messages = [*dict.fromkeys(map(str, general)), *trials.warnings()]
    for message in messages:
        warn(message)

    is_simulated |= any("Simulated" in result.attrs.get("comment", "") for result in results.values())
    table = pd.DataFrame({"scheme": list(results), "method": [method_label(result) for result in results.values()]})
    table["seconds_an_epoch"] = [trials.seconds_an_epoch.get(name, np.nan) for name in results]
    samples = {against: each.samples for against, each in found.items()}
    return Comparison(*_tables(found, table), table, samples, results, quantity, is_simulated, messages, found)


def _fullness(result: xr.Dataset) -> tuple[float, int]:
    """The best grid to compare on is the tallest, and then the finest."""
    return float(result["height"][-1]), math.prod(result.sizes[axis] for axis in VOLUME)


def _folds(leave_out: int | None) -> int:
    return 0 if leave_out is None else checks.integer("leave_out", leave_out, at_least=2)


def _schemes_among(inputs: Inputs | Source | Schemes) -> Schemes:
    if inputs is None or isinstance(inputs, Inputs | pd.DataFrame):
        raise InputError('name the methods to compare, as in compare(inputs, ["optimal", "idw"], ...)')
    return cast(Schemes, inputs)


def _shared_recipe(inputs: Inputs | Source | Schemes, settings: Settings | None, options: dict[str, object]) -> Recipe:
    given = {name: value for name, value in options.items() if value is not None or name not in INPUT_KINDS}
    recipe = Recipe(Inputs.of(cast(Source, inputs)), settings or Settings(), (), Span()).changed(given)
    return recipe._replace(inputs=recipe.inputs.with_files_parsed())


def _tables(found: Mapping[str, Paired], schemes: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The scores and the differences."""
    all_scores, all_differences = [], []
    for against, paired in found.items():
        for part in paired.parts:
            keys = dict(zip(_KEYS, (against, part.group, part.part, part.unit), strict=True))
            scores, differences = scores_of(part.samples), differences_of(part.samples)
            from_first = differences[differences["other"] == paired.coverage.index[0]]
            of_solutions = pd.DataFrame({"scheme": list(paired.coverage.index), "coverage": paired.coverage.to_numpy()})
            of_solutions = from_first[["scheme", "difference", "low", "high"]].merge(of_solutions, "right")
            of_solutions = of_solutions.merge(schemes[["scheme", "seconds_an_epoch"]], "left").assign(field=SOLUTION)
            scores = scores.merge(of_solutions, "left").assign(**keys, middle=part.middle)
            all_scores.append(scores)
            all_differences.append(differences.assign(**keys))
    tables = (pd.concat(parts, ignore_index=True) for parts in (all_scores, all_differences))
    scores, differences = (table[[*_KEYS, *table.columns.drop(_KEYS)]] for table in tables)
    return scores, differences
