"""Small simulated networks for the tests."""

from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from click.testing import CliRunner

from gnss_tomo_gpu.cli.main import main
from gnss_tomo_gpu.physics.mapping import chen_herring_gradient, niell
from gnss_tomo_gpu.simulation.networks import hong_kong_stations
from gnss_tomo_gpu.simulation.scenes import PlumeScene, scene_on_grid
from gnss_tomo_gpu.simulation.slants import simulate_slants

NOON = np.datetime64("2024-05-20T12:00", "ns")
HOUR = np.timedelta64(1, "h")


class ExponentialScene:
    description = "an exponential atmosphere"

    def __init__(self, surface_ppm=100.0, scale_height_m=2000.0):
        self.surface_ppm, self.scale_height_m = surface_ppm, scale_height_m

    def refractivity(self, latitude, longitude, height_m, time):
        return self.surface_ppm * np.exp(-height_m / self.scale_height_m) + 0 * (latitude + longitude)


@cache
def plume():
    return PlumeScene(hong_kong_stations(), NOON)


@cache
def _slants(hours):
    times = (NOON + HOUR * np.array(hours)[:, None] + np.timedelta64(10, "m") * np.arange(-1, 2)).ravel()
    return simulate_slants(hong_kong_stations(), times, plume())


def hong_kong_slants(*hours):
    """Three instants around each of some hours after noon."""
    return _slants(hours or (0,)).copy()


def mapping(slants):
    return niell(slants["elevation_deg"], slants["latitude"], slants["height_m"], NOON)[1]


def rebuilt(slants):
    """What is left when each station keeps only a zenith delay and two gradients."""
    azimuth, gradient = np.radians(slants["azimuth_deg"]), chen_herring_gradient(slants["elevation_deg"])
    shapes = np.column_stack([mapping(slants), gradient * np.cos(azimuth), gradient * np.sin(azimuth)])
    delays = slants["swd_m"].to_numpy(copy=True)
    for rows in slants.groupby("station").indices.values():
        delays[rows] = (
            shapes[rows] @ np.linalg.lstsq(shapes[rows] / shapes[rows, :1], delays[rows] / shapes[rows, 0])[0]
        )
    return slants.assign(swd_m=delays)


def rmse(result, scene, name="wet_refractivity"):
    """Against a scene, where the solution exists."""
    truth = scene_on_grid(scene, *(result[dim].to_numpy() for dim in result[name].dims))
    return float(np.sqrt(((result[name] - truth).where(result["wet_refractivity"].notnull()) ** 2).mean()))


def sounding(time=NOON, surface_dewpoint_k=297.0, lapse_k_per_km=7.0, station="KP", place=(22.31, 114.17)):
    heights = np.arange(60.0, 14000.0, 200.0)
    return pd.DataFrame(
        {
            "station": station,
            "time": time,
            "latitude": place[0],
            "longitude": place[1],
            "height_m": heights,
            "pressure_hPa": 1010 * np.exp(-heights / 7800),
            "temperature_K": 301 - 0.006 * heights,
            "dewpoint_K": surface_dewpoint_k - lapse_k_per_km * heights / 1000,
        }
    )


def run(*arguments, status=0):
    """Run the command line, check its exit status, and return all that it printed."""
    outcome = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome.output


def write_era5(path, times=(NOON,), new_names=False, longitudes=(112.0, 113.0, 114.0, 115.0, 116.0)):
    """An isothermal atmosphere on pressure levels, whose humidity grows to the north and with time."""
    levels, latitudes = np.array([50.0, 100, 200, 300, 400, 500, 600, 700, 850, 925, 1000]), np.arange(24.0, 20.0, -1)
    hours = (np.array(times) - NOON) / HOUR
    level, latitude = levels[:, None, None], latitudes[:, None]
    humidity = 0.01 * (level / 1000) ** 3 * (1 + 0.1 * (latitude - 22)) * (1 + 0.05 * hours[:, None, None, None])
    names = ("valid_time", "pressure_level") if new_names else ("time", "level")
    axes = dict(zip((*names, "latitude", "longitude"), (list(times), levels, latitudes, list(longitudes)), strict=True))
    zero = np.zeros([len(axis) for axis in axes.values()])
    fields = {"z": 287.05 * 280 * np.log(1000 / level), "t": 280.0, "q": humidity}
    xr.Dataset({name: (list(axes), zero + values) for name, values in fields.items()}, axes).to_netcdf(path)
    return path
