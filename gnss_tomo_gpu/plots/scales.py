"""The colour scale that the panels of a picture share."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap
from matplotlib.ticker import MaxNLocator

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.products.quantities import SIGNED

Limits: TypeAlias = Sequence[float] | None
"""The lowest and highest value of a scale; or None, to fit them to the data."""

_STEPS = 16
_OWN_LIMITS = dict.fromkeys(["ray_coverage", "supersaturated", "information"], (0.0, 1.0))
_COLOURS = {"wet_refractivity_sigma": "Purples", "precipitable_water_sigma": "Purples", "information": "Greens"}


class Scale(NamedTuple):
    """The edges of the bands, and their colours."""

    levels: np.ndarray
    colours: Colormap

    @classmethod
    def of(cls, name: str, samples: Iterable[np.ndarray], limits: Limits = None, bands: int = _STEPS) -> "Scale":
        """For the variable ``name``. Without limits it spans the samples, but for a few wild ones."""
        is_signed = name in (*SIGNED, "residual")
        colours = _palette("BrBG", 0.04, 0.96) if is_signed else _palette(_COLOURS.get(name, "YlGnBu"), 0.0, 0.8)
        if fixed := checked_limits(limits) or _OWN_LIMITS.get(name):
            return cls(_levels_between(*fixed), colours)
        values = np.concatenate([sample[np.isfinite(sample)] for sample in samples])
        low, high = np.percentile(values, [0.2, 99.8]) if len(values) else (0.0, 1.0)
        if is_signed:
            high = max(abs(low), abs(high), 1e-3)
            low = -high
        high = max(high, low + 1e-3 * max(abs(low), 1.0))
        return cls(np.asarray(MaxNLocator(bands, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high)), colours)

    @property
    def norm(self) -> BoundaryNorm:
        """With a band for the values beyond each end."""
        return BoundaryNorm(self.levels, self.colours.N, extend="both")


def checked_limits(limits: Limits) -> tuple[float, float] | None:
    """Raises InputError unless they are two rising numbers."""
    if limits is None:
        return None
    try:
        low, high = map(float, limits)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(f"limits must be two numbers, the lower first; not {limits!r}")
    return low, high


def trusted(values: np.ndarray, *masks: np.ndarray) -> np.ndarray:
    """The values that set a scale: those within the first of the masks that holds any."""
    return next((values[mask] for mask in masks if np.isfinite(values[mask]).any()), values[:0].ravel())


def _palette(name: str, first: float, last: float) -> Colormap:
    """Part of one of Matplotlib's. Its darkest colours would hide the coasts and the stations."""
    return ListedColormap(colormaps[name](np.linspace(first, last, 256)))


def _levels_between(low: float, high: float) -> np.ndarray:
    """Round steps, if there are any that end on both limits."""
    levels = np.asarray(MaxNLocator(_STEPS + 4, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    return levels if np.allclose(levels[[0, -1]], [low, high]) else np.linspace(low, high, _STEPS + 1)
