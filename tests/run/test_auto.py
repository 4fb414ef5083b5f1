"""How ``auto`` chooses, on a machine whose times are made up."""

from itertools import groupby

import numpy as np
import pytest

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.compute.cpu.backend import CpuBackend
from gnss_tomo_gpu.compute.cuda import availability
from gnss_tomo_gpu.compute.runtime import dispatch, findings
from gnss_tomo_gpu.compute.runtime.findings import Finding
from gnss_tomo_gpu.compute.runtime.work import Work
from gnss_tomo_gpu.run import engine
from tests.run.zenith_files import COARSE, delays

EPOCHS = 60
NO_TIME = '{"findings": [{"kind": "art", "items": 1, "cpu_s": 0, "gpu_s": 1}], "compiled": []}'


@pytest.fixture
def cupy_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    (tmp_path / "kernel.cubin").touch()
    return tmp_path / "kernel.cubin"


@pytest.fixture
def machine(monkeypatch, cupy_cache):
    """Give it the seconds of an item on each back end. It returns the list of where each item then runs."""
    monkeypatch.setattr(availability, "cupy_installed", lambda: True)
    monkeypatch.setattr(engine, "thread_count", lambda: 2)
    monkeypatch.setattr(dispatch, "_on_gpu", lambda job, call, keep_on_device: call(CpuBackend(np)))

    def start(cpu_s, gpu_s, gpu_s_a_call=0.0):
        places = []

        def timed(call, job, note):
            place = note.__name__.removeprefix("note_")
            if job.size:
                places.extend([place] * job.items)
                note(job, cpu_s * job.items if place == "cpu" else gpu_s * job.items + gpu_s_a_call)
            return call()

        monkeypatch.setattr(dispatch, "_history", dispatch._History())
        monkeypatch.setattr(dispatch, "_timed", timed)
        return places

    return start


def runs_of(places):
    return [(place, len(list(run))) for place, run in groupby(places)]


def solved_on(places):
    gt.solve(delays(range(EPOCHS)), **COARSE)
    return runs_of(places)


def test_the_same_input_goes_to_the_gpu_only_if_it_proves_slow(machine):
    assert solved_on(machine(cpu_s=0.01, gpu_s=0.001)) == [("cpu", EPOCHS)]
    assert solved_on(machine(cpu_s=4.0, gpu_s=0.4)) == [("cpu", 20), ("gpu", 40)]


def test_a_first_use_allows_for_compiling_and_a_later_one_does_not(machine, cupy_cache):
    assert solved_on(machine(cpu_s=1.0, gpu_s=0.1)) == [("cpu", EPOCHS)]
    findings.note_compiled("solve optimal")
    assert solved_on(machine(cpu_s=1.0, gpu_s=0.1)) == [("cpu", 4), ("gpu", 56)]
    cupy_cache.unlink()
    assert solved_on(machine(cpu_s=1.0, gpu_s=0.1)) == [("cpu", EPOCHS)]


def test_a_gpu_that_hardly_wins_is_given_up(machine):
    findings.note_compiled("solve optimal")
    assert solved_on(machine(cpu_s=3.0, gpu_s=2.7)) == [("cpu", 4), ("gpu", 6), ("cpu", 50)]


def test_it_is_not_even_tried_where_the_benchmark_found_that(machine):
    findings.note_compiled("solve optimal")
    findings.note_findings([Finding("solve optimal", items=2, cpu_s=4.0, gpu_s=3.8)])
    assert solved_on(machine(cpu_s=3.0, gpu_s=2.7)) == [("cpu", EPOCHS)]
    assert solved_on(machine(cpu_s=30.0, gpu_s=3.0)) == [("cpu", 4), ("gpu", 56)]  # another kind of epoch
    findings.note_findings([Finding("solve optimal", items=2, cpu_s=5.0, gpu_s=0.5)])
    assert solved_on(machine(cpu_s=3.0, gpu_s=0.3)) == [("cpu", 4), ("gpu", 56)]


@pytest.mark.parametrize(("cpu_s", "expected"), [(1.0, [("cpu", 3), ("gpu", 17)]), (0.05, [("cpu", 20)])])
def test_a_kernel_is_started_once_the_cpu_has_done_as_much_work_as_that_costs(machine, cpu_s, expected):
    places = machine(cpu_s, gpu_s=0.01)
    for _ in range(20):
        dispatch.dispatch("auto", (), Work(1.0, "intersect"), lambda run: None)
    assert runs_of(places) == expected


@pytest.mark.parametrize("content", ["", "[]", '{"findings": [{"kind": 1}], "compiled": []}', NO_TIME])
def test_a_damaged_record_is_as_none(content):
    findings.note_compiled("art")
    findings.record_path().write_text(content)
    assert findings.Record.load() == findings.Record()


def test_batches_are_as_large_as_the_benchmark_found_that_the_gpu_needs(machine):
    findings.note_compiled("solve optimal")
    findings.note_findings([Finding("solve optimal", 4, cpu_s=2.0, gpu_s=4.0), Finding("solve optimal", 32, 16.0, 5.0)])
    assert solved_on(machine(cpu_s=0.5, gpu_s=0.03, gpu_s_a_call=4.0)) == [("cpu", 4), ("gpu", 56)]


def test_a_slow_gpu_is_left_however_large_the_first_call_and_is_seldom_tried_again(machine):
    findings.note_compiled("idw")
    places = machine(cpu_s=2.5, gpu_s=5.0)
    for _ in range(80):
        dispatch.dispatch("auto", (), Work(2.5, "idw"), lambda run: None)
    assert runs_of(places) == [("cpu", 2), ("gpu", 3), ("cpu", 61), ("gpu", 2), ("cpu", 12)]


def test_a_pause_in_a_tiny_call_is_not_taken_for_the_pace(machine):
    places = machine(cpu_s=5.0, gpu_s=0.01)
    for _ in range(20):
        dispatch.dispatch("auto", (), Work(1e-6, "idw"), lambda run: None)
    assert runs_of(places) == [("cpu", 20)]
