"""The methods by name."""

from gnss_tomo_gpu.methods.base import Method
from gnss_tomo_gpu.methods.box import Box
from gnss_tomo_gpu.methods.hull import Hull
from gnss_tomo_gpu.methods.idw import Idw
from gnss_tomo_gpu.methods.nodes import Nodes
from gnss_tomo_gpu.methods.optimal import Optimal
from gnss_tomo_gpu.methods.voxel import Voxel
from gnss_tomo_gpu.methods.voxel_poly import VoxelPoly
from gnss_tomo_gpu.methods.voxel_vce import VoxelVce

METHODS: dict[str, type[Method]] = {
    "optimal": Optimal,
    "idw": Idw,
    "hull": Hull,
    "box": Box,
    "nodes": Nodes,
    "voxel": Voxel,
    "voxel-vce": VoxelVce,
    "voxel-poly": VoxelPoly,
}
