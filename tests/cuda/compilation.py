"""Compile every GPU kernel with no driver. ``python -m tests.cuda.compilation`` prints what each one uses."""

import re
import sys

import numpy as np

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.compute.cuda.backend import CudaBackend
from gnss_tomo_gpu.compute.cuda.source import NVRTC_OPTIONS, art_source
from gnss_tomo_gpu.compute.shared.rows import MeshStack
from tests import cases

CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")  # what RawModule adds to ours


class RecordingDevice:
    """Notes each launch, so that kernels are compiled for the very arguments that the launch code passes."""

    def __init__(self):
        self.xp, self.launches = self, {}

    def __getattr__(self, name):
        return getattr(np, "ones" if name == "empty" else name)

    def free_bytes(self):
        return 2**30

    def launch(self, function, items, *arguments):
        self.launches[function] = arguments


def numba_launches(dtype, k):
    """Each Numba kernel with its arguments."""
    run, dtype = CudaBackend(RecordingDevice(), keep_on_device=False), np.dtype(dtype)
    origins, directions = cases.rays(np.random.default_rng(0), 2)
    mesh, rays = gt.NodeMesh([0, 1], [cases.grid(4, 4)] * 2), (origins, directions, np.zeros(2), 0.0)
    run.intersect(origins, directions, mesh.heights.copy(), 0.0, dtype)
    run.idw(origins[:, :2], mesh.index, k, 1.0, dtype)
    stack = MeshStack(np.array([0, 2]), mesh.heights.copy(), np.ones(1))
    run.assemble_bilinear(rays, stack, (np.arange(3.0),) * 2, 5, dtype)
    run.assemble(rays, stack, mesh.index, k, 5, dtype)
    run.trace_voxels(rays, (np.arange(3.0),) * 3, dtype)
    return run.device.launches


def to_ptx(function, arguments, capability=(8, 0)):
    from numba import cuda
    from numba.cuda.typing.typeof import typeof

    return cuda.compile(function, tuple(map(typeof, arguments)), device=False, cc=capability, abi="numba")[0]


def assemble_ptx(ptx, architecture):
    """The assembler's report."""
    from cuda.bindings import nvjitlink

    options = [f"-arch=sm_{architecture}", "-Xptxas=-v", "-verbose", "-no-cache"]
    handle = nvjitlink.create(len(options), options)
    nvjitlink.add_data(handle, nvjitlink.InputType.PTX, ptx.encode(), len(ptx.encode()), "kernel")
    nvjitlink.complete(handle)
    log = bytearray(nvjitlink.get_info_log_size(handle))
    nvjitlink.get_info_log(handle, log)
    nvjitlink.destroy(handle)
    return log.decode()


def compile_art(architecture):
    """The cubin and the compiler's report, by way of CuPy's own NVRTC wrapper."""
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(art_source(), "art.cu", (), ())
    options = (*NVRTC_OPTIONS, *CUPY_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v", "--no-cache")
    try:
        nvrtc.compileProgram(program, options)
    except nvrtc.NVRTCError:
        raise AssertionError(nvrtc.getProgramLog(program)) from None
    return nvrtc.getCUBIN(program), nvrtc.getProgramLog(program)


def resources(report):
    """Registers, static shared bytes, stack bytes and spilled bytes, by kernel."""
    patterns = r"Used (\d+) registers", r"(\d+) bytes smem", r"(\d+) bytes stack frame", r"(\d+) bytes spill stores"
    return {
        part.partition("'")[0]: [int((re.search(pattern, part) or [0, 0])[1]) for pattern in patterns]
        for part in report.split("Compiling entry function '")[1:]
    }


def main(architecture=80):
    rows = {}
    for dtype in ("float32", "float64"):
        for function, arguments in numba_launches(dtype, 4).items():
            (usage,) = resources(assemble_ptx(to_ptx(function, arguments), architecture)).values()
            rows.setdefault(function.__name__.removesuffix("_kernel"), []).append(usage)
    for name, usage in sorted(resources(compile_art(architecture)[1]).items()):
        rows.setdefault(name.rpartition("_")[0], []).append(usage)
    print("| kernel | registers | static shared bytes | local bytes | spilled bytes |\n|---|---|---|---|---|")
    for name, (single, double) in rows.items():
        print(f"| `{name}` |", " | ".join(f"{a} / {b}" for a, b in zip(single, double, strict=True)), "|")


if __name__ == "__main__":
    main(*sys.argv[1:])
