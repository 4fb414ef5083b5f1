import pytest

from gnss_tomo_gpu.compute import dispatch, work
from gnss_tomo_gpu.compute.cuda import availability
from tests.ptx import fake_cupy


@pytest.fixture(autouse=True)
def fresh_history(device, monkeypatch):
    monkeypatch.setattr(dispatch, "_history", dispatch._History())
    fake_cupy.ledger.clear()


@pytest.fixture
def unopened(monkeypatch):
    """As in a new process, where no GPU has been opened and no kernel checked."""
    monkeypatch.setattr(availability, "_devices", {})


@pytest.fixture
def eager(monkeypatch):
    """Any work at all repays a GPU."""
    monkeypatch.setattr(work, "WORTH_A_GPU_SECONDS", 1e-12)
    monkeypatch.setattr(work, "CONTEXT_SECONDS", 0.0)
    monkeypatch.setattr(work, "START_SECONDS", dict.fromkeys(work.START_SECONDS, 0.0))
