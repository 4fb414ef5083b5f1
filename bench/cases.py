"""The whole runs that are timed. Each gives a slant table and the options of gt.solve.

Earlier releases import this file too, so it uses only what they have.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.physics.nominal_sky import NominalSky

MIDNIGHT = np.datetime64("2024-05-20", "ns")


def smooth_slants(stations, times):
    """From a smooth zenith field and station noise: three numbers a station, as in mapped SWDs."""
    noise = np.random.default_rng(0).normal(0, 0.002, len(stations))
    waves = 1 + 0.2 * np.sin(stations["latitude"] * 1.3) * np.cos(stations["longitude"])
    zenith = stations.assign(zwd_m=0.15 * np.exp(-stations["height_m"] / 2000) * waves + noise)
    return gt.slants_from_zenith(zenith.merge(pd.DataFrame({"time": times}), "cross"), NominalSky(), times)


def hungary_at_launches(data):
    """Only the hours that have a sounding."""
    folder, soundings = data / "hungary", gt.read_soundings(data / "hungary/soundings")
    soundings = soundings[soundings["time"].between("2024-02-04", "2024-02-14T23:00")]
    delays, orbits = gt.read_tropo(folder / "tropo"), gt.read_orbits(folder / "orbits")
    hours = np.arange("2024-02-04T00", "2024-02-15T00", dtype="datetime64[h]").astype("datetime64[ns]")
    slants = gt.slants_from_zenith(delays, orbits, hours, stations=gt.read_stations(folder / "METEONET.CRD"))
    options = {"prior": gt.read_soundings(folder / "prior"), "geoid": 44, "region": (45.5, 49.7, 15.5, 26)}
    return (
        slants,
        options | {"times": soundings["time"].unique(), "vmf": gt.read_vmf(folder / "vmf1")},
        {"soundings": soundings},
    )


def hungary(data):
    slants, options, _ = hungary_at_launches(data)
    return slants, options | {"times": None, "step": "1h"}


def hungary_flags(data):
    """The same run, as a command."""
    inputs = {"tropo": "tropo", "stations": "METEONET.CRD", "orbits": "orbits", "vmf": "vmf1", "prior": "prior"}
    flags = [word for flag, name in inputs.items() for word in (f"--{flag}", str(data / "hungary" / name))]
    span = "--start 2024-02-04T00:00 --end 2024-02-14T23:00 --step 1h"
    return flags + f"--geoid 44 --region 45.5 49.7 15.5 26 {span}".split()


def made_national(shared, shape, seed=0):
    """An epoch of zenith delays and gradients, on the ``arc`` or the ``continent``."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "delays.csv"
        subprocess.run([sys.executable, shared / "tools" / "make_national.py", path, shape, "1", str(seed)], check=True)
        return gt.read_tropo(path), {"geoid": 0}


def dense_network(stations, seed=0):
    """An epoch of zenith delays and gradients. The stations are 20 km apart on average, however many there are."""
    rng = np.random.default_rng(seed)
    places_km = 20 * np.sqrt(stations) * rng.uniform(-0.5, 0.5, (stations, 2))
    lengths_km, (angles, phases) = np.geomspace(30, 3000, 100), rng.uniform(0, 2 * np.pi, (2, 100))
    waves_per_km = 2 * np.pi * np.array([np.sin(angles), np.cos(angles)]) / lengths_km
    sizes, at_stations = 0.25 * np.sqrt(2 * lengths_km / lengths_km.sum()), places_km @ waves_per_km + phases
    heights_m = 20 + 1500 * rng.random(stations) ** 4
    wet_m = 0.2 * np.exp(np.cos(at_stations) @ sizes - heights_m / 2200)
    north_m, east_m = -2 * wet_m * ((sizes * waves_per_km) @ np.sin(at_stations).T) + rng.normal(0, 3e-4, (2, stations))
    table = pd.DataFrame([0, 20] + places_km / 111.2, columns=["latitude", "longitude"]).assign(
        station=np.arange(stations).astype(str),
        time=MIDNIGHT,
        height_m=heights_m,
        zwd_m=wet_m + rng.normal(0, 0.003, stations),
        gradient_north_m=north_m,
        gradient_east_m=east_m,
    )
    return table, {"geoid": 0, "terrain": "stations", "spacing_km": 20}


def hong_kong_day(window="30min"):
    """Full SWDs every five minutes."""
    span = {"start": MIDNIGHT, "end": MIDNIGHT + np.timedelta64(23, "h"), "window": window, "sampling": "5min"}
    return gt.simulate(geoid=0, **span)[0], {"geoid": 0, "step": "1h", "window": window}


def national_epoch(factor=1, noise_mm=0.0, seed=0):
    """1,300 stations, at seven instants times the factor. Noise makes their slants true ones."""
    rng = np.random.default_rng(seed)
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
