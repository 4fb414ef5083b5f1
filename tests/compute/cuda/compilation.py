"""Compile CUDA C++ as CuPy does, with no driver."""

from functools import cache
from typing import NamedTuple

CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")  # what RawModule adds to the caller's


class Compiled(NamedTuple):
    code: bytes
    log: str


@cache
def compile_by_nvrtc(source, target, options=()):
    """PTX for a target such as compute_86, or a cubin for one such as sm_86."""
    from cuda.bindings import nvrtc

    flags = [flag.encode() for flag in (*options, *CUPY_OPTIONS, f"-arch={target}", "--no-cache")]
    program = nvrtc.nvrtcCreateProgram(source.encode(), b"source.cu", 0, [], [])[1]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), flags)

    def fetched(part):
        content = bytearray(getattr(nvrtc, f"nvrtcGet{part}Size")(program)[1])
        getattr(nvrtc, f"nvrtcGet{part}")(program, content)
        return bytes(content)

    log = fetched("ProgramLog").decode()
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log
    return Compiled(fetched("CUBIN" if target.startswith("sm_") else "PTX"), log)
