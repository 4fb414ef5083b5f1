"""What the installed CUDA libraries can prove with no driver."""

import os
import re
import subprocess
import sys

import pytest

from gnss_tomo_gpu.compute.cuda import availability
from gnss_tomo_gpu.compute.cuda.source import art_source
from tests.cuda import compilation, fake_cupy
from tests.scenarios import run

# CI installs the extra, so there its absence is a failure.
needs_extra = pytest.mark.skipif(
    not availability.cupy_installed() and not os.environ.get("CI"), reason="needs the cuda12 or cuda13 extra"
)

LARGE_CALL = """
import numpy as np, gnss_tomo_gpu as gt
rng = np.random.default_rng(0)
points, nodes = rng.random((10**6, 2)), rng.random((100, 2))
for _ in range(2):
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
@pytest.mark.parametrize(("dtype", "k"), [("float32", 4), ("float64", 12)])
def test_every_numba_kernel_compiles_to_ptx_and_assembles(dtype, k):
    from gnss_tomo_gpu.compute.cuda import kernels

    launches = compilation.numba_launches(dtype, k)
    defined = {name for name, value in vars(kernels).items() if getattr(value, "__module__", "") == kernels.__name__}
    assert {function.__name__.removesuffix("_kernel") for function in launches} == defined
    for function, arguments in launches.items():
        ptx = compilation.to_ptx(function, arguments, (7, 5))
        assert "NRT_" not in ptx
        ((registers, *_, spilled),) = compilation.resources(compilation.assemble_ptx(ptx, 75)).values()
        assert (registers > 0, spilled) == (True, 0)


@needs_extra
@pytest.mark.parametrize("architecture", [75, 120])
def test_every_cpp_kernel_compiles_through_nvrtc(architecture):
    cubin, report = compilation.compile_art(architecture)
    names = re.findall(r"^KERNEL\((\w+)\)", art_source(), re.MULTILINE)
    usage = compilation.resources(report)
    assert cubin.startswith(b"\x7fELF")
    assert "warning" not in report
    assert set(usage) == {f"{name}_{dtype}" for name in names for dtype in ("float32", "float64")}
    assert all(used[1:] == [0, 0, 0] for used in usage.values())


@needs_extra
def test_the_stand_in_has_nothing_that_cupy_lacks():
    import cupy
    import cupyx.scipy.sparse

    assert all(callable(getattr(cupy, name)) for name in fake_cupy.FUNCTIONS)
    assert set(fake_cupy.METHODS + fake_cupy.ATTRIBUTES) <= set(dir(cupy.ndarray))
    assert set(fake_cupy.SPARSE_MEMBERS) - set(dir(cupyx.scipy.sparse.csr_matrix)) == {"data", "indices", "indptr"}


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
    monkeypatch.setattr("gnss_tomo_gpu.evaluation.diagnosis.idw_weights", lambda *_, **__: (0, 0.25))
    assert run("doctor", status=1).count("FAILED") >= 2
