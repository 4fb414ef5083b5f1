"""Simulate a network, and keep the truth."""

import json
from datetime import timedelta

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.files import Paths
from gnss_tomo_gpu.io.formats.gtx import load_geoid
from gnss_tomo_gpu.io.formats.weather_model import read_model
from gnss_tomo_gpu.io.readers import read_orbits, read_stations
from gnss_tomo_gpu.io.results.interchange import GRID_MAPPING, grid_mapping
from gnss_tomo_gpu.io.tables.station_table import check_stations
from gnss_tomo_gpu.mesh.domain import Domain, QualityFlag
from gnss_tomo_gpu.physics.orbits import Orbits
from gnss_tomo_gpu.physics.time import Time, utc_time
from gnss_tomo_gpu.run.inputs.limits import require_few_rays
from gnss_tomo_gpu.run.inputs.observations import without_excluded
from gnss_tomo_gpu.run.inputs.schedule import Timing
from gnss_tomo_gpu.run.inputs.survey import Survey
from gnss_tomo_gpu.run.inputs.unused import warn_unused
from gnss_tomo_gpu.run.results.result import geoid_text
from gnss_tomo_gpu.run.results.variables import AXIS_ATTRIBUTES, ON_MAP, file_attributes, variable_attributes
from gnss_tomo_gpu.settings import Settings, merged_settings
from gnss_tomo_gpu.simulation.networks import hong_kong_stations
from gnss_tomo_gpu.simulation.scenes import PlumeScene, Scene
from gnss_tomo_gpu.simulation.slants import simulate_slants

DEFAULT_TIME = np.datetime64("2024-05-20T12:00", "ns")
_OF_THE_RAYS = "step", "window", "sampling", "cutoff", "geoid", "region", "exclude"
_OF_THE_GRID = "spacing_km", "resolution_km", "heights"  # the truth's


def simulate(
    stations: pd.DataFrame | Paths | None = None,
    *,
    model: Paths | None = None,
    orbits: Paths | None = None,
    start: Time | None = None,
    end: Time | None = None,
    noise_mm: float = 2.0,
    seed: int = 0,
    settings: Settings | None = None,
    **options: object,
) -> tuple[pd.DataFrame, xr.Dataset]:
    """Slants through a known atmosphere, by fine integration along bent rays.

    Parameters
    ----------
    stations : table or paths, optional
        By default, Hong Kong's.
    model : paths, optional
        ERA5 pressure levels. By default an analytic scene with a moving moist plume, sized to the network.
    orbits : paths, optional
        SP3 files. By default the nominal orbits of GPS, GLONASS, Galileo and BeiDou.
    start, end : time, optional
        By default one epoch: at the first time of the model or the orbits.
    noise_mm : float
        Of a ray at the zenith. Each station adds a slowly varying error of half that.
    settings, **options
        As in `solve`. The step, window, sampling, cut-off, geoid and region apply.

    Returns
    -------
    slants : DataFrame
    truth : Dataset
        ``wet_refractivity`` and ``air_temperature`` at each epoch. It serves as the model of `validate` and `compare`.
    """
    settings = merged_settings(settings, options)
    for name in set(options) - {*_OF_THE_RAYS, *_OF_THE_GRID, "humidity_over"}:
        warn_unused(name, "it has no part in a simulation")
    thirds = timedelta(seconds=max(1, int(Timing.of(settings).window / np.timedelta64(3, "s"))))
    settings = merged_settings(settings, {"sampling": settings.sampling or thirds})
    noise_mm, seed = checks.number("noise_mm", noise_mm, below=50, or_equal=True), checks.integer("seed", seed, 0)
    given = hong_kong_stations() if stations is None else stations
    listed = check_stations(given) if isinstance(given, pd.DataFrame) else read_stations(given)
    network = without_excluded(listed, settings, warns=True)
    judged = Survey().judged(network.set_index("station"), settings)
    domain, timing = Domain(judged, settings, load_geoid(settings.geoid)), Timing.of(settings)
    bounds_deg = domain.bounds_deg(beyond_m=0.5 * domain.margin_m)
    weather = read_model(model, bounds_deg, humidity_over=settings.humidity_over) if model else None
    orbit_table = read_orbits(orbits) if orbits else None
    if start is None:
        by_orbits = DEFAULT_TIME if orbit_table is None else orbit_table["time"].min().ceil("h") + timing.window
        start = weather.times[0] if weather else by_orbits
    first = utc_time("start", start)
    epochs = timing.epochs((first, first), first, end)
    samples = len(epochs) * max(timing.window / timing.sampling, 1)
    require_few_rays(35 * len(network) * samples, "a longer sampling, or a shorter window or span")
    times = timing.sample_times(epochs)

    scene: Scene = weather or PlumeScene(judged[judged["doubt"] == QualityFlag.NONE], epochs[len(epochs) // 2], seed)
    place = (network[name].to_numpy() for name in ("latitude", "longitude", "height_m"))
    slants = simulate_slants(
        network.assign(height_m=domain.above_sea_level(*place)),
        times,
        scene,
        orbits=None if orbit_table is None else Orbits(orbit_table),
        cutoff_deg=settings.cutoff,
        noise_mm=noise_mm,
        seed=seed,
    )
    if slants.empty:
        raise InputError("no satellite is in view; check that the orbits cover the times")
    slants["height_m"] = slants["station"].map(network.set_index("station")["height_m"])
    return slants, _truth(scene, domain, epochs, settings)


def _truth(scene: Scene, domain: Domain, epochs: np.ndarray, settings: Settings) -> xr.Dataset:
    latitudes, longitudes = (
        np.linspace(axis[0], axis[-1], 2 * len(axis) - 1) for axis in (domain.latitudes, domain.longitudes)
    )
    place = latitudes[:, None], longitudes, domain.result_heights[:, None, None]
    axes = {"time": epochs, "height": domain.result_heights, "latitude": latitudes, "longitude": longitudes}
    fields = {"wet_refractivity": scene.refractivity, "air_temperature": scene.temperature}
    variables = {
        name: (
            list(axes),
            np.array([at(*place, time) for time in epochs], np.float32),
            variable_attributes(name) | ON_MAP,
        )
        for name, at in fields.items()
    }
    attributes = file_attributes("Simulated truth", "Simulated") | {"comment": f"Simulated truth: {scene.description}."}
    planned = Timing.of(settings).filled_into(settings).as_mapping()
    attributes["settings"] = json.dumps({name: planned[name] for name in ("geoid", "step", "window")})
    attributes["geoid"] = geoid_text(settings.geoid)
    coordinates = {name: xr.Variable(name, axis, AXIS_ATTRIBUTES[name]) for name, axis in axes.items()}
    return xr.Dataset(variables, coordinates | {GRID_MAPPING: grid_mapping()}, attributes)
