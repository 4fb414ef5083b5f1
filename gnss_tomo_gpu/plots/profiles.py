"""Profiles of a result."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.files import Paths
from gnss_tomo_gpu.mesh.storage import stored
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.refractivity import density_from_refractivity
from gnss_tomo_gpu.physics.time import Time, format_time
from gnss_tomo_gpu.plots import layers
from gnss_tomo_gpu.plots.figures import new_picture
from gnss_tomo_gpu.plots.scales import Limits, checked_limits
from gnss_tomo_gpu.products.columns import above, grounds_m
from gnss_tomo_gpu.products.places import At, Place, find_places
from gnss_tomo_gpu.products.quantities import temperature_k
from gnss_tomo_gpu.products.sampling import select_epoch
from gnss_tomo_gpu.verification.scores import QUANTITIES, match, sounding_table

MOST_PROFILES = 8
_COLOURS = {"solution": "C0", "first guess": "C1"}
_LINES = {"solution": "-", "first guess": "--"}


def plot_profiles(
    result: xr.Dataset,
    soundings: pd.DataFrame | Paths | None = None,
    time: Time | None = None,
    quantity: str = "refractivity",
    *,
    at: At | None = None,
    limits: Limits = None,
) -> Figure:
    """The solution with its sigma, and the first guess, at one epoch.

    They are drawn against the ``soundings``, by default at the first epoch that has any; and ``at`` places, given as
    for `profiles_at`. ``quantity`` is refractivity or density, and ``limits`` fix the scale that the panels share.
    """
    suffix, unit = QUANTITIES[checks.choice("quantity", quantity, QUANTITIES)]
    if soundings is None and at is None:
        raise InputError("a profile needs soundings, or a place to be at")
    samples = None if soundings is None else match(result, sounding_table(soundings))
    epoch = select_epoch(result, samples["time"].min() if time is None and samples is not None else time)
    profiles = [] if samples is None else _launches(samples, epoch)
    profiles += [] if at is None else [(place, None) for place in find_places(epoch, at)]
    if len(profiles) > MOST_PROFILES:
        warn(f"only the first {MOST_PROFILES} of {len(profiles)} profiles are drawn")
        profiles = profiles[:MOST_PROFILES]

    limits = checked_limits(limits)
    figure = new_picture(epoch, max(3.2 * len(profiles) + 1, 6), 6)
    panels = figure.subplots(1, len(profiles), sharex=True, sharey=True, squeeze=False)[0]
    keys: dict[object, Artist] = {}
    for axes, (place, launch) in zip(panels, profiles, strict=True):
        _draw_column(axes, epoch, place, quantity)
        if launch is not None:
            axes.plot(launch[f"reference_{suffix}"], launch["height_m"] / 1000, "k", linewidth=1, label="sounding")
        axes.set(xlabel=f"{'Vapour' if quantity == 'density' else 'Wet'} {quantity} ({unit})")
        axes.set_title(place.name, parse_math=False)
        axes.grid(alpha=0.3)
        keys |= {key.get_label(): key for key in axes.get_legend_handles_labels()[0]}
    grounds_km = grounds_m(epoch, [place for place, _ in profiles]) / 1000
    panels[0].set_ylim(layers.height_limits_km(epoch["height"].to_numpy() / 1000, grounds_km))
    panels[0].set(ylabel="Height (km)", xlim=limits or (0, None))
    layers.add_legend(figure, list(keys.values()))
    return figure


def _launches(samples: pd.DataFrame, epoch: xr.Dataset) -> list[tuple[Place, pd.DataFrame | None]]:
    """The soundings of an epoch. Each stands on its own first level."""
    own_time = pd.Timestamp(epoch["time"].item())
    own = samples[samples["time"] == own_time]
    if own.empty:
        raise InputError(f"no sounding was launched near {format_time(own_time)}")
    launches = [launch for _, launch in own.groupby("profile")]
    feet = [launch.iloc[0] for launch in launches]
    places = [Place(foot["site"], foot["latitude"], foot["longitude"], foot["height_m"]) for foot in feet]
    return list(zip(places, launches, strict=True))


def _draw_column(axes: Axes, epoch: xr.Dataset, place: Place, quantity: str) -> None:
    levels_m = epoch["height"].to_numpy()
    ground_m = np.fmax(grounds_m(epoch, [place])[0], levels_m[0])
    heights_m = np.append(ground_m, levels_m[levels_m > ground_m])

    def column(values: xr.DataArray) -> np.ndarray:
        everywhere = values.broadcast_like(stored(epoch, "wet_refractivity"))
        return np.interp(heights_m, levels_m, above(everywhere, [place]).to_numpy()[:, 0])

    factor = density_from_refractivity(1.0, column(temperature_k(epoch))) if quantity == "density" else 1.0
    solution, heights_km = factor * column(stored(epoch, "wet_refractivity")), heights_m / 1000
    axes.plot(solution, heights_km, _COLOURS["solution"], label="solution")
    if "wet_refractivity_sigma" in epoch:
        sigma = factor * column(epoch["wet_refractivity_sigma"])
        band = axes.fill_betweenx(heights_km, np.maximum(solution - sigma, 0), solution + sigma, label="±1 sigma")
        band.set(color=_COLOURS["solution"], alpha=0.2, linewidth=0)
    guess = factor * column(stored(epoch, "wet_refractivity_first_guess"))
    axes.plot(guess, heights_km, _COLOURS["first guess"] + _LINES["first guess"], label="first guess")
    layers.hatch_heights(axes, heights_km, column(epoch["ray_coverage"]) < 0.5)
    axes.axhspan(levels_m[0] / 1000, heights_km[0], color=layers.GROUND_COLOUR, linewidth=0)
