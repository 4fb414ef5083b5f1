"""The vector code must also be right on a CPU with none of the host's extensions."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

from tests.cases import all_kernels

SCRIPT = """
import sys, numpy
from numba.core.registry import cpu_target
from tests.cases import all_kernels
assert cpu_target.target_context.codegen().magic_tuple()[1:] == ("generic", "")
numpy.savez(sys.argv[1], *all_kernels())
"""


def test_the_generic_target_gives_the_hosts_results(tmp_path):
    saved = tmp_path / "generic.npz"
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", SCRIPT, saved], env=environment, cwd=Path(__file__).parents[2], check=True)
    with np.load(saved) as generic:
        for found, expected in zip(generic.values(), all_kernels(), strict=True):
            assert_allclose(found, expected, rtol=1e-9, atol=1e-10)
