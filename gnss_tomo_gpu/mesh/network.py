"""The shape of a network: the region that it implies, and the stations that cannot be where they are said to be."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.physics.geodesy import ecef_from_geodetic
from gnss_tomo_gpu.physics.projection import longitude_near

Region = Sequence[float]
"""South, north, west and east, in degrees."""

NEVER_FAR_M = 100e3
FAR_IN_SPREADS = 3.0  # a spread is the distance from the middle that holds three quarters of the stations
POLAR_LATITUDE = 60.0
FAR = "is far from the rest"


def position_faults(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """For each station, why its position is doubted; or empty text."""
    faults = np.full(len(latitude), "", object)
    places = ecef_from_geodetic(latitude, longitude, 0.0)
    unset = (latitude == 0) & (longitude == 0)
    if unset.all():
        return faults
    from_middle_m = np.linalg.norm(places - np.median(places[~unset], axis=0), axis=1)
    spread_m = np.percentile(from_middle_m[~unset], 75, method="lower")
    core = places[~unset & (from_middle_m <= 2 * spread_m)]

    def gap_m(place: np.ndarray) -> float:
        return float(np.linalg.norm(core - place, axis=1).min())

    near_m = max(spread_m, NEVER_FAR_M)
    for station in np.flatnonzero(unset | (from_middle_m > 2 * spread_m)):
        gap = gap_m(places[station])
        if gap <= near_m:
            continue
        north, east = latitude[station], longitude[station]
        corrected = {
            "has a latitude of the wrong sign": (-north, east),
            "has a longitude of the wrong sign": (north, -east),
            "has both coordinates of the wrong sign": (-north, -east),
            "has its latitude and longitude interchanged": (np.clip(east, -90, 90), north),
        }
        # A network on the equator or the meridian lies close to its own mirror image.
        fits = [fault for fault, place in corrected.items() if gap_m(ecef_from_geodetic(*place, 0.0)) < near_m / 2]
        if unset[station]:
            faults[station] = "is at 0°, 0°"
        elif fits and gap > 2 * spread_m:
            faults[station] = f"probably {fits[0]}"
        elif gap > FAR_IN_SPREADS * spread_m:
            faults[station] = FAR
    return faults


def region_around(latitude: np.ndarray, longitude: np.ndarray) -> Region:
    """The stations' box with a small border. It may straddle the date line."""
    centre = math.degrees(np.angle(np.exp(1j * np.radians(longitude)).mean()))
    longitude = longitude_near(longitude, centre)
    if np.ptp(longitude) > 100 and (latitude.min() > POLAR_LATITUDE or latitude.max() < -POLAR_LATITUDE):
        raise InputError(
            f"the stations lie round the {'North' if latitude[0] > 0 else 'South'} Pole, and a result's grid of "
            "latitudes and longitudes spans at most 120°; solve one sector at a time, as the region"
        )
    if np.ptp(longitude) > 100 or np.ptp(latitude) > 60:
        raise InputError("the stations are spread over much of the globe; choose a region")
    narrowing = max(math.cos(math.radians(latitude.mean())), 0.05)
    border = max(0.05, 0.05 * max(np.ptp(latitude), np.ptp(longitude) * narrowing))
    edges = (
        max(latitude.min() - border, -90),
        min(latitude.max() + border, 90),
        longitude.min() - border / narrowing,
        longitude.max() + border / narrowing,
    )
    south, north, west, east = (round(float(edge), 2) for edge in edges)
    turn = 360.0 if west < -180 else 0.0
    return south, north, west + turn, east + turn


def count_within(region: Region, latitude: np.ndarray, longitude: np.ndarray) -> int:
    """How many stations a region holds."""
    south, north, west, east = region
    return int(np.count_nonzero((south <= latitude) & (latitude <= north) & ((longitude - west) % 360 <= east - west)))


def edge_order_hint(region: Region, latitude: np.ndarray, longitude: np.ndarray) -> str:
    """The order of a region's edges, with the tightest order of these numbers that holds most stations, if any."""
    hint = "its edges go in the order south, north, west, east"
    orders = [edges for edges in itertools.permutations(region) if edges[0] < edges[1] and edges[2] < edges[3]]
    orders.sort(key=lambda edges: (edges[1] - edges[0]) * (edges[3] - edges[2]))
    for edges in orders:
        if 2 * (count := count_within(edges, latitude, longitude)) > len(latitude):
            return f"{hint}, and {format_region(edges)} would hold {count}"
    return hint


def format_region(region: Region) -> str:
    """As --region takes it."""
    return " ".join(f"{edge:g}" for edge in region)
