import os

import pytest

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.compute.cuda import availability
from tests.cuda import emulation, fake_cupy


@pytest.fixture(scope="session")
def device(tmp_path_factory):
    """A real GPU if there is one. In the process that test_emulated.py starts, an emulated one."""
    if os.environ.get("GNSS_TOMO_EMULATE"):
        emulated = emulation.EmulatedDevice(
            fake_cupy.install(), emulation.build_host_library(tmp_path_factory.mktemp("host"))
        )
        availability._open_device = lambda: emulated
        return availability.usable_device()
    try:
        return availability.usable_device()
    except gt.BackendError as error:
        if availability.cupy_installed() and "no NVIDIA GPU" not in str(error):
            raise  # a GPU that fails its self-check must not pass as absent
        pytest.skip("no GPU; test_emulated.py runs these on an emulated one")
