import json

import numba
import pytest

from gnss_tomo_gpu.benchmark import timing
from gnss_tomo_gpu.benchmark.jobs import JOBS
from tests.scenarios import run


def test_every_job_is_timed_at_every_size_and_saved(monkeypatch, tmp_path):
    monkeypatch.setattr(timing, "COPY_BYTES", 2**16)
    monkeypatch.setattr(timing, "_ENOUGH_SECONDS", 0.0)
    output = run("bench", "--network", "few", "--epochs", 3, "--epochs", 1, "--json", tmp_path / "bench.json")
    saved = json.loads((tmp_path / "bench.json").read_text())
    rows = [row for row in saved["timings"] if row["backend"] == "cpu"]
    assert [(row["job"], row["rays"]) for row in rows] == [(job, rays) for job in JOBS for rays in (102, 306)]
    assert saved["format_version"] == 1
    assert saved["hardware"]["cpu"]["name"] in output
    assert f"numba {numba.__version__}" in saved["machine"]["libraries"]
    assert saved["parity"] == ("passed" if "cuda" in saved["hardware"] else "not tested: no GPU")

    crossings = rows[0]
    assert crossings["bytes_moved"] == 102 * 8 * (6 + 10 * 4)
    rate = crossings["bytes_moved"] / crossings["best_s"]
    assert crossings["bandwidth_share"] == pytest.approx(rate / saved["hardware"]["cpu"]["bytes_a_second"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--epochs", 0], "not in the range"),
        (["--network", "national", "--epochs", 10**5], "fewer --epochs"),
        (["--json", "no/such/folder.json"], "its folder does not exist"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_timed(arguments, cause):
    assert cause in run("bench", *arguments, status=2)


@pytest.mark.parametrize(
    ("gpu_seconds", "rays"), [([3, 0.5, 0.5], 20), ([0.5, 0.95, 0.5], 30), ([0.5, 0.5, None], None)]
)
def test_the_gpu_wins_from_where_it_stays_ahead_with_its_transfers(gpu_seconds, rays):
    timings = [timing.Timing("ART", 1, size, "cpu", best_s=1.0) for size in (10, 20, 30)]
    for size, seconds in zip((10, 20, 30), gpu_seconds, strict=True):
        timings.append(timing.Timing("ART", 1, size, "cuda", best_s=seconds, transfers_s=0.1))
    assert timing.gpu_wins_from(timings, "ART") == rays
