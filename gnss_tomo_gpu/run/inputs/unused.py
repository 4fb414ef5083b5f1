"""Warn of what was given and will play no part."""

import dataclasses
from collections.abc import Collection

import numpy as np

from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.run.inputs.given import Inputs
from gnss_tomo_gpu.run.inputs.observations import Observations, geometry_for, kinds_in_effect, warn_of_nominal_orbits
from gnss_tomo_gpu.run.inputs.schedule import Timing
from gnss_tomo_gpu.settings import Settings

_NODE_METHODS = "idw", "hull", "box", "nodes"
_SOLVER_METHODS = "voxel", "voxel-poly"
_OF_ART = "algorithm", "sweeps", "min_improvement", "relaxation", "block_size"
OF_SOLVING = *_OF_ART, "solver", "constraint_weight", "max_iterations"
"""The settings of the algebraic methods that leave their equations as they are."""
_OF_ZENITH_DELAYS = "sampling", "mapping", "gradient_mapping", "gradients", "own_residuals"
_OF_RAYS = "mapping", "gradient_mapping", "min_rays"
_METHODS_OF = {
    **dict.fromkeys(["time_reach", "robust", "vmf_height", "prior_sigma"], ("optimal",)),
    **dict.fromkeys(["horizontal_length_km", "vertical_length_m"], ("optimal",)),
    **dict.fromkeys(["zenith_noise_mm", "gradient_noise_mm", "ray_noise_mm"], ("optimal",)),
    **dict.fromkeys(["zhd_sigma_mm", "zhd_slope_sigma_mm"], ("optimal",)),
    **dict.fromkeys(_OF_ART, (*_NODE_METHODS, *_SOLVER_METHODS)),
    **dict.fromkeys(["solver", "constraint_weight"], _SOLVER_METHODS),
    **dict.fromkeys(["neighbours", "precision"], _NODE_METHODS),
    "edge_ratio": ("hull",),
    "max_iterations": ("voxel-vce",),
}


def chosen_settings(settings: Settings, named: Collection[str]) -> list[str]:
    """Those that were named, and those that differ from their default."""
    chosen = [
        field.name
        for field in dataclasses.fields(Settings)
        if field.name in named or getattr(settings, field.name) != field.default
    ]
    timing = Timing.of(settings)
    if "sampling" in chosen and "sampling" not in named and timing.sampling == timing.window:
        chosen.remove("sampling")  # a result's own settings spell this default out
    return [name for name in chosen if getattr(settings, name) is not None]


def warn_of_unused_settings(settings: Settings, named: Collection[str], kinds: Collection[str]) -> None:
    """``named`` are the settings that the caller spelt out, and ``kinds`` the inputs that there are."""
    for name in chosen_settings(settings, named):
        if reason := _why_unused(name, settings, kinds):
            warn_unused(name, reason)
    timing = Timing.of(settings)
    if timing.time_reach and timing.time_reach < timing.window:
        minutes = timing.window / np.timedelta64(1, "m")
        warn(f"--time-reach adds no neighbouring times: it is shorter than the window of {minutes:g} min")
    if "reference" in kinds and settings.method != "voxel-poly":
        warn_unused("reference", "only the method voxel-poly takes it; a first guess comes from --prior")


def warn_of_plan(inputs: Inputs, settings: Settings, named: Collection[str], has_directions: bool) -> None:
    """For a run into a folder, once it is known whether its residuals have directions."""
    warn_of_unused_settings(settings, named, kinds_in_effect(inputs, has_directions))
    if not has_directions:
        warn_of_nominal_orbits(geometry_for(inputs, settings.needs_rays))


def warn_of_idle_inputs(inputs: Inputs, settings: Settings, observations: Observations) -> None:
    """For those whose use depends on the delays and the method."""
    if "profiles" in inputs.given() and settings.method != "optimal":
        warn_unused("profiles", f"the method is {settings.method}, and only optimal takes them")
    zenith = observations.zenith
    gives_height = settings.method == "optimal" and settings.vmf_height
    gives_mapping = settings.maps_by_vmf and "tropo" in inputs.given()
    if inputs.vmf_table is not None and not (gives_height or gives_mapping or (zenith and zenith.needs_zhd)):
        warn_unused(
            "vmf", "the delays need no ZHD, the mapping is not vmf1 or vmf3, and no vapour height is taken from it"
        )
    if (met := inputs.met_table) is not None:
        gives_humidity = met[["temperature_K", "relative_humidity_percent"]].notna().all(axis=1).any()
        shapes_the_field = settings.method == "optimal" or settings.scale_height_m is None
        if not ((gives_humidity and shapes_the_field) or (zenith and zenith.has_totals)):
            warn_unused("met", "neither a hydrostatic part nor a humidity is taken from it")


def warn_unused(name: str, reason: str) -> None:
    """Of a setting or an input, by its flag."""
    warn(f"--{name.replace('_', '-')} is not used: {reason}")


def _why_unused(name: str, settings: Settings, kinds: Collection[str]) -> str:
    method = settings.method
    if name in ("matrix_free", "samples"):
        return "optimal solves networks of every size in one way, and draws nothing at random"
    if name in _METHODS_OF and method not in _METHODS_OF[name]:
        return f"the method is {method}, and it belongs to {', '.join(_METHODS_OF[name])}"
    if name in _OF_ART and method in _SOLVER_METHODS and settings.solver != "art":
        return "it needs --solver art"
    if name == "backend" and settings.backend == "cuda" and settings.uses_least_squares:
        return "least squares runs on the CPU"
    if name == "precision" and settings.backend == "cpu":
        return "the CPU always computes in float64"
    if name == "constraint_weight" and settings.solver == "art":
        return "ART takes no weights"
    if name in _OF_ZENITH_DELAYS and "tropo" not in kinds:
        return "it applies to zenith delays, and slants were given"
    if name in _OF_RAYS and "tropo" in kinds and "orbits" not in kinds and not settings.needs_rays:
        return "without --orbits, optimal takes the zenith delays and gradients as they are"
    if name == "humidity_over" and not {"prior", "reference"} & set(kinds):
        return "there is no weather model"
    needed = {"clean_residuals": "residuals", "vmf_height": "vmf"}.get(name)
    return f"there is no --{needed}" if needed and needed not in kinds else ""
