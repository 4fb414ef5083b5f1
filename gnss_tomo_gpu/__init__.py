"""GNSS water-vapour tomography on fast CPU and CUDA kernels.

Names are imported on first use, so importing the package is quick and never touches CUDA. __init__.pyi lists them too.
"""

from importlib import import_module

from gnss_tomo_gpu.errors import BackendError as BackendError
from gnss_tomo_gpu.errors import BackendWarning as BackendWarning
from gnss_tomo_gpu.errors import DataWarning as DataWarning
from gnss_tomo_gpu.errors import InputError as InputError
from gnss_tomo_gpu.version import __version__ as __version__

_EXPORTS = {
    "compute.geometry.design": ["design_matrices", "design_matrix"],
    "compute.geometry.idw": ["idw_weights"],
    "compute.geometry.intersection": ["intersect_planes"],
    "compute.solvers.kaczmarz": ["art", "art_batch"],
    "compute.solvers.mart": ["mart", "mart_batch"],
    "compute.geometry.node_mesh": ["GridMesh", "NodeMesh"],
    "compute.solvers.ordering": ["pnd_order"],
    "compute.solvers.prepared": ["PreparedMatrix", "prepare_matrix"],
    "compute.solvers.row_action": ["ArtResult"],
    "compute.geometry.voxel_paths": ["PathLengths", "VoxelGrid", "path_lengths", "path_lengths_batch"],
    "products.columns": ["precipitable_water_at", "profiles_at"],
    "products.sampling": ["nodes_table", "sample"],
    "verification.scores": ["validate"],
    "products.stations": ["station_residuals"],
    "io.formats.weather_model": ["read_model"],
    "mesh.hull_mesh": ["HullMesh", "hull_mesh"],
    "mesh.hulls": ["box_nodes", "convex_hull", "minimum_rectangle"],
    "physics.residuals": ["clean_residuals", "one_way_residuals"],
    "plots.maps": ["plot_slices"],
    "plots.over_time": ["plot_residuals", "plot_series", "plot_time_height"],
    "plots.profiles": ["plot_errors", "plot_profiles"],
    "plots.rays": ["plot_rays"],
    "plots.sections": ["plot_sections"],
    "report.page": ["write_report"],
    "run.realtime": ["Solver"],
    "run.folders.reanalysis": ["Reanalysis", "reanalyse"],
    "watching": ["watch"],
    "simulation.simulate": ["simulate"],
    "io.results.netcdf": ["open_result", "write_result"],
    "io.readers": [
        "read_met",
        "read_orbits",
        "read_profiles",
        "read_residuals",
        "read_slants",
        "read_soundings",
        "read_stations",
        "read_tropo",
        "read_vmf",
        "write_slants",
    ],
    "physics.slants": ["slants_from_zenith"],
    "run.inputs.given": ["Inputs"],
    "run.solve": ["solve"],
    "settings": ["Settings"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = ["BackendError", "BackendWarning", "DataWarning", "InputError", "__version__"]
__all__ += sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return __all__
