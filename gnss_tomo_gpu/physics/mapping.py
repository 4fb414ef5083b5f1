"""Mapping functions: the ratio of a slant delay to the zenith delay.

Angles are in degrees, heights in metres and times in UTC. All arguments broadcast.
"""

from functools import cache
from importlib.resources import files

import numpy as np
import scipy  # its submodules load on first use
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute.arrays import array_module, as_array
from gnss_tomo_gpu.physics import gmf_coefficients
from gnss_tomo_gpu.physics.time import Times, day_of_year, modified_julian_date

Coefficients = tuple[ArrayLike, ArrayLike, ArrayLike]

# Niell (1996): rows a, b and c at these latitudes.
_NIELL_LATITUDES = [15.0, 30.0, 45.0, 60.0, 75.0]
_NIELL_DRY_MEAN = [
    [1.2769934e-3, 1.2683230e-3, 1.2465397e-3, 1.2196049e-3, 1.2045996e-3],
    [2.9153695e-3, 2.9152299e-3, 2.9288445e-3, 2.9022565e-3, 2.9024912e-3],
    [6.2610505e-2, 6.2837393e-2, 6.3721774e-2, 6.3824265e-2, 6.4258455e-2],
]
_NIELL_DRY_AMPLITUDE = [
    [0.0, 1.2709626e-5, 2.6523662e-5, 3.4000452e-5, 4.1202191e-5],
    [0.0, 2.1414979e-5, 3.0160779e-5, 7.2562722e-5, 1.1723375e-4],
    [0.0, 9.0128400e-5, 4.3497037e-5, 8.4795348e-4, 1.7037206e-3],
]
_NIELL_WET = [
    [5.8021897e-4, 5.6794847e-4, 5.8118019e-4, 5.9727542e-4, 6.1641693e-4],
    [1.4275268e-3, 1.5138625e-3, 1.4572752e-3, 1.5007428e-3, 1.7599082e-3],
    [4.3472961e-2, 4.6729510e-2, 4.3908931e-2, 4.4626982e-2, 5.4736038e-2],
]
_NIELL_HEIGHT = (2.53e-5, 5.49e-3, 1.14e-3)

_YEAR_DAYS = 365.25
_MIDWINTER_DAY = 28  # of the year, in the north
_MIDWINTER_1980_MJD = 44266


def niell(
    elevation_deg: ArrayLike, latitude: ArrayLike, height_m: ArrayLike, time: Times
) -> tuple[np.ndarray, np.ndarray]:
    """The (hydrostatic, wet) mapping functions of Niell (1996), J. Geophys. Res. 101, 3227."""
    winter = np.cos(2 * np.pi * (day_of_year(time) - _MIDWINTER_DAY) / _YEAR_DAYS) * _hemisphere(latitude)
    means, amplitudes = _niell_at(latitude, _NIELL_DRY_MEAN), _niell_at(latitude, _NIELL_DRY_AMPLITUDE)
    a, b, c = (mean - amplitude * winter for mean, amplitude in zip(means, amplitudes, strict=True))
    return _dry_and_wet(elevation_deg, height_m, (a, b, c), niell_wet_coefficients(latitude))


def vmf1(
    elevation_deg: ArrayLike, latitude: ArrayLike, height_m: ArrayLike, time: Times, ah: ArrayLike, aw: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """The (hydrostatic, wet) Vienna mapping functions of Böhm, Werl and Schuh (2006), J. Geophys. Res. 111, B02406.

    A gridded `ah` holds at zero height, and is corrected to `height_m`. Pass 0 with an `ah` made for the site.
    """
    dry = _vienna_dry_coefficients(ah, latitude, time)
    return _dry_and_wet(elevation_deg, height_m, dry, vmf1_wet_coefficients(aw))


def vmf3(
    elevation_deg: ArrayLike,
    latitude: ArrayLike,
    longitude: ArrayLike,
    height_m: ArrayLike,
    time: Times,
    ah: ArrayLike,
    aw: ArrayLike,
) -> tuple[np.ndarray, np.ndarray]:
    """The (hydrostatic, wet) Vienna mapping functions of Landskron and Böhm (2018), J. Geod. 92, 349.

    `ah` is as in `vmf1`.
    """
    b, c = (_vmf3_harmonics(name, latitude, longitude, time) for name in ("b_dry", "c_dry"))
    return _dry_and_wet(elevation_deg, height_m, (ah, b, c), vmf3_wet_coefficients(aw, latitude, longitude, time))


def gmf(
    elevation_deg: ArrayLike, latitude: ArrayLike, longitude: ArrayLike, height_m: ArrayLike, time: Times
) -> tuple[np.ndarray, np.ndarray]:
    """The (hydrostatic, wet) global mapping functions of Böhm et al. (2006), Geophys. Res. Lett. 33, L07304."""
    ah = _gmf_a(gmf_coefficients.DRY, latitude, longitude, time)
    aw = _gmf_a(gmf_coefficients.WET, latitude, longitude, time)
    return vmf1(elevation_deg, latitude, height_m, time, ah, aw)


def chen_herring_gradient(elevation_deg: ArrayLike) -> np.ndarray:
    """The gradient mapping 1 / (sin e tan e + 0.0032) of Chen and Herring (1997), J. Geophys. Res. 102, 20489."""
    xp = array_module(elevation_deg)
    elevation = xp.radians(elevation_deg)
    return 1.0 / (xp.sin(elevation) * xp.tan(elevation) + 0.0032)


def cotangent_gradient(elevation_deg: ArrayLike, wet_mapping: ArrayLike) -> np.ndarray:
    """The gradient mapping m_w cot e of Bar-Sever et al. (1998), J. Geophys. Res. 103, 5019."""
    xp = array_module(elevation_deg)
    return as_array(wet_mapping) / xp.tan(xp.radians(elevation_deg))


def continued_fraction(sin_elevation: ArrayLike, coefficients: Coefficients) -> np.ndarray:
    """The form that all the mapping functions share, scaled to 1 at the zenith (Herring 1992)."""
    sine = as_array(sin_elevation)
    a, b, c = map(as_array, coefficients)
    return (1 + a / (1 + b / (1 + c))) / (sine + a / (sine + b / (sine + c)))


def niell_wet_coefficients(latitude: ArrayLike) -> Coefficients:
    """The a, b and c of Niell's wet function, for `continued_fraction`."""
    a, b, c = _niell_at(latitude, _NIELL_WET)
    return a, b, c


def vmf1_wet_coefficients(aw: ArrayLike) -> Coefficients:
    """The a, b and c of the wet VMF1, for `continued_fraction`."""
    return aw, 0.00146, 0.04391


def vmf3_wet_coefficients(aw: ArrayLike, latitude: ArrayLike, longitude: ArrayLike, time: Times) -> Coefficients:
    """The a, b and c of the wet VMF3, for `continued_fraction`."""
    return aw, _vmf3_harmonics("b_wet", latitude, longitude, time), _vmf3_harmonics("c_wet", latitude, longitude, time)


def equivalent_vmf1_aw(coefficients: Coefficients) -> np.ndarray:
    """The a_w with which the wet VMF1 equals another function at 3°, where VMF1's ray leaves the air."""
    sine = np.sin(np.radians(3.0))
    mapping = continued_fraction(sine, coefficients)
    _, b, c = map(np.asarray, vmf1_wet_coefficients(0.0))
    return (1 - mapping * sine) / (mapping / (sine + b / (sine + c)) - 1 / (1 + b / (1 + c)))


def gmf_wet_coefficients(latitude: ArrayLike, longitude: ArrayLike, time: Times) -> Coefficients:
    """The a, b and c of the wet GMF, for `continued_fraction`."""
    return vmf1_wet_coefficients(_gmf_a(gmf_coefficients.WET, latitude, longitude, time))


def _dry_and_wet(
    elevation_deg: ArrayLike, height_m: ArrayLike, dry: Coefficients, wet: Coefficients
) -> tuple[np.ndarray, np.ndarray]:
    sine = np.sin(np.radians(elevation_deg))
    growth_per_km = 1 / sine - continued_fraction(sine, _NIELL_HEIGHT)
    dry_mapping = continued_fraction(sine, dry) + growth_per_km * np.asarray(height_m) / 1000
    dry_mapping, wet_mapping = np.broadcast_arrays(dry_mapping, continued_fraction(sine, wet))
    return dry_mapping.copy(), wet_mapping.copy()


def _hemisphere(latitude: ArrayLike) -> np.ndarray:
    return np.where(np.asarray(latitude) < 0, -1.0, 1.0)


def _niell_at(latitude: ArrayLike, rows: list[list[float]]) -> list[np.ndarray]:
    return [np.interp(np.abs(latitude), _NIELL_LATITUDES, row) for row in rows]


def _northern_winter(time: Times) -> np.ndarray:
    """1 in the northern midwinter and -1 half a year later, as VMF1 and GMF count it."""
    return np.cos(2 * np.pi * (modified_julian_date(time) - _MIDWINTER_1980_MJD) / _YEAR_DAYS)


def _vienna_dry_coefficients(ah: ArrayLike, latitude: ArrayLike, time: Times) -> Coefficients:
    sign = _hemisphere(latitude)
    swing, floor = np.where(sign > 0, 0.005, 0.007), np.where(sign > 0, 0.001, 0.002)
    seasonal = (sign * _northern_winter(time) + 1) * swing / 2 + floor
    return ah, 0.0029, 0.062 + seasonal * (1 - np.cos(np.radians(latitude)))


def _gmf_a(table: np.ndarray, latitude: ArrayLike, longitude: ArrayLike, time: Times) -> np.ndarray:
    degree, order, mean_cos, mean_sin, annual_cos, annual_sin = table.T
    cosines, sines = _harmonics(degree, order, latitude, longitude)
    mean, annual = cosines @ mean_cos + sines @ mean_sin, cosines @ annual_cos + sines @ annual_sin
    return 1e-5 * (mean + annual * _northern_winter(time))


def _vmf3_harmonics(name: str, latitude: ArrayLike, longitude: ArrayLike, time: Times) -> np.ndarray:
    degree, order, *terms = _vmf3_table(name).T
    cosines, sines = _harmonics(degree, order, latitude, longitude)
    amplitudes = cosines @ np.transpose(terms[:5]) + sines @ np.transpose(terms[5:])
    angle = 2 * np.pi * day_of_year(time) / _YEAR_DAYS
    seasons = np.stack([np.ones_like(angle), np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)], -1)
    return (amplitudes * seasons).sum(axis=-1)


@cache
def _vmf3_table(name: str) -> np.ndarray:
    lines = files("gnss_tomo_gpu.physics").joinpath("vmf3_coefficients.csv").read_text("ascii").splitlines()
    return np.array([line.split(",")[1:] for line in lines if line.startswith(name)], float)


def _harmonics(
    degree: np.ndarray, order: np.ndarray, latitude: ArrayLike, longitude: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """The cosine and sine terms (..., terms), not normalised."""
    # SciPy's Legendre functions carry a factor (-1)^m that geodesy leaves out.
    legendre = (-1) ** order * scipy.special.lpmv(order, degree, np.sin(np.radians(latitude))[..., None])
    angle = order * np.radians(longitude)[..., None]
    return legendre * np.cos(angle), legendre * np.sin(angle)
