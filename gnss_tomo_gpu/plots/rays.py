"""The rays of an epoch, with its mesh."""

import json

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from gnss_tomo_gpu.compute.geometry.intersection import intersect_planes
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.mesh.storage import restore_field
from gnss_tomo_gpu.physics.bending import EFFECTIVE_RADIUS_M, ray_directions
from gnss_tomo_gpu.physics.time import Time
from gnss_tomo_gpu.plots.figures import new_picture
from gnss_tomo_gpu.products.sampling import projection_of, select_epoch, unknowns
from gnss_tomo_gpu.settings import Settings, duration

_MOST_RAYS = 600


def plot_rays(result: xr.Dataset, slants: pd.DataFrame, time: Time | None = None) -> Figure:
    """The rays of one epoch with its mesh, from above and from the south. At most 600 rays are drawn."""
    epoch, settings = select_epoch(result, time), Settings(**json.loads(result.attrs["settings"]))
    projection, near = (
        projection_of(epoch),
        (slants["time"] - epoch["time"].to_numpy()[()]).abs() <= duration("window", settings.window) / 2,
    )
    rays = slants[near & (slants["elevation_deg"] >= settings.cutoff)]
    if rays.empty:
        raise InputError("no slant is in the window of that epoch")
    rays = rays.sample(min(len(rays), _MOST_RAYS), random_state=0)
    latitude, longitude, height_m, azimuth, elevation = (
        rays[["latitude", "longitude", "height_m", "azimuth_deg", "elevation_deg"]].to_numpy().T
    )
    origins = np.column_stack([projection.to_map(latitude, longitude), height_m])
    directions = ray_directions(azimuth + projection.north_bearing_deg(latitude, longitude), elevation)
    ends = intersect_planes(origins, directions, epoch["height"].to_numpy()[-1:], EFFECTIVE_RADIUS_M, backend="cpu")[0]
    lines_km = np.concatenate([origins[:, None], ends], axis=1) / 1000
    points, heights, _ = unknowns(restore_field(epoch))
    nodes_km = np.column_stack([points, heights]) / 1000

    figure = new_picture(epoch, 12, 5.4)
    above, side = figure.subplots(1, 2)
    levels = np.unique(nodes_km[:, 2])
    for level, colour, size in ((levels[-1], "C1", 22), (levels[1], "C2", 6)):
        above.scatter(*nodes_km[nodes_km[:, 2] == level, :2].T, size, colour, label=f"mesh at {level:g} km", zorder=3)
    side.scatter(nodes_km[:, 0], nodes_km[:, 2], 5, "C1", zorder=3)
    for axes, up, label in ((above, 1, "North (km)"), (side, 2, "Height (km)")):
        axes.add_collection(LineCollection(list(lines_km[:, :, [0, up]]), linewidths=0.4, alpha=0.35, label="rays"))
        axes.plot(lines_km[:, 0, 0], lines_km[:, 0, up], "k^", markersize=5, label="stations", zorder=4)
        axes.set(xlabel="East (km)", ylabel=label, xlim=1.05 * np.array([nodes_km[:, 0].min(), nodes_km[:, 0].max()]))
    above.set(aspect="equal", ylim=1.05 * np.array([nodes_km[:, 1].min(), nodes_km[:, 1].max()]))
    figure.legend(*above.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure
