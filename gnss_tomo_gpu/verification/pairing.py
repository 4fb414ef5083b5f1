"""Put the samples of several schemes side by side, and cut them into the parts that are scored.

A table of samples has a row for each scheme and sample: ``scheme, time, site, reference, solution, first_guess``,
``sigma``, and ``is_scored`` where every scheme has a solution.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.verification.scores import band_numbers

VALUES = ["reference", "solution", "first_guess", "sigma"]
WHOLE_COLUMN = 0.99  # of the reference's water, which the scored samples must hold
ELEVATION_EDGES_DEG = np.array([1, 10, 15, 30, 60, 90])


class Part(NamedTuple):
    """Scored samples."""

    group: str
    part: str
    unit: str
    samples: pd.DataFrame
    middle: float = np.nan  # of a layer in metres, or of a band of elevations in degrees


class Paired(NamedTuple):
    """Of one reference."""

    samples: pd.DataFrame
    coverage: pd.Series  # by scheme: the share of the samples for which it has a solution
    parts: list[Part]


def paired_profiles(tables: Mapping[str, pd.DataFrame], suffix: str, unit: str, edges_m: np.ndarray) -> Paired:
    """From each scheme's table of `matching`. The samples have ``profile`` and ``height_m`` too."""
    points = _stacked(tables)
    points = points.assign(**{name: points[f"{name}_{suffix}"] for name in VALUES})
    numbers = points.groupby(["profile", "height_m"]).ngroup()
    points["time"] = points["time"].groupby(numbers).transform("first")  # the schemes may have different epochs
    points["is_scored"], coverage = _common(points, numbers)
    samples = points[["scheme", "time", "site", "profile", "height_m", *VALUES, "is_scored"]]

    scored = samples[samples["is_scored"]]
    edges_m = edges_m[: max(edges_m.searchsorted(scored["height_m"].max()) + 1, 2)]  # so the top level is no layer
    layers = band_numbers(scored["height_m"], edges_m)
    by_layer = scored.groupby(["scheme", "profile", layers], observed=True)
    means = by_layer.agg({"time": "first"} | dict.fromkeys(VALUES, "mean")).reset_index("scheme").assign(sigma=np.nan)
    water = _water(points)
    parts = [
        Part("overall", "points", unit, scored),
        Part("overall", "layer means", unit, means),
        Part("overall", "precipitable water", "mm", water[water["is_scored"]]),
        *_bands("layer", scored, layers, edges_m, "m", unit),
        *_wet_and_dry(scored, water["whole_mm"].groupby(water["time"].dt.floor("D")).mean(), unit),
    ]
    return Paired(samples, coverage, [part for part in parts if len(part.samples)])


def paired_delays(tables: Mapping[str, pd.DataFrame]) -> Paired:
    """From each scheme's table of `LeftOut`."""
    samples = _stacked(tables)
    samples["is_scored"], coverage = _common(samples, samples.groupby("scheme", observed=True).cumcount())
    scored = samples[samples["is_scored"]]
    zenith, slants = scored[scored["is_zenith"]], scored[~scored["is_zenith"]]
    bands = band_numbers(slants["elevation_deg"], ELEVATION_EDGES_DEG)
    parts = [
        Part("overall", "zenith delays", "mm", zenith),
        Part("overall", "slant delays", "mm", slants),
        *_bands("elevation", slants, bands, ELEVATION_EDGES_DEG, "degrees", "mm"),
        *_wet_and_dry(zenith, zenith["reference"].groupby(zenith["time"].dt.floor("D")).mean(), "mm"),
    ]
    return Paired(samples, coverage, [part for part in parts if len(part.samples)])


def _stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    numbers = np.repeat(np.arange(len(tables)), [len(table) for table in tables.values()])
    samples = pd.concat(list(tables.values()), ignore_index=True)
    samples.insert(0, "scheme", pd.Categorical.from_codes(numbers, list(tables)))
    return samples


def _common(samples: pd.DataFrame, numbers: pd.Series) -> tuple[pd.Series, pd.Series]:
    """A mask of the samples that all the schemes cover, and the share that each does. Like samples have one number."""
    is_covered = samples["solution"].notna()
    coverage = is_covered.groupby(samples["scheme"], observed=False).sum() / numbers.nunique()
    is_scored = is_covered.groupby(numbers).transform("sum") == len(coverage)
    if not is_scored.any():
        shares = ", ".join(f"{scheme} {share:.0%}" for scheme, share in coverage.items())
        raise InputError(f"there is nothing to compare: the schemes share no sample. They cover: {shares}")
    return is_scored, coverage


def _water(points: pd.DataFrame) -> pd.DataFrame:
    """A row for each scheme and profile. A part of a column is no precipitable water, so only whole ones are scored."""
    depths_km = points["depth_m"] / 1000
    amounts = {name: (points[f"{name}_g_m3"] * depths_km).where(points["is_scored"]) for name in VALUES[:3]}
    amounts["whole_mm"] = points["reference_g_m3"] * depths_km
    profiles = points.assign(**amounts, sigma=points["water_sigma_mm"]).groupby(["scheme", "profile"], observed=True)
    firsts = dict.fromkeys(["time", "site", "sigma"], "first")
    water = profiles.agg(firsts | dict.fromkeys(amounts, "sum")).reset_index()
    water["whole_mm"] = water["whole_mm"].groupby(water["profile"]).transform("max")
    return water.assign(is_scored=water["reference"] > WHOLE_COLUMN * water["whole_mm"])


def _bands(
    group: str, samples: pd.DataFrame, numbers: pd.Series, edges: np.ndarray, edge_unit: str, unit: str
) -> Iterator[Part]:
    for number, own in samples.groupby(numbers):
        low, high = edges[int(number)], edges[int(number) + 1]
        yield Part(group, f"{low:g} to {high:g} {edge_unit}", unit, own, (low + high) / 2)


def _wet_and_dry(samples: pd.DataFrame, daily: pd.Series, unit: str) -> Iterator[Part]:
    """The days are halved by how much vapour the reference has."""
    if daily.nunique() > 1:
        is_wet = samples["time"].dt.floor("D").isin(daily.index[daily > daily.median()])
        yield Part("days", "wet days", unit, samples[is_wet])
        yield Part("days", "dry days", unit, samples[~is_wet])
