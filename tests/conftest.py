import os
from pathlib import Path

import pytest

from gnss_tomo_gpu.compute.cuda import availability
from gnss_tomo_gpu.compute.runtime import findings


def pytest_addoption(parser):
    parser.addoption(
        "--ptx", action="store_true", help="run the CUDA back end on the PTX runner, as make test-ptx does"
    )


def pytest_configure(config):
    if config.getoption("--ptx"):
        from tests.ptx import gpu

        if not (obstacle := gpu.obstacle()):
            gpu.install()
        elif os.environ.get("CI"):
            raise pytest.UsageError(obstacle)


def pytest_ignore_collect(collection_path, config):
    """The mock GPU lasts for a whole process, so its own tests are in no other run."""
    return True if collection_path.name == "ptx" and not config.getoption("--ptx") else None


@pytest.fixture(autouse=True)
def own_record(monkeypatch, tmp_path_factory, request):
    """What ``auto`` learns in a test is kept from the user's cache, and from other tests."""
    path = tmp_path_factory.getbasetemp() / "records" / f"{abs(hash(request.node.nodeid))}.json"
    monkeypatch.setattr(findings, "record_path", lambda: path)


@pytest.fixture
def device(request):
    """A real GPU if there is one; or, with --ptx, the runner."""
    if request.config.getoption("--ptx"):
        from tests.ptx import calls, gpu

        if obstacle := gpu.obstacle():
            pytest.skip(obstacle)
        calls.faults.clear()
        yield availability.usable_device()
        for fault in calls.faults:
            raise fault
        return
    try:
        usable = availability.usable_device()
    except availability.NoGpuError:
        pytest.skip("no GPU; make test-ptx runs these without one")
    yield usable


@pytest.fixture(scope="session")
def shared_data() -> Path:
    """Real data, kept beside the repository because it belongs to others."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(f"the real data is not at {folder}")
    return folder
