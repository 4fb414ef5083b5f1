import os
import subprocess
import sys
from pathlib import Path


def test_the_launch_code_on_an_emulated_device():
    # Numba picks its simulator when it is imported, so this needs a process of its own.
    folder = Path(__file__).parent
    command = [sys.executable, "-m", "pytest", "-q", "-x", folder / "test_parity.py", folder / "emulated_checks.py"]
    environment = os.environ | {"GNSS_TOMO_EMULATE": "1", "NUMBA_ENABLE_CUDASIM": "1"}
    outcome = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900, check=False)
    assert outcome.returncode == 0, outcome.stdout[-6000:] + outcome.stderr[-2000:]
    assert "skipped" not in outcome.stdout
