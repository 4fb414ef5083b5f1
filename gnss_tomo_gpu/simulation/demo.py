"""The demo: a simulated Hong Kong, solved and compared with its truth."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from gnss_tomo_gpu.simulation.networks import hong_kong_stations
from gnss_tomo_gpu.simulation.scenes import PlumeScene, scene_on_grid
from gnss_tomo_gpu.simulation.slants import simulate_slants

CENTRE_TIME = np.datetime64("2024-05-20T12:00", "ns")
SETTINGS = {"geoid": 0.0, "step": "30min", "region": (22.2, 22.56, 113.87, 114.36)}
SCORED_BELOW_M = 8000.0


@dataclass(frozen=True)
class Demo:
    """One epoch: half an hour of slants, every five minutes."""

    stations: pd.DataFrame
    scene: PlumeScene
    slants: pd.DataFrame

    @classmethod
    def simulate(cls) -> "Demo":
        stations = hong_kong_stations()
        scene = PlumeScene(stations, CENTRE_TIME)
        times = CENTRE_TIME + np.timedelta64(150, "s") * np.arange(-5, 6, 2)
        return cls(stations, scene, simulate_slants(stations, times, scene))

    def truth(self, result: xr.Dataset) -> xr.DataArray:
        """The scene on a result's grid."""
        field = result["wet_refractivity"]
        return field.copy(data=scene_on_grid(self.scene, *(field[dim].to_numpy() for dim in field.dims)))

    def errors(self, result: xr.Dataset) -> tuple[float, float]:
        """The RMSE in ppm of the first guess and of the solution, over the points that have a solution."""
        truth = self.truth(result).where(result["wet_refractivity"].notnull()).sel(height=slice(None, SCORED_BELOW_M))
        guess, solved = (result[name] - truth for name in ("wet_refractivity_first_guess", "wet_refractivity"))
        return float(np.sqrt((guess**2).mean())), float(np.sqrt((solved**2).mean()))

    def figure(self, result: xr.Dataset) -> Figure:
        """Truth, first guess and solution, as departures from the mean profile: from above and from the side."""
        fields = {
            "Truth (simulated)": self.truth(result),
            "First guess": result["wet_refractivity_first_guess"],
            f"Solution ({result.attrs['method']})": result["wet_refractivity"],
        }
        height_m, latitude = (
            2800.0,
            float(result["latitude"].sel(latitude=self.stations["latitude"].mean(), method="nearest")),
        )
        figure = Figure(figsize=(12, 6.2))  # laid out by hand: an automatic layout draws it all twice
        margins = {"left": 0.065, "right": 0.9, "bottom": 0.08, "top": 0.89, "wspace": 0.04, "hspace": 0.06}
        axes = figure.subplots(2, 3, sharex=True, sharey="row", gridspec_kw=margins)
        style = {"cmap": "BrBG", "levels": np.linspace(-18, 18, 25), "extend": "both"}
        for (title, field), above, side in zip(fields.items(), *axes, strict=True):
            field = field.sel(time=CENTRE_TIME, height=slice(None, SCORED_BELOW_M))
            departure = field - field.mean(["latitude", "longitude"])
            above.contourf(field["longitude"], field["latitude"], departure.sel(height=height_m), **style)
            above.plot(self.stations["longitude"], self.stations["latitude"], "k^", markersize=5)
            above.axhline(latitude, color="k", linestyle=":", linewidth=0.8)
            above.set_title(title, y=1.0)
            image = side.contourf(field["longitude"], field["height"] / 1000, departure.sel(latitude=latitude), **style)
            side.axhline(height_m / 1000, color="k", linestyle=":", linewidth=0.8)
            side.set_xlabel("Longitude (°E)")
        axes[0, 0].set_ylabel(f"Latitude (°N), at {height_m / 1000:g} km")
        axes[1, 0].set_ylabel(f"Height (km), at {latitude:.2f}°N")
        figure.colorbar(
            image,
            cax=figure.add_axes((0.92, 0.1, 0.015, 0.77)),
            label="Wet refractivity less its mean at that height (ppm)",
            ticks=range(-18, 19, 6),
        )
        figure.suptitle("A simulated moist plume over Hong Kong; triangles are GNSS stations")
        return figure
