"""A method's own unknowns in a result, so that a saved field can be rebuilt exactly. docs/result.md lists them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.geometry.node_mesh import GridMesh, NodeMesh
from gnss_tomo_gpu.compute.geometry.voxel_paths import VoxelGrid
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.mesh.bilinear_basis import BilinearBasis
from gnss_tomo_gpu.mesh.field import Basis, Field, Fields
from gnss_tomo_gpu.mesh.node_basis import NodeBasis
from gnss_tomo_gpu.mesh.voxel_basis import POWERS, PolynomialBasis, VoxelBasis
from gnss_tomo_gpu.physics.projection import MapProjection

if TYPE_CHECKING:
    import xarray as xr

VOLUME = ("height", "latitude", "longitude")
Coordinates = dict[str, tuple[str, np.ndarray, dict[str, str]]]


@dataclass(frozen=True)
class Variable:
    """One variable of the result. ``dims`` leaves out time; ``empty`` is its value for an unsolved epoch."""

    dims: tuple[str, ...]
    long_name: str
    units: str | None = None
    dtype: DTypeLike = np.float32
    empty: float | str = np.nan


@dataclass(frozen=True)
class Storage:
    """The shapes are the same for every epoch of a run, so that its files can be joined."""

    attributes: dict[str, object]
    coordinates: Coordinates
    variables: dict[str, Variable]
    pack: Callable[[Fields], dict[str, Array]]


_VALUES = {"node_refractivity": Variable(("level", "node"), "wet refractivity of the method's own unknowns", "ppm")}


def _coordinate(
    dim: str, values: ArrayLike, long_name: str, units: str = "m"
) -> tuple[str, np.ndarray, dict[str, str]]:
    return dim, np.asarray(values), {"long_name": long_name, "units": units}


def _levels(heights: np.ndarray, nodes: int) -> Coordinates:
    return {
        "level": _coordinate("level", heights, "height of each plane or of each layer's middle"),
        "node": _coordinate("node", np.arange(nodes, dtype=np.int32), "number of an unknown within its level", "1"),
    }


def _axes(east: np.ndarray, north: np.ndarray, of: str) -> Coordinates:
    return {
        "mesh_east": _coordinate("mesh_east", east, f"map east of the {of}"),
        "mesh_north": _coordinate("mesh_north", north, f"map north of the {of}"),
    }


def _whole(fields: Fields) -> dict[str, Array]:
    return {"node_refractivity": fields.values}


def grid_storage(attributes: dict[str, object], east: np.ndarray, north: np.ndarray, heights: np.ndarray) -> Storage:
    """For the same grid of nodes on every plane."""
    return Storage(attributes, _levels(heights, east.size * north.size) | _axes(east, north, "nodes"), _VALUES, _whole)


def moving_storage(neighbours: int, heights: np.ndarray, capacity: int) -> Storage:
    """For nodes that move from epoch to epoch, up to ``capacity`` on a plane. The rest is NaN."""
    positions = {
        f"node_{axis}": Variable(("level", "node"), f"map {axis} of each node", "m", np.float64)
        for axis in ("east", "north")
    }

    def pack(fields: Fields) -> dict[str, Array]:
        arrays = np.full((3, len(fields.values), len(heights), capacity), np.nan)
        for epoch, (basis, values) in enumerate(zip(fields.bases, to_host(fields.values), strict=True)):
            mesh = cast(NodeBasis, basis).mesh
            is_node = np.arange(capacity) < np.diff(mesh.offsets)[:, None]
            arrays[:, epoch, is_node] = values[: mesh.size], *mesh.positions.T
        return dict(zip(_VALUES | positions, arrays, strict=True))

    return Storage(
        {"interpolation": "idw", "neighbours": neighbours}, _levels(heights, capacity), _VALUES | positions, pack
    )


def voxel_storage(basis: VoxelBasis) -> Storage:
    """For voxels, or for a polynomial a layer."""
    grid = basis.grid
    coordinates = _levels(basis.level_heights, grid.size // grid.shape[0]) | _axes(
        grid.east_edges, grid.north_edges, "voxel walls"
    )
    coordinates["level_edge"] = _coordinate("level_edge", grid.heights, "heights between the layers")
    if not isinstance(basis, PolynomialBasis):
        return Storage({"interpolation": "voxel"}, coordinates, _VALUES, _whole)
    del coordinates["node"]
    for name, powers in zip(("latitude", "longitude"), POWERS.T.astype(np.int32), strict=True):
        coordinates[f"{name}_power"] = _coordinate("term", powers, f"power of normalised {name}", "1")
    return Storage(
        {"interpolation": "polynomial", "polynomial_centre": basis.centre, "polynomial_scale": basis.scale},
        coordinates,
        {"polynomial_coefficients": Variable(("level", "term"), "coefficients of wet refractivity", "ppm", np.float64)},
        lambda fields: {"polynomial_coefficients": fields.values},
    )


USUAL_FIELDS = "wet_refractivity", "wet_refractivity_first_guess", "water_vapor_density", "precipitable_water"
"""Those that reports, exports and scores need."""


def stored(result: "xr.Dataset", name: str) -> "xr.DataArray":
    """A field that a result need not have kept."""
    if name not in result:
        lacking = [name, *(other for other in USUAL_FIELDS if other != name and other not in result)]
        advice = f"solve with no --fields, or with these among them: {' '.join(lacking)}"
        raise InputError(f"that needs {name}, which the result lacks: {advice}")
    return result[name]


def restore_field(epoch: "xr.Dataset") -> Field:
    """The field of a solved result dataset of one time."""
    if "level" not in epoch.coords:
        raise InputError("the result lacks the method's own unknowns, as a copy made by CDO does; use the original")
    kind, scale_height_m = epoch.attrs["interpolation"], float(epoch["scale_height"])
    name = "polynomial_coefficients" if kind == "polynomial" else "node_refractivity"
    values = stored(epoch, name).to_numpy().astype(float)
    heights = epoch["level"].to_numpy()
    if "node_east" in epoch:
        positions, used = np.stack([epoch["node_east"], epoch["node_north"]], axis=-1), np.isfinite(values)
        mesh = NodeMesh(heights, [plane[kept] for plane, kept in zip(positions, used, strict=True)])
        return Field(NodeBasis(mesh, int(epoch.attrs["neighbours"])), values[used], scale_height_m)
    return Field(_fixed_basis(epoch, kind, heights), values.ravel(), scale_height_m)


def _fixed_basis(epoch: "xr.Dataset", kind: str, heights: np.ndarray) -> Basis:
    east, north = epoch["mesh_east"].to_numpy(), epoch["mesh_north"].to_numpy()
    if kind == "bilinear":
        return BilinearBasis(GridMesh(heights, east, north))
    if kind == "idw":
        return NodeBasis(GridMesh(heights, east, north), int(epoch.attrs["neighbours"]))
    grid = VoxelGrid(east, north, epoch["level_edge"].to_numpy())
    if kind == "voxel":
        return VoxelBasis(grid)
    centre, scale = (np.asarray(epoch.attrs[f"polynomial_{name}"]) for name in ("centre", "scale"))
    return PolynomialBasis(grid, MapProjection(*epoch.attrs["map_centre"]), centre, scale)
