"""Compiled code is kept between runs, but never outlives the source of the maths that it inlines."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import gnss_tomo_gpu

MATHS = """
from gnss_tomo_gpu.compute.runtime.jit import inlined

@inlined
def scaled(value):
    return {} * value
"""
LOOP = """
from gnss_tomo_gpu.compute.runtime.jit import compiled
from gnss_tomo_gpu.maths import scaled

@compiled
def loop(value):
    return scaled(value)
"""
SCRIPT = "from gnss_tomo_gpu.loop import loop; print(loop(1), len(loop.stats.cache_hits))"


def test_an_edit_to_inlined_maths_compiles_its_callers_again(tmp_path):
    package = tmp_path / "gnss_tomo_gpu"
    shutil.copytree(Path(gnss_tomo_gpu.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "loop.py").write_text(LOOP)

    def value_and_hits(factor):
        (package / "maths.py").write_text(MATHS.format(factor))
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        output = subprocess.check_output([sys.executable, "-B", "-c", SCRIPT], cwd=tmp_path, env=environment, text=True)
        return output.split()

    assert [value_and_hits(factor) for factor in (2, 2, 3)] == [["2", "0"], ["2", "1"], ["3", "0"]]
