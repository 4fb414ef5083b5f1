"""GNSS water-vapour tomography on fast CPU and CUDA kernels.

Names are imported on first use, so importing the package is quick and never touches CUDA.
"""

from importlib import import_module
from typing import Any

from .errors import DataWarning as DataWarning
from .errors import InputError as InputError
from .version import __version__ as __version__

_EXPORTS = {
    "compute.design": ["design_matrices", "design_matrix"],
    "compute.idw": ["idw_weights"],
    "compute.intersection": ["intersect_planes"],
    "compute.kaczmarz": ["ArtResult", "art", "art_batch"],
    "compute.node_mesh": ["NodeMesh"],
    "compute.ordering": ["pnd_order"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = ["DataWarning", "InputError", "__version__"]
__all__ += sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return __all__
