"""The CUDA C++ source, and the layout of the struct that its kernels take."""

import re
from functools import cache
from pathlib import Path

import numpy as np

NVRTC_OPTIONS = ("--std=c++17",)

_ELEMENTS = {"Index": "int64", "int": "int32", "double": "float64", "Real": "Real"}


@cache
def art_source() -> str:
    """The text of art.cu: beside this file in a wheel, and in kernels/ in a checkout."""
    installed = Path(__file__).with_name("art.cu")
    return (installed if installed.exists() else Path(__file__).parents[3] / "kernels" / "art.cu").read_text("utf-8")


@cache
def batch_members() -> dict[str, tuple[str, bool]]:
    """Each member of ``struct Batch``, in order: its element type, and whether it is a pointer."""
    body = art_source().partition("struct Batch {")[2].partition("};")[0]
    members = re.findall(r"^ *(?:const )?(\w+)(\*?) (\w+);", body, re.MULTILINE)
    return {name: (_ELEMENTS[element], bool(star)) for element, star, name in members}


@cache
def batch_layout() -> np.dtype:
    """``struct Batch`` as a NumPy record."""
    return np.dtype([(name, "uint64" if pointer else element) for name, (element, pointer) in batch_members().items()])
