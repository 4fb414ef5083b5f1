"""What maps and sections are drawn from: the field, hatching over what the data did not inform, and the ground."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import StrMethodFormatter

from gnss_tomo_gpu.plots.scales import Scale
from gnss_tomo_gpu.products.quantities import label_of

GROUND_COLOUR = "#7d7a76"
HATCHING_LABEL = "no ray came near"
_WASH_COLOUR, _HATCH_COLOUR, _HATCH = (1.0, 1.0, 1.0, 0.68), "0.62", "///"


def draw_field(axes: Axes, across: np.ndarray, up: np.ndarray, values: np.ndarray, scale: Scale) -> None:
    """``values`` are (up, across)."""
    if np.isfinite(values).any():
        bands = axes.contourf(across, up, values, scale.levels, cmap=scale.colours, norm=scale.norm, extend="both")
        bands.set_gid("field")
    else:
        axes.text(0.5, 0.5, "no solution here", ha="center", transform=axes.transAxes)


def draw_hatching(axes: Axes, across: np.ndarray, up: np.ndarray, coverage: np.ndarray) -> None:
    """Over the air whose coverage is below a half."""
    if (coverage < 0.5).any():
        hatching = axes.contourf(across, up, coverage, [-1, 0.5], colors=[_WASH_COLOUR], hatches=[_HATCH])
        hatching.set(edgecolor=_HATCH_COLOUR, linewidth=0, zorder=1.5, gid="hatching")


def hatch_heights(axes: Axes, heights: np.ndarray, is_blind: np.ndarray) -> None:
    """Across the whole panel, behind its lines."""
    if is_blind.any():
        hatching = axes.fill_betweenx(heights, 0, 1, where=is_blind.tolist(), transform=axes.get_yaxis_transform())
        hatching.set(facecolor="white", edgecolor="0.8", hatch=_HATCH, linewidth=0, zorder=0, label=HATCHING_LABEL)


def height_limits_km(heights_km: np.ndarray, grounds_km: np.ndarray) -> tuple[float, float]:
    """From a little under the lowest ground to the top, so that a plateau does not fill the picture."""
    return float(np.fmax(np.min(grounds_km) - 0.5, heights_km[0])), float(heights_km[-1])


def hatching_key() -> Patch:
    """For a legend."""
    return Patch(facecolor="white", edgecolor=_HATCH_COLOUR, hatch=_HATCH, label=HATCHING_LABEL)


def ground_key(label: str = "ground") -> Patch:
    """For a legend."""
    return Patch(color=GROUND_COLOUR, label=label)


def add_colour_bar(
    figure: Figure, panels: Sequence[Axes], scale: Scale, of: xr.DataArray, side: Literal["right", "bottom"] = "right"
) -> None:
    """One for all the panels."""
    shape = {"shrink": min(0.9, 7 / figure.get_figwidth()), "aspect": 40} if side == "bottom" else {"pad": 0.015}
    bar = figure.colorbar(ScalarMappable(scale.norm, scale.colours), ax=panels, location=side, **shape)  # type: ignore[arg-type]
    bar.set_label(label_of(of))
    bar.formatter = StrMethodFormatter("{x:g}")


def add_legend(figure: Figure, keys: Sequence[Artist]) -> None:
    """Under the panels. Its labels stay plain text, as they may be stations' names."""
    columns = max(1, int(figure.get_figwidth() / 1.7))
    labels = [str(key.get_label()) for key in keys]
    legend = figure.legend(keys, labels, loc="outside lower center", ncols=columns, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
