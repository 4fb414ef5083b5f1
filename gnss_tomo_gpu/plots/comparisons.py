"""Several schemes against one reference: profiles, errors by layer, box plots and series."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.plots import layers
from gnss_tomo_gpu.plots.figures import span_label, time_label, titled_picture
from gnss_tomo_gpu.products.sampling import method_label
from gnss_tomo_gpu.verification.comparison import LEFT_OUT, MODEL, Comparison, compare
from gnss_tomo_gpu.verification.differences import SOLUTION
from gnss_tomo_gpu.verification.schemes import FIRST_GUESS, Schemes
from gnss_tomo_gpu.verification.scores import QUANTITIES, Model, References, Soundings

MOST_PROFILES = 4
_MARKERS = "os^vDP*Xph"
_KILOMETRES_M = np.arange(0, 30001, 1000)
_MOST_BOXES_ABREAST = 4  # panels
_MOST_MARKED = 60  # times of a series


class _Line(NamedTuple):
    """A scheme's solution or first guess, and how it is drawn."""

    scheme: str
    field: str
    label: str
    colour: str
    dashes: str
    marker: str

    @property
    def column(self) -> str:
        return self.field.replace(" ", "_")

    def draw(self, axes: Axes, across: pd.Series | pd.Index, up: pd.Series | pd.Index, marked: bool = True) -> None:
        marker = self.marker if marked else ""
        axes.plot(across, up, color=self.colour, ls=self.dashes, lw=1.3, marker=marker, ms=4, label=self.label)

    def errors(self, samples: pd.DataFrame) -> pd.Series:
        own = samples[samples["scheme"] == self.scheme]
        return own[self.column] - own["reference"]


class _View:
    """One reference of a comparison. Only the first scheme's first guess is drawn."""

    def __init__(self, comparison: Comparison, against: str) -> None:
        self.comparison, self.against, self.samples = comparison, against, comparison.samples[against]
        self.is_of_delays = against == LEFT_OUT
        self.bands = "elevation" if self.is_of_delays else "layer"
        self.name = "slant delay" if self.is_of_delays else comparison.quantity
        self.unit = "mm" if self.is_of_delays else QUANTITIES[comparison.quantity][1]
        names = list(self.samples["scheme"].cat.categories)
        self.is_of_one = len(names) == 1
        order = list(dict.fromkeys([*comparison.results, *names]))  # a scheme keeps its colour in every picture
        self.lines = [
            _Line(name, SOLUTION, SOLUTION if self.is_of_one else name, f"C{number}", "-", _MARKERS[number % 10])
            for number, name in enumerate(order)
            if name in names
        ]
        self.lines.append(_Line(names[0], FIRST_GUESS, FIRST_GUESS, "C1" if self.is_of_one else "0.3", "--", "."))

    def picture(self, width: float, height: float, subject: str) -> Figure:
        results = self.comparison.results
        parts = [
            f"{subject} against {'the model' if self.against == MODEL else self.against}",
            span_label(self.samples["time"].to_numpy()),
            f"method {method_label(next(iter(results.values())))}" if self.is_of_one else "",
            "simulated data" if self.comparison.is_simulated else "",
        ]
        return titled_picture(width, height, ", ".join(filter(None, parts)))


def plot_comparison(comparison: Comparison, kind: str = "errors", against: str | None = None) -> Figure:
    """One picture of what `compare` found.

    Parameters
    ----------
    kind : "errors", "profiles", "boxes" or "series"
        RMSE and bias by layer; profiles from the driest to the wettest; box plots of the errors; or precipitable
        water and RMSE over time. Left-out stations have elevations for layers, and no profiles.
    against : "soundings", "model" or "left-out stations", optional
        By default the first that the comparison has.
    """
    if not isinstance(comparison, Comparison):
        raise InputError(f"a comparison is what compare gives, not a {type(comparison).__name__}")
    against = checks.choice("against", against or next(iter(comparison.samples)), comparison.samples)
    return _KINDS[checks.choice("kind", kind, kinds_against(against))](_View(comparison, against))


def kinds_against(against: str) -> list[str]:
    """The pictures that a reference allows."""
    return [kind for kind in _KINDS if kind != "profiles" or against != LEFT_OUT]


def plot_errors(
    result: xr.Dataset | Schemes,
    soundings: Soundings | xr.Dataset | None = None,
    model: Model | None = None,
    quantity: str = "refractivity",
) -> Figure:
    """RMSE and bias in each kilometre of height, for the solution and its first guess.

    ``result`` may be several, as a list or as a dict by name. They are then scored on the samples that all cover.
    """
    launches, weather = References.of(soundings, model)
    if (launches is None) == (weather is None):
        raise InputError("give either soundings or a weather model to compare with")
    return plot_comparison(compare(result, soundings=launches, model=weather, quantity=quantity, layers=_KILOMETRES_M))


def _errors(view: _View) -> Figure:
    scores = view.comparison.scores
    scores = scores[(scores["against"] == view.against) & (scores["group"] == view.bands)]
    figure = view.picture(9, 5.4, "Error")
    for axes, statistic in zip(figure.subplots(1, 2, sharey=True), ("RMSE", "Bias"), strict=True):
        for line in view.lines:
            rows = scores[(scores["scheme"] == line.scheme) & (scores["field"] == line.field)]
            line.draw(axes, rows[statistic.lower()], rows["middle"] / (1 if view.is_of_delays else 1000))
        axes.axvline(0, color="k", linewidth=0.6)
        axes.set(xlabel=f"{statistic} of {view.name} ({view.unit})")
    figure.axes[0].set_ylabel("Elevation (°)" if view.is_of_delays else "Height (km)")
    return _finished(figure)


def _profiles(view: _View) -> Figure:
    """Of those that the schemes cover best."""
    samples = view.samples
    by_profile = samples.groupby("profile").agg(share=("is_scored", "mean"), wetness=("reference", "mean"))
    covered = by_profile[by_profile["share"] >= 0.95 * by_profile["share"].max()].sort_values("wetness").index
    chosen = covered[np.unique(np.linspace(0, len(covered) - 1, MOST_PROFILES).round().astype(int))]
    figure = view.picture(max(2.7 * len(chosen) + 0.6, 7), 6, "Profiles")
    for axes, profile in zip(figure.subplots(1, len(chosen), sharey=True, squeeze=False)[0], chosen, strict=True):
        own = samples[samples["profile"] == profile]
        measured = own.drop_duplicates("height_m").sort_values("height_m")
        axes.plot(measured["reference"], measured["height_m"] / 1000, "k", linewidth=2, label="reference")
        for line in view.lines:
            rows = own[own["scheme"] == line.scheme]
            line.draw(axes, rows[line.column], rows["height_m"] / 1000, marked=False)
        axes.set_title(f"{own['site'].iloc[0]}\n{time_label(own['time'].iloc[0])}", size="medium", parse_math=False)
        axes.set(xlabel=f"{view.name.capitalize()} ({view.unit})", xlim=(0, None))
    figure.axes[0].set_ylabel("Height (km)")
    return _finished(figure)


def _boxes(view: _View) -> Figure:
    """The whiskers end within 1.5 interquartile ranges; what lies beyond is not drawn."""
    overall, bands = (view.comparison.parts(view.against, group) for group in ("overall", view.bands))
    whole = {name: samples for name, samples in overall.items() if name in ("precipitable water", "zenith delays")}
    panels = whole | bands
    rows = math.ceil(len(panels) / _MOST_BOXES_ABREAST)
    figure = view.picture(11.5, 3.3 * rows + 0.5, "Errors")
    for number, (name, samples) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, math.ceil(len(panels) / rows), number)
        errors = [line.errors(samples).to_numpy() for line in view.lines]
        drawn = axes.boxplot(errors, showfliers=False, patch_artist=True, medianprops={"color": "k"}, widths=0.6)
        for box, line in zip(drawn["boxes"], view.lines, strict=True):
            box.set(facecolor=line.colour, alpha=0.7)
        labels = [line.label for line in view.lines]
        axes.set_xticks(range(1, len(labels) + 1), labels, rotation=50, ha="right", size="small", parse_math=False)
        axes.axhline(0, color="k", linewidth=0.6)
        axes.set_title(name, size="medium")
        axes.set_ylabel(f"Error ({'mm' if name in whole else view.unit})")
        axes.grid(axis="y", alpha=0.3)
    return figure


def _series(view: _View) -> Figure:
    overall = view.comparison.parts(view.against, "overall")
    (name, samples), water = next(iter(overall.items())), overall.get("precipitable water")
    figure = view.picture(11, 4.2 if water is None else 7, "Series")
    panels = figure.subplots(1 if water is None else 2, sharex=True, squeeze=False)[:, 0]
    is_marked = samples["time"].nunique() <= _MOST_MARKED
    if water is not None:
        _draw_water(panels[0], view, water, is_marked)
    for line in view.lines:
        rmse = np.sqrt((line.errors(samples) ** 2).groupby(samples["time"]).mean())
        line.draw(panels[-1], rmse.index, rmse, is_marked)
    panels[-1].set(ylabel=f"RMSE of {name if view.is_of_delays else view.name} ({view.unit})", ylim=(0, None))
    if samples["time"].nunique() == 1:
        panels[-1].set_xlim(*(samples["time"].iloc[0] + pd.Timedelta(hours=side) for side in (-1, 1)))
    panels[-1].xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    panels[-1].set_xlabel("Time (UTC)")
    return _finished(figure)


def _draw_water(axes: Axes, view: _View, water: pd.DataFrame, is_marked: bool) -> None:
    """At the site that has most profiles. That of a model is its whole region."""
    site = water["site"].mode().iloc[0]
    means = water[water["site"] == site].groupby(["scheme", "time"], observed=True).mean(numeric_only=True)
    measured = means.loc[view.lines[0].scheme, "reference"]
    axes.plot(measured.index, measured, "k", linewidth=2, marker="o" * is_marked, ms=5, label="reference")
    for line in view.lines:
        own = means.loc[line.scheme, line.column]
        line.draw(axes, own.index, own, is_marked)
    axes.set_ylabel("Precipitable water (mm)")
    axes.set_title("mean of the region" if view.against == MODEL else site, size="medium", parse_math=False)


def _finished(figure: Figure) -> Figure:
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    layers.add_legend(figure, figure.axes[0].get_legend_handles_labels()[0])
    return figure


_KINDS: dict[str, Callable[[_View], Figure]] = {
    "errors": _errors,
    "profiles": _profiles,
    "boxes": _boxes,
    "series": _series,
}
