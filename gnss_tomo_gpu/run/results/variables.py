"""The variables that every result has, and their CF attributes. docs/result.md describes them."""

import numpy as np

from gnss_tomo_gpu.inversion.status import Status
from gnss_tomo_gpu.io.results.interchange import GRID_MAPPING, is_on_map
from gnss_tomo_gpu.io.results.netcdf import FORMAT_VERSION
from gnss_tomo_gpu.mesh.storage import VOLUME, Variable
from gnss_tomo_gpu.version import __version__

Attributes = dict[str, object]
ON_MAP: Attributes = {"grid_mapping": GRID_MAPPING}


def _count(long_name: str) -> Variable:
    return Variable((), long_name, "1", np.int32, 0)


def _text(long_name: str) -> Variable:
    return Variable((), long_name, None, object, "")


VARIABLES = {
    "wet_refractivity": Variable(VOLUME, "wet refractivity", "ppm"),
    "wet_refractivity_first_guess": Variable(VOLUME, "first guess of wet refractivity", "ppm"),
    "water_vapor_density": Variable(VOLUME, "water vapour density", "g m-3"),
    "ray_coverage": Variable(VOLUME, "1 where rays touch the unknowns around a point", "1", np.int8, 0),
    "supersaturated": Variable(VOLUME, "1 where the air is over 1.5 times saturated", "1", np.int8, 0),
    "precipitable_water": Variable(VOLUME[1:], "precipitable water above surface_height", "mm"),
    "air_temperature": Variable(VOLUME[:1], "temperature used to turn refractivity into density", "K"),
    "scale_height": Variable((), "water vapour scale height", "m", np.float64),
    "peak_humidity": Variable((), "largest relative humidity above the ground", "percent"),
    "status": Variable((), "status of the epoch", None, np.int8, Status.NO_DATA),
    "status_reason": _text("why the epoch is flagged"),
    "station_count": _count("stations used"),
    "sky": _text(
        "where the rays' directions come from: given, orbits, residuals, nominal, or zenith if there are none"
    ),
    "ray_count": _count("rays used; a zenith delay that is taken as it is counts as one"),
    "rays_below_cutoff": _count("rays left out for their elevation"),
    "rays_outside": _count("rays left out because they start or end outside the mesh"),
    "rays_unconverged": _count("rays left out for their formal error"),
    "rays_rejected": _count("rays left out as outliers"),
    "prior_count": _count("prior soundings in the first guess; 0 means the standard profile"),
    "prior_sites": _text("where those soundings are from"),
    "optional_inputs": _text("those that hold something for the epoch"),
    "residual_rms": Variable((), "root mean square of observed less modelled slant delay", "m"),
    "first_guess_residual_rms": Variable((), "the same for the first guess", "m"),
    "backend": _text("where the kernels ran"),
    "station_residual": Variable(("station",), "mean of observed less modelled delay, at the zenith", "m"),
    "station_residual_rms": Variable(("station",), "its root mean square", "m"),
    "station_departure": Variable(("station",), "zenith wet delay less that which the neighbours imply", "m"),
    "station_dry_error": Variable(("station",), "ZHD as it came, less the true one", "m"),
    "dry_error": Variable((), "its mean over the stations", "m"),
    "dry_error_slope": Variable((), "its slope with their height", "m km-1"),
    "dry_check": _text("what those errors were found from"),
    "suspect_stations": _text("stations that disagree with the rest"),
    "later_stations": _text("the same values, as JSON, of stations that are not on the station axis"),
}
MODEL_VARIABLES = {
    "model_refractivity": Variable(VOLUME, "wet refractivity of the weather model that is the background", "ppm"),
    "model_temperature": Variable(VOLUME, "its temperature, which turns refractivity into density", "K"),
    "model_shift_east": Variable((), "distance by which it was moved east, as the delays chose", "m"),
    "model_shift_north": Variable((), "distance by which it was moved north", "m"),
    "model_smoothing": Variable((), "length over which its refractivity was smoothed, as the delays chose", "m"),
}
"""Those of a run that has a weather model as its prior."""
_CF_ATTRIBUTES: dict[str, Attributes] = {
    "water_vapor_density": {"standard_name": "mass_concentration_of_water_vapor_in_air"},
    "precipitable_water": {"standard_name": "lwe_thickness_of_atmosphere_mass_content_of_water_vapor"},
    "precipitable_water_sigma": {
        "standard_name": "lwe_thickness_of_atmosphere_mass_content_of_water_vapor standard_error"
    },
    "air_temperature": {"standard_name": "air_temperature", "units_metadata": "temperature: on_scale"},
    "model_temperature": {"standard_name": "air_temperature", "units_metadata": "temperature: on_scale"},
    "status": {
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    },
}
AXIS_ATTRIBUTES: dict[str, Attributes] = {
    "time": {"standard_name": "time", "long_name": "time, UTC", "axis": "T", "units_metadata": "leap_seconds: none"},
    "height": {
        "standard_name": "altitude",
        "long_name": "height above sea level",
        "units": "m",
        "positive": "up",
        "axis": "Z",
    },
    "surface_height": {
        "standard_name": "surface_altitude",
        "long_name": "height of the ground",
        "units": "m",
        **ON_MAP,
    },
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
}


def variable_attributes(name: str, variable: Variable | None = None) -> Attributes:
    """Of one of `VARIABLES`, or of a method's own ``variable``."""
    variable = variable or VARIABLES[name]
    units = {"units": variable.units} if variable.units else {}
    on_map = ON_MAP if is_on_map(variable.dims) else {}
    return {"long_name": variable.long_name, **units, **on_map, **_CF_ATTRIBUTES.get(name, {})}


def file_attributes(title: str, made: str) -> Attributes:
    """Those of every file. ``made`` says how, in a word."""
    return {
        "Conventions": "CF-1.11",
        "title": title,
        "source": f"gnss-tomo-gpu {__version__}",
        "history": f"{made} by gnss-tomo-gpu {__version__}",
        "package_version": __version__,
        "format_version": FORMAT_VERSION,
    }
