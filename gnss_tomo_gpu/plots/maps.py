"""Maps of a result."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.physics.time import Time
from gnss_tomo_gpu.plots import layers
from gnss_tomo_gpu.plots.figures import new_picture, time_label
from gnss_tomo_gpu.plots.geography import MapFrame, stations_of
from gnss_tomo_gpu.plots.scales import Limits, Scale, trusted
from gnss_tomo_gpu.products.quantities import at_height, column_coverage, quantity, usual_heights_m
from gnss_tomo_gpu.products.sampling import select_epoch

MOST_PANELS = 24
_PANEL_AREA_IN2, _LONE_PANEL_AREA_IN2 = 15.0, 34.0


class Panel(NamedTuple):
    """One map. Its arrays are (latitudes, longitudes)."""

    epoch: xr.Dataset
    height_m: float | None  # None for a whole column
    values: xr.DataArray
    coverage: np.ndarray
    depth_m: np.ndarray  # below the ground; negative in the air

    def trusted_values(self) -> np.ndarray:
        """Those that set the scale."""
        in_air = self.depth_m <= 0
        return trusted(self.values.to_numpy(), in_air & (self.coverage >= 0.5), in_air)


def plot_slices(
    result: xr.Dataset,
    time: Time | Sequence[Time] | None = None,
    heights: Sequence[float] | None = None,
    variable: str = "wet_refractivity",
    *,
    limits: Limits = None,
) -> Figure:
    """Maps, with the stations, coasts and borders. Underground air is masked, and air that no ray came near is hatched.

    Parameters
    ----------
    time : time or list of times, optional
        By default the first epoch that has a field.
    heights : list, optional
        In metres above sea level. By default about 1, 2 and 4 km above the stations.
    variable : str
        A field of the result, such as ``precipitable_water``; or ``relative_humidity``, ``departure`` from the first
        guess, or ``anomaly`` from the mean profile.
    limits : (low, high), optional
        Of the scale, which all the panels share.
    """
    epochs = [select_epoch(result, each) for each in _listed(time)]
    panels = [panel for epoch in epochs for panel in panels_of(epoch, variable, heights)]
    if not 0 < len(panels) <= MOST_PANELS:
        raise InputError(f"those times and heights give {len(panels)} maps; a picture holds 1 to {MOST_PANELS}")
    scale = Scale.of(variable, (panel.trusted_values() for panel in panels), limits)
    frame = MapFrame(epochs[0])
    a_time = len(panels) // len(epochs)
    columns = a_time if 1 < a_time <= 4 else min(len(panels), 3)
    rows = -(-len(panels) // columns)
    area = _PANEL_AREA_IN2 if len(panels) > 1 else _LONE_PANEL_AREA_IN2
    width = float(np.clip(np.sqrt(area / frame.tallness), 1.8, 9.0))
    shown = result.sel(time=sorted(epoch["time"].to_numpy() for epoch in epochs)) if epochs[1:] else epochs[0]
    figure = new_picture(shown, max(columns * width + 0.9, 6.5), rows * (min(width * frame.tallness, 9) + 0.35) + 1.9)

    keys: dict[object, Artist] = {}
    for number, panel in enumerate(panels):
        axes = figure.add_subplot(rows, columns, number + 1)
        keys |= {key.get_label(): key for key in _draw(axes, panel, frame, scale)}
        axes.set_title(_title(panel, with_time=len(epochs) > 1), fontsize="medium")
        axes.tick_params(labelleft=number % columns == 0, labelbottom=number + columns >= len(panels))
    layers.add_colour_bar(figure, figure.axes, scale, panels[0].values, "bottom")
    layers.add_legend(figure, list(keys.values()))
    return figure


def panels_of(epoch: xr.Dataset, variable: str, heights: Sequence[float] | None) -> Iterator[Panel]:
    """One for each height; or just one, of a variable that has no height."""
    values, ground_m = quantity(epoch, variable), epoch["surface_height"].to_numpy()
    if "height" not in values.dims:
        if heights is not None:
            raise InputError(f"{variable} is of the whole column, so it has no heights")
        yield Panel(epoch, None, values, column_coverage(epoch).to_numpy(), np.full(ground_m.shape, -1.0))
        return
    for height_m in usual_heights_m(epoch) if heights is None else np.atleast_1d(heights).tolist():
        coverage = at_height(epoch["ray_coverage"], height_m).to_numpy()
        depth_m = np.nan_to_num(ground_m - height_m, nan=-1000.0)
        yield Panel(epoch, height_m, at_height(values, height_m), coverage, depth_m)


def _listed(time: Time | Sequence[Time] | None) -> list[Time | None]:
    if isinstance(time, np.ndarray | xr.DataArray):
        return list(np.atleast_1d(time))
    return list(time) if isinstance(time, Iterable) and not isinstance(time, str) else [time]


def _draw(axes: Axes, panel: Panel, frame: MapFrame, scale: Scale) -> list[Artist]:
    """Returns the keys for a legend."""
    east, north = panel.values["longitude"].to_numpy(), panel.values["latitude"].to_numpy()
    layers.draw_field(axes, east, north, panel.values.to_numpy(), scale)
    layers.draw_hatching(axes, east, north, panel.coverage)
    frame.draw(axes)
    keys = frame.draw_stations(axes, stations_of(panel.epoch))
    if (panel.coverage < 0.5).any():
        keys.append(layers.hatching_key())
    if panel.height_m is None and panel.epoch["surface_height"].isnull().any():
        keys.append(Patch(facecolor="white", edgecolor="0.6", label="ground unknown"))
    if (panel.depth_m > 0).any():
        ground = axes.contourf(east, north, panel.depth_m, [0, np.inf], colors=layers.GROUND_COLOUR, zorder=1.6)
        ground.set_gid("ground")
        keys.append(layers.ground_key("below the ground"))
    return keys


def _title(panel: Panel, with_time: bool) -> str:
    height = "" if panel.height_m is None else f"{panel.height_m:g} m above sea level"
    time = time_label(panel.epoch["time"].to_numpy().ravel()[0]) if with_time else ""
    return ", ".join(filter(None, [time, height]))
