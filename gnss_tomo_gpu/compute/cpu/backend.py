"""The CPU back end, as the dispatcher sees it."""

import numpy as np

from gnss_tomo_gpu.compute.arrays import packed, to_host
from gnss_tomo_gpu.compute.cpu.art import solve_systems
from gnss_tomo_gpu.compute.cpu.assembly import assemble
from gnss_tomo_gpu.compute.cpu.geometry import idw, intersect


class CpuBackend:
    """The kernels, and the way arrays get to them and back."""

    name = "cpu"
    xp = np
    put = staticmethod(packed)
    to_host = staticmethod(to_host)
    intersect = staticmethod(intersect)
    idw = staticmethod(idw)
    assemble = staticmethod(assemble)
    solve_systems = staticmethod(solve_systems)
