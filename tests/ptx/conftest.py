import gc

import pytest

from gnss_tomo_gpu.compute.cuda import availability
from gnss_tomo_gpu.compute.runtime import dispatch, race
from tests.ptx import gpu
from tests.ptx.ledger import ledger


@pytest.fixture(autouse=True)
def fresh_history(device, monkeypatch):
    monkeypatch.setattr(dispatch, "_history", dispatch._History())
    ledger.clear()


@pytest.fixture
def unopened(monkeypatch):
    """As in a new process, where no GPU has been opened and no kernel checked."""
    monkeypatch.setattr(availability, "_devices", {})


@pytest.fixture
def eager(monkeypatch):
    """Any work that suits a GPU gets it."""
    monkeypatch.setattr(race.Race, "is_worth_a_look", lambda self, job: job.size > 0 and not self.is_abandoned)
    monkeypatch.setattr(race.Race, "wants_gpu", lambda self, job: True)


@pytest.fixture
def new_pool(monkeypatch):
    """Call it to start an empty pool of CuPy's, in which no block is idle."""
    import cupy

    def start(limit_bytes=0):
        pool = cupy.cuda.MemoryPool()
        pool.set_limit(size=limit_bytes)
        monkeypatch.setattr(cupy, "get_default_memory_pool", lambda: pool)

    return start


@pytest.fixture
def fill_card(monkeypatch, new_pool):
    """Call it to leave only so many bytes free."""

    def leave(free_bytes):
        gc.collect()  # earlier tests' pools would give their memory back later
        new_pool()
        monkeypatch.setattr(gpu.card_bytes("total_bytes"), "value", gpu.card_bytes("used_bytes").value + free_bytes)

    return leave
