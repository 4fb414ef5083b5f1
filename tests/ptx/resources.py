"""What each kernel uses, read from the machine code that is launched. ``python -m tests.ptx.resources`` prints it."""

import io
import struct
from typing import NamedTuple

import numpy as np
from elftools.elf.elffile import ELFFile

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.compute.cuda.source import NVRTC_OPTIONS, art_source
from gnss_tomo_gpu.compute.kriging.sample import Sample
from gnss_tomo_gpu.compute.runtime.dispatch import dispatch
from gnss_tomo_gpu.compute.runtime.work import Work
from gnss_tomo_gpu.compute.shared.integrals import GridRays, Volume
from tests import cases
from tests.compute.cuda.compilation import compile_by_nvrtc
from tests.ptx import gpu

_SIZED_RECORD = 4
_REGISTER_COUNT, _FRAME_SIZE = 0x2F, 0x11


class Usage(NamedTuple):
    registers: int
    local_bytes: int


def usage_in(cubin):
    """By kernel. Each record of the section .nv.info has a form, an attribute, and a size or a value."""
    elf = ELFFile(io.BytesIO(cubin))
    records, symbols = elf.get_section_by_name(".nv.info").data(), elf.get_section_by_name(".symtab")
    found, position = {_REGISTER_COUNT: {}, _FRAME_SIZE: {}}, 0
    while position < len(records):
        form, attribute, size = struct.unpack_from("<BBH", records, position)
        if attribute in found:
            symbol, value = struct.unpack_from("<II", records, position + 4)
            found[attribute][symbols.get_symbol(symbol).name] = value
        position += 4 + size * (form == _SIZED_RECORD)
    return {name: Usage(count, found[_FRAME_SIZE][name]) for name, count in found[_REGISTER_COUNT].items()}


def art_usage():
    return usage_in(compile_by_nvrtc(art_source(), f"sm_{gpu.ARCHITECTURE}", NVRTC_OPTIONS).code)


def launched_libraries(precision, with_optimal=False):
    """The code of each Numba kernel that computes in a precision, by its name."""
    gpu.numba_libraries.clear()
    origins, directions = cases.rays(np.random.default_rng(0), 2, dtype=precision)
    mesh, options = gt.GridMesh([0, 9e3], [0, 9e3], [0, 9e3]), {"backend": "cuda", "precision": precision}
    gt.intersect_planes(origins, directions, mesh.heights, **options)
    gt.idw_weights(origins[:, :2], mesh.nodes[0].astype(precision), **options)
    gt.design_matrix(origins, directions, mesh, **options)
    if precision == "float64":
        gt.design_matrix(origins, directions, mesh, interpolation="bilinear", **options)
        gt.path_lengths(origins, directions, gt.VoxelGrid(*mesh.axes, mesh.heights), backend="cuda")
        dispatch("cuda", (), Work(0.0), lambda run: run.reduce_runs(np.ones((1, 2)), np.array([0, 2]), "sum"))
        rays, volume = GridRays(origins, directions, directions, 0.0), Volume(mesh.heights, *np.ones((2, 2, 2, 2)))
        dispatch("cuda", (), Work(0.0), lambda run: run.integrate(rays, volume))
        for call in Sample(9, 2).calls().values() if with_optimal else ():
            dispatch("cuda", (), Work(0.0), call, resident=True)
    return {gpu.kernel_name(name).removesuffix("_kernel"): library for name, library in gpu.numba_libraries.items()}


def table():
    usage = art_usage()
    for precision in ("float64", "float32"):
        for name, library in launched_libraries(precision, with_optimal=True).items():
            (usage[f"{name}_{precision}"],) = usage_in(bytes(library.get_cubin().code)).values()
    lines = ["| kernel | registers | local bytes |", "|---|---|---|"]
    for name in sorted({name.rpartition("_")[0] for name in usage}):
        pair = [usage.get(f"{name}_{precision}", Usage("–", "–")) for precision in ("float32", "float64")]
        lines.append(f"| `{name}` | " + " | ".join(f"{a} / {b}" for a, b in zip(*pair, strict=True)) + " |")
    return "\n".join(lines)


if __name__ == "__main__":
    gpu.install()
    print(table())
