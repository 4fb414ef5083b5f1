"""Compile the default method's kernels on two cores. Numba compiles one at a time, so that takes a second process."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from gnss_tomo_gpu.compute.cpu import assembly
from gnss_tomo_gpu.compute.design import design_matrix
from gnss_tomo_gpu.compute.idw import idw_weights
from gnss_tomo_gpu.compute.intersection import intersect_planes
from gnss_tomo_gpu.compute.jit import lacks_cached_code
from gnss_tomo_gpu.compute.node_mesh import GridMesh
from gnss_tomo_gpu.compute.threads import start_helper, thread_count

_RAY = [[0.0, 0.0, 0.0]], [[0.0, 0.0, 1.0]]


@contextmanager
def compiling_meanwhile() -> Iterator[None]:
    """If nothing is cached, a helper compiles the largest kernel during the block, and this process the rest after."""
    helper: subprocess.Popen[bytes] | None = None
    if thread_count() > 1 and lacks_cached_code(assembly.bilinear_rows):
        with suppress(OSError):  # then it is compiled at its first use
            helper = start_helper(__name__, compile_largest.__name__)
    if helper is None:
        yield
        return
    with helper:
        yield
        idw_weights([[0.0, 0.0]], [[1.0, 1.0]], k=1, backend="cpu")
        intersect_planes(*_RAY, [1.0], backend="cpu")


def compile_largest() -> None:
    """Into the cache."""
    design_matrix(*_RAY, GridMesh([0, 1], [0, 1], [0, 1]), interpolation="bilinear", backend="cpu")
