"""Simulated slants."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.compute.runtime.threads import parallel_map
from gnss_tomo_gpu.physics.nominal_sky import nominal_orbits
from gnss_tomo_gpu.physics.orbits import Orbits
from gnss_tomo_gpu.simulation.satellites import visible_sky
from gnss_tomo_gpu.simulation.scenes import Scene
from gnss_tomo_gpu.simulation.tracing import trace_delays

_RAYS_PER_TRACE = 512  # keeps the working arrays in the cache


def simulate_slants(
    stations: pd.DataFrame,
    times: np.ndarray,
    scene: Scene,
    *,
    orbits: Orbits | None = None,
    cutoff_deg: float = 10.0,
    noise_mm: float = 2.0,
    seed: int = 0,
) -> pd.DataFrame:
    """A slant table through a scene, for stations whose heights are above sea level.

    Each ray has noise of ``noise_mm / sin e``. Each station adds a zenith error of half that, which lasts for hours.
    """
    names, positions_m = nominal_orbits(times) if orbits is None else (orbits.satellites, orbits.positions(times))
    slants = visible_sky(stations, times, np.asarray(names), positions_m, cutoff_deg)
    parts = [
        (time, rays.iloc[first : first + _RAYS_PER_TRACE])
        for time, rays in slants.groupby("time")
        for first in range(0, len(rays), _RAYS_PER_TRACE)
    ]
    delays_m = parallel_map(lambda part: trace_delays(part[1], scene, part[0].to_datetime64()), parts)

    rng = np.random.default_rng(seed)
    station = pd.factorize(slants["station"])[0]
    periods_h, phases = rng.uniform(3, 12, (len(stations), 4)), rng.uniform(0, 2 * np.pi, (len(stations), 4))
    hours = ((slants["time"] - times[0]) / np.timedelta64(1, "h")).to_numpy()[:, None]
    drift = np.cos(2 * np.pi * hours / periods_h[station] + phases[station]).sum(axis=1) / np.sqrt(2)  # unit variance
    sigma_m = 1e-3 * noise_mm / np.sin(np.radians(slants["elevation_deg"].to_numpy()))
    slants["swd_m"] = np.concatenate([np.empty(0), *delays_m]) + sigma_m * (rng.normal(size=len(slants)) + 0.5 * drift)
    return slants.assign(sigma_m=sigma_m) if noise_mm else slants
