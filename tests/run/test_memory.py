import subprocess
import sys

import pytest

import gnss_tomo_gpu as gt
from gnss_tomo_gpu import memory
from gnss_tomo_gpu.run.engine import Engine
from tests.run.archive import OPTIONS, write_days
from tests.scenarios import hong_kong_slants


@pytest.fixture
def container(tmp_path, monkeypatch):
    """A job whose parent group has 300 MiB left, a third of it cached files."""
    (tmp_path / "jobs/ours").mkdir(parents=True)
    for group, limit in {"jobs": 2**30, "jobs/ours": "max"}.items():
        (tmp_path / group / "memory.max").write_text(f"{limit}\n")
        (tmp_path / group / "memory.current").write_text(f"{824 * 2**20}\n")
        (tmp_path / group / "memory.stat").write_text(f"anon 5\nfile {100 * 2**20}\n")
    (tmp_path / "cgroup").write_text("0::/jobs/ours\n")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "cgroup")


@pytest.mark.usefixtures("container")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"end": "2024-09-01T00:00"}, r"solving 2,485 epochs .* 0.29 GiB is at hand. Use --out FOLDER"),
        ({"resolution_km": 0.08}, "that grid needs about .* coarser resolution"),
        ({"method": "nodes", "spacing_km": 0.33, "resolution_km": 5}, "that grid needs"),
    ],
)
def test_work_that_cannot_fit_is_refused_before_it_starts(monkeypatch, options, message):
    monkeypatch.delattr(Engine, "_solve_batch")
    with pytest.raises(gt.InputError, match=message):
        gt.solve(hong_kong_slants(), geoid=0, **options)


@pytest.mark.usefixtures("container")
def test_so_are_too_many_rays_and_processes(tmp_path):
    with pytest.raises(gt.InputError, match=r"a table of about [\d,]+ rays needs"):
        gt.simulate(sampling="1s", window="2h")
    with pytest.raises(gt.InputError, match="running 2 processes needs"):
        gt.reanalyse(write_days(tmp_path / "in", [0, 1]), tmp_path / "out", processes=2, **OPTIONS)
    assert gt.solve(hong_kong_slants(), geoid=0)["status"] == 0


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is read only on Linux")
def test_ulimit_counts():
    code = """
import resource
from gnss_tomo_gpu import memory
resource.setrlimit(resource.RLIMIT_AS, (2**28, 2**28))
print(memory.available_bytes())
"""
    assert 0 < int(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout) < 2**28
