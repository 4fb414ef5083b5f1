"""The maps of a report: a few planes of each epoch, on a small grid, packed into bytes for the page's script."""

import base64
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex
from matplotlib.ticker import MaxNLocator

from gnss_tomo_gpu.physics.grids import sample_grid
from gnss_tomo_gpu.plots.scales import Scale, trusted
from gnss_tomo_gpu.products.quantities import (
    WATER,
    WATER_SIGMA,
    at_height,
    column_coverage,
    label_of,
    quantity,
    usual_heights_m,
)

MOST_NODES_A_SIDE = 56
_SIGMAS = WATER_SIGMA, "wet_refractivity_sigma"  # not every method gives them
_VOLUMES = "wet_refractivity", "relative_humidity", "departure", "anomaly"
_BANDS = 64  # one scale serves every epoch, and a single one spans little of it
_STEPS = 127  # of a plane's range; the next code is for no value

Json = dict[str, object]


class Frame(NamedTuple):
    """One epoch. Each variable has its planes (heights, latitudes, longitudes); those of the column have one."""

    time: np.datetime64
    planes: dict[str, np.ndarray]
    labels: dict[str, str]
    is_informed: np.ndarray  # of the column, and then at each height


class MapGrid:
    """The grid and the heights of a run's maps."""

    def __init__(self, result: xr.Dataset) -> None:
        self._axes = result["latitude"].to_numpy(), result["longitude"].to_numpy()
        thinning = max(max(map(len, self._axes)) / MOST_NODES_A_SIDE, 1.0)
        self.latitudes, self.longitudes = (
            np.linspace(axis[0], axis[-1], max(round(len(axis) / thinning), 2)) for axis in self._axes
        )
        self.heights_m = usual_heights_m(result)
        self.ground_m = self._sampled(result["surface_height"])

    def frames_of(self, result: xr.Dataset) -> list[Frame]:
        """One for each epoch."""
        names = [WATER, *_VOLUMES, *(name for name in _SIGMAS if name in result)]
        fields = {name: quantity(result, name) for name in names}
        planes = {name: self._planes(field).astype(np.float16) for name, field in fields.items()}
        labels = {name: label_of(field) for name, field in fields.items()}
        coverage = np.concatenate([self._planes(column_coverage(result)), self._planes(result["ray_coverage"])], axis=1)
        return [
            Frame(time, {name: values[epoch] for name, values in planes.items()}, labels, coverage[epoch] >= 0.5)
            for epoch, time in enumerate(result["time"].to_numpy())
        ]

    def _planes(self, field: xr.DataArray) -> np.ndarray:
        """(times, heights, latitudes, longitudes)"""
        levels = [at_height(field, height_m) for height_m in self.heights_m] if "height" in field.dims else [field]
        return np.stack([self._sampled(level) for level in levels], axis=1)

    def _sampled(self, field: xr.DataArray) -> np.ndarray:
        return sample_grid(field.to_numpy(), *self._axes, self.latitudes[:, None], self.longitudes)


def packed_maps(frames: Sequence[Frame], grid: MapGrid) -> Json:
    """As report.js reads them."""
    is_informed = np.array([frame.is_informed for frame in frames])
    in_air = ~(np.array([np.inf, *grid.heights_m])[:, None, None] < grid.ground_m)
    variables = []
    for name, label in {name: label for frame in frames for name, label in frame.labels.items()}.items():
        is_column = name in (WATER, WATER_SIGMA)
        own = slice(0, 1) if is_column else slice(1, None)
        blank = np.full(in_air[own].shape, np.nan)  # for the epochs that an earlier release solved
        values = np.array([frame.planes.get(name, blank) for frame in frames], np.float32)
        air = np.broadcast_to(in_air[own], values.shape)
        scale = Scale.of(name, [trusted(values, air & is_informed[:, own], air)], bands=_BANDS)
        bands = np.concatenate([[-np.inf], (scale.levels[1:] + scale.levels[:-1]) / 2, [np.inf]])
        ticks = MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(*scale.levels[[0, -1]])
        variables.append(
            {
                "label": label,
                "is_column": is_column,
                "levels": scale.levels.round(6).tolist(),
                "ticks": np.round(ticks, 6).tolist(),
                "colours": [to_hex(colour) for colour in scale.colours(scale.norm(bands))],
                "planes": [_packed_plane(plane) for plane in values.swapaxes(0, 1)],
            }
        )
    return {
        "rows": len(grid.latitudes),
        "columns": len(grid.longitudes),
        "heights": grid.heights_m,
        "ground": np.nan_to_num(grid.ground_m, nan=-1000).round().astype(int).ravel().tolist(),
        "informed": [packed(plane.astype(np.uint8)) for plane in is_informed.swapaxes(0, 1)],
        "variables": variables,
    }


def packed(codes: np.ndarray) -> str:
    """An array's bytes, deflated, in base 64."""
    return base64.b64encode(zlib.compress(codes.tobytes())).decode()


def _packed_plane(values: np.ndarray) -> Json:
    """Of (frames, latitudes, longitudes). A smooth field has small second differences, which deflate well."""
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
    step = (high - low) / _STEPS or 1.0
    codes = np.nan_to_num(np.round((values - low) / step), nan=_STEPS + 1).astype(np.uint8)
    zero = np.uint8(0)
    differences = np.diff(np.diff(codes, axis=1, prepend=zero), axis=2, prepend=zero)
    return {"low": low, "step": step, "missing": _STEPS + 1, "differences": packed(differences)}
