"""What the installed CUDA libraries can prove with no driver."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from gnss_tomo_gpu.compute.cuda import availability
from gnss_tomo_gpu.compute.cuda.source import NVRTC_OPTIONS, art_source
from tests.compute.cuda.compilation import compile_by_nvrtc
from tests.scenarios import run

# CI installs the extra, so there its absence is a failure.
needs_extra = pytest.mark.skipif(
    not availability.cupy_installed() and not os.environ.get("CI"), reason="needs the cuda12 or cuda13 extra"
)

LARGE_CALL = """
import numpy as np, gnss_tomo_gpu as gt
from gnss_tomo_gpu.compute.runtime import race
race.WORTH_A_GPU_S = race.WARM_START_S = race.COMPILING_S['idw'] = 0
rng = np.random.default_rng(0)
points, nodes = rng.random((10**6, 2)), rng.random((100, 2))
for _ in range(4):
    assert np.allclose(gt.idw_weights(points, nodes)[1].sum(axis=1), 1)
try:
    gt.idw_weights(points, nodes, backend="cuda")
except gt.BackendError as error:
    print(error)
"""


def python(code, **variables):
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": ""} | variables
    command = [sys.executable, "-W", "always::RuntimeWarning", "-c", code]
    outcome = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert outcome.returncode == 0, outcome.stderr
    return outcome


@needs_extra
@pytest.mark.parametrize("target", ["sm_75", "sm_120"])
def test_art_compiles_for_the_oldest_and_the_newest_card(target):
    cubin, log = compile_by_nvrtc(art_source(), target, (*NVRTC_OPTIONS, "--ptxas-options=-v"))
    assert cubin.startswith(b"\x7fELF")
    assert "warning" not in log
    assert set(re.findall(r"(\d+) bytes spill stores", log)) == {"0"}


def test_the_least_versions_are_those_of_the_extras():
    project = (Path(__file__).parents[3] / "pyproject.toml").read_text()
    floors = set(re.findall(r'"(cupy|numba-cuda)[\w-]*\[\w+\]>=([\d.]+)"', project))
    assert floors == {(name.replace("_", "-"), least) for name, least in availability.LEAST_VERSIONS.items()}


@needs_extra
def test_with_no_driver_auto_warns_once_and_cuda_gives_the_remedy():
    outcome = python(LARGE_CALL)
    assert outcome.stderr.count("Using the CPU") == 1
    assert "Install or update the driver" in outcome.stdout


def test_without_cupy_auto_is_quiet_and_cuda_gives_the_remedy():
    outcome = python("import sys; sys.modules['cupy'] = None" + LARGE_CALL)
    assert outcome.stderr == ""
    assert "pip install '.[cuda13]'" in outcome.stdout


def test_a_broken_cupy_is_reported(tmp_path):
    (tmp_path / "cupy.py").write_text("raise ImportError('libcudart.so.13 is missing')")
    outcome = python(LARGE_CALL, PYTHONPATH=str(tmp_path))
    assert outcome.stderr.count("libcudart.so.13 is missing") == 1
    assert "libcudart.so.13 is missing" in outcome.stdout


def test_small_work_is_silent_and_never_touches_cuda():
    code = "import sys, gnss_tomo_gpu as gt; gt.art([[1]], [1]); print([m for m in sys.modules if 'cupy' in m])"
    outcome = python(code)
    assert (outcome.stdout, outcome.stderr) == ("[]\n", "")


def test_the_simulator_is_never_taken_for_a_gpu(monkeypatch):
    monkeypatch.setenv("NUMBA_ENABLE_CUDASIM", "1")
    with pytest.raises(RuntimeError, match="simulator"):
        availability._open_device()


def test_the_doctor_reports_and_fails_on_a_wrong_kernel(monkeypatch):
    output = run("doctor")
    assert all(text in output for text in ("numba ", "auto uses: ", "cpu      design_matrix       float32"))
    monkeypatch.setattr("gnss_tomo_gpu.diagnosis.kernels.idw_weights", lambda *_, **__: (0, 0.25))
    assert run("doctor", status=1).count("FAILED") >= 2
