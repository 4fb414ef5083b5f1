"""How far a result is from soundings or a weather model, beside its first guess."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.files import Paths
from gnss_tomo_gpu.io.formats.model_names import ON_HEIGHTS
from gnss_tomo_gpu.io.formats.weather_model import read_model
from gnss_tomo_gpu.io.readers import check_soundings, read_soundings
from gnss_tomo_gpu.mesh.storage import VOLUME
from gnss_tomo_gpu.physics.weather_model import WeatherModel
from gnss_tomo_gpu.products.places import region_of
from gnss_tomo_gpu.products.sampling import is_truth, with_time_axis
from gnss_tomo_gpu.verification.matching import match_model, match_soundings, sampling_grid

LAYER_EDGES_M = (0, 1000, 2000, 3000, 5500, 8000, 12000)
QUANTITIES = {"refractivity": ("ppm", "ppm"), "density": ("g_m3", "g/m³")}
SIMULATED_TRUTH = "the simulated truth"

Soundings: TypeAlias = pd.DataFrame | Paths
Model: TypeAlias = Paths | WeatherModel | xr.Dataset


class References(NamedTuple):
    """What a result is compared with."""

    soundings: Soundings | xr.Dataset | None
    model: Model | None

    @classmethod
    def of(cls, soundings: Soundings | xr.Dataset | None, model: Model | None) -> "References":
        """A simulation's truth may come first, in the place of the soundings."""
        return cls(None, soundings) if isinstance(soundings, xr.Dataset) and model is None else cls(soundings, model)


def validate(
    result: xr.Dataset,
    soundings: Soundings | xr.Dataset | None = None,
    model: Model | None = None,
    *,
    quantity: str = "refractivity",
    layers: ArrayLike = LAYER_EDGES_M,
    humidity_over: str = "auto",
) -> pd.DataFrame:
    """Score a result, and its first guess on the same samples.

    Parameters
    ----------
    soundings, model
        One of the two: a sounding table or its files; or a weather model, its files, or the truth of `simulate`.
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
    soundings: Soundings | xr.Dataset | None = None,
    model: Model | None = None,
    humidity_over: str = "auto",
) -> pd.DataFrame:
    """The samples that `validate` scores."""
    references = References.of(soundings, model)
    if (references.soundings is None) == (references.model is None):
        raise InputError("give either soundings or a weather model to compare with")
    result = with_time_axis(result)
    if references.model is None:
        samples = match_soundings(result, sounding_table(cast(Soundings, references.soundings)))
    else:
        samples = match_model(result, model_for([result], references.model, humidity_over), sampling_grid(result))
    is_known = samples["solution_ppm"].notna()
    samples = samples[is_known].reset_index(drop=True)
    samples.attrs["coverage"] = float(is_known.mean())
    return samples


def model_for(results: Sequence[xr.Dataset], model: Model, humidity_over: str) -> WeatherModel:
    """Of its files, only the part that the results need is read."""
    if isinstance(model, WeatherModel):
        return model
    if isinstance(model, xr.Dataset):
        return _truth_as_model(model)
    if isinstance(model, pd.DataFrame):
        raise InputError("model must be a weather model, its files or a simulation's truth; a table is soundings")
    edges, times = np.array([region_of(result) for result in results]), np.hstack([each["time"] for each in results])
    region = edges[:, 0].min(), edges[:, 1].max(), edges[:, 2].min(), edges[:, 3].max()
    return read_model(model, region, (times.min(), times.max()), humidity_over=humidity_over)


def _truth_as_model(truth: xr.Dataset) -> WeatherModel:
    if not is_truth(truth):
        raise InputError("a Dataset as the model must be the truth that simulate gives; give other models as files")
    axes = "time", *VOLUME
    truth = (truth if "time" in truth.dims else truth.expand_dims("time")).sortby(list(axes))
    fields = [truth[name].transpose(*axes).to_numpy() for name in ON_HEIGHTS]
    return WeatherModel(SIMULATED_TRUTH, *(truth[axis].to_numpy() for axis in axes), *fields)


def sounding_table(soundings: Soundings | xr.Dataset) -> pd.DataFrame:
    """Read, or checked."""
    if isinstance(soundings, xr.Dataset):
        raise InputError("soundings must be a table or its files, not a Dataset")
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


def band_numbers(values: pd.Series, edges: np.ndarray) -> pd.Series:
    """Which band between rising edges each value is in, or NaN. The last band includes its top."""
    return pd.cut(values, np.append(edges[:-1], edges[-1] + 1e-6), right=False, labels=False)


def _groups(samples: pd.DataFrame, edges: np.ndarray, suffix: str) -> Iterator[tuple[str, str, pd.DataFrame, str]]:
    fields = "reference", "solution", "first_guess"
    layer = band_numbers(samples["height_m"], edges)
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
