"""A reanalysis whose worker processes each open the GPU."""

import os
import subprocess
import sys

import pytest
import xarray as xr

import gnss_tomo_gpu as gt
from tests.ptx.native import HERE
from tests.run.zenith_files import COARSE, delays

SCRIPT = f"""
import sys
from tests.ptx import gpu
import gnss_tomo_gpu as gt
from gnss_tomo_gpu.compute.runtime.race import Race

gpu.install()  # a worker imports this script too
Race.is_worth_a_look = Race.wants_gpu = lambda *_: True
if __name__ == "__main__":
    gt.reanalyse(gt.Inputs(tropo="delays.csv"), "out", processes=2, backend=sys.argv[1], step="24h", **{COARSE})
"""


@pytest.mark.parametrize(("backend", "used"), [("cuda", {"cuda"}), ("auto", {"cuda", "cpu"})])
def test_days_are_shared_among_processes(backend, used, tmp_path):
    table = delays(range(0, 24 * 8, 24))
    table.to_csv(tmp_path / "delays.csv", index=False)
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(HERE.parents[1]), "XDG_CACHE_HOME": str(tmp_path)}
    subprocess.run([sys.executable, "script.py", backend], cwd=tmp_path, env=environment, check=True)
    found, expected = gt.open_result(tmp_path / "out"), gt.solve(table, backend="cpu", step="24h", **COARSE)
    assert "cuda" in found["backend"]
    assert set(found["backend"].to_numpy()) <= used
    xr.testing.assert_allclose(found.drop_vars("backend"), expected.drop_vars("backend"), rtol=1e-4, atol=1e-4)
