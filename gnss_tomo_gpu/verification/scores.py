"""How far a result is from soundings or a weather model, beside its first guess."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.files import Paths
from gnss_tomo_gpu.io.formats.weather_model import read_model
from gnss_tomo_gpu.io.readers import check_soundings, read_soundings
from gnss_tomo_gpu.physics.weather_model import WeatherModel
from gnss_tomo_gpu.products.sampling import with_time_axis
from gnss_tomo_gpu.verification.matching import match_model, match_soundings

LAYER_EDGES_M = (0, 1000, 2000, 3000, 5500, 8000, 12000)
QUANTITIES = {"refractivity": ("ppm", "ppm"), "density": ("g_m3", "g/m³")}


def validate(
    result: xr.Dataset,
    soundings: pd.DataFrame | Paths | None = None,
    model: Paths | WeatherModel | None = None,
    *,
    quantity: str = "refractivity",
    layers: ArrayLike = LAYER_EDGES_M,
    humidity_over: str = "auto",
) -> pd.DataFrame:
    """Score a result, and its first guess on the same samples.

    Parameters
    ----------
    soundings, model
        One of the two: a sounding table or its files, or weather-model files.
    quantity : "refractivity" or "density"
    layers
        Edges in metres, for the scores by layer.
    humidity_over
        As in `Settings`, for the model's files.

    Returns
    -------
    DataFrame
        A row for each ``group``, ``part`` and ``field`` (solution or first guess), with the columns of
        `statistics`. ``attrs["coverage"]`` is the share of the reference's samples where there is a solution.
    """
    suffix, unit = QUANTITIES[checks.choice("quantity", quantity, QUANTITIES)]
    samples = match(result, soundings, model, humidity_over)
    rows = [
        {"group": group, "part": part, "field": field.replace("_", " "), "unit": "mm" if ending == "mm" else unit}
        | statistics(table[f"{field}_{ending}"].to_numpy(), table[f"reference_{ending}"].to_numpy())
        for group, part, table, ending in _groups(samples, checks.increasing("layers", layers, at_least=2), suffix)
        for field in ("solution", "first_guess")
        if len(table)
    ]
    scores = pd.DataFrame(rows)
    scores.attrs = samples.attrs
    return scores


def match(
    result: xr.Dataset,
    soundings: pd.DataFrame | Paths | None = None,
    model: Paths | WeatherModel | None = None,
    humidity_over: str = "auto",
) -> pd.DataFrame:
    """The samples that `validate` scores."""
    if (soundings is None) == (model is None):
        raise InputError("give either soundings or a weather model to compare with")
    result = with_time_axis(result)
    if soundings is not None:
        return match_soundings(result, sounding_table(soundings))
    assert model is not None
    if not isinstance(model, WeatherModel):
        region = [float(result[axis][end]) for axis in ("latitude", "longitude") for end in (0, -1)]
        model = read_model(model, region, result["time"].to_numpy()[[0, -1]], humidity_over=humidity_over)
    return match_model(result, model)


def sounding_table(soundings: pd.DataFrame | Paths) -> pd.DataFrame:
    """Read, or checked."""
    return check_soundings(soundings) if isinstance(soundings, pd.DataFrame) else read_soundings(soundings)


def statistics(estimate: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    """Of estimate − reference. The relative error is Σ|error| / Σ reference, and outliers lie beyond the whiskers."""
    error = estimate - reference
    q1, median, q3 = np.percentile(error, [25, 50, 75])
    low, high = whiskers(q1, q3)
    varies = np.ptp(estimate) > 0 and np.ptp(reference) > 0
    return {
        "count": len(error),
        "rmse": np.sqrt(np.mean(error**2)),
        "bias": error.mean(),
        "sd": error.std(),
        "correlation": np.corrcoef(estimate, reference)[0, 1] if varies else np.nan,
        "q1": q1,
        "median": median,
        "q3": q3,
        "outliers": int(((error < low) | (error > high)).sum()),
        "relative_error_percent": 100 * np.abs(error).sum() / reference.sum(),
    }


def whiskers(q1: float, q3: float) -> tuple[float, float]:
    """The bounds of a box plot: 1.5 interquartile ranges beyond the quartiles."""
    return q1 - 1.5 * (q3 - q1), q3 + 1.5 * (q3 - q1)


def _groups(samples: pd.DataFrame, edges: np.ndarray, suffix: str) -> Iterator[tuple[str, str, pd.DataFrame, str]]:
    fields = "reference", "solution", "first_guess"
    layer = pd.cut(samples["height_m"], np.append(edges[:-1], edges[-1] + 1e-6), right=False, labels=False)
    yield "overall", "points", samples, suffix
    means = samples.groupby(["profile", layer])[[f"{field}_{suffix}" for field in fields]].mean()
    yield "overall", "layer means", means, suffix
    water = pd.DataFrame({f"{field}_mm": samples[f"{field}_g_m3"] * samples["depth_m"] / 1000 for field in fields})
    yield "overall", "integrated water vapour", water.groupby(samples["profile"]).sum(), "mm"
    for number, table in samples.groupby(layer):
        yield "layer", f"{edges[int(number)]:g} to {edges[int(number) + 1]:g} m", table, suffix
    for day, table in samples.groupby(samples["time"].dt.floor("D")):
        yield "day", f"{day:%Y-%m-%d}", table, suffix
    yield "rays", "crossed", samples[samples["crossed"]], suffix
    yield "rays", "not crossed", samples[~samples["crossed"]], suffix
