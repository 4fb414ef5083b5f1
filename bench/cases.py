"""The whole runs that are timed. Each gives a slant table and the options of gt.solve."""

import numpy as np
import pandas as pd

import gnss_tomo_gpu as gt
from bench import compare_methods
from gnss_tomo_gpu.evaluation.networks import hong_kong_stations
from gnss_tomo_gpu.evaluation.sky import visible_sky
from gnss_tomo_gpu.physics.mapping import niell
from gnss_tomo_gpu.physics.nominal_sky import nominal_orbits

MIDNIGHT = np.datetime64("2024-05-20", "ns")


def smooth_slants(stations, times):
    """From a smooth zenith field and station noise: three numbers a station, as in rebuilt slants."""
    slants = visible_sky(stations, times, *nominal_orbits(times), 10.0)
    noise = np.random.default_rng(0).normal(0, 0.002, len(stations))[pd.factorize(slants["station"])[0]]
    waves = 1 + 0.2 * np.sin(slants["latitude"] * 1.3) * np.cos(slants["longitude"])
    zenith_m = 0.15 * np.exp(-slants["height_m"] / 2000) * waves + noise
    return slants.assign(swd_m=zenith_m * niell(slants["elevation_deg"], 45.0, 0.0, MIDNIGHT)[1])


def hungary(data):
    slants, options, _ = compare_methods.hungary(data)
    return slants, options | {"times": None, "step": "1h"}


def hong_kong_day(window="30min"):
    """True slants every five minutes."""
    span = {"start": MIDNIGHT, "end": MIDNIGHT + np.timedelta64(23, "h"), "window": window, "sampling": "5min"}
    return gt.simulate(hong_kong_stations(), geoid=0, **span)[0], {"geoid": 0, "step": "1h", "window": window}


def national_epoch(factor=1, noise_mm=0.0):
    """1,300 stations, at seven instants times the factor. Noise makes their slants true ones."""
    rng = np.random.default_rng(0)
    stations = pd.DataFrame(
        rng.uniform([43, 3, 0], [52, 16.3, 800], (1300, 3)), columns=["latitude", "longitude", "height_m"]
    )
    stations["station"] = np.arange(1300).astype(str)
    offsets = np.linspace(-1500, 1500, 7 * factor).astype(int) * np.timedelta64(1, "s")
    parts = (
        smooth_slants(stations, MIDNIGHT + part).astype({"station": "category"}) for part in offsets.reshape(-1, 7)
    )
    slants = pd.concat(parts)
    slants["swd_m"] += rng.normal(0, 1e-3 * noise_mm, len(slants)) / np.sin(np.radians(slants["elevation_deg"]))
    return slants, {"geoid": 0, "spacing_km": 15.5}
