"""How the processes of a reanalysis are counted, and given their GPUs."""

import os
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.compute.runtime import dispatch
from gnss_tomo_gpu.run.folders import reanalysis, workers


@pytest.mark.parametrize(
    ("backend", "gpus", "processes"), [("auto", 0, 6), ("auto", 1, 6), ("auto", 8, 8), ("cuda", 3, 3), ("cpu", 8, 6)]
)
def test_one_process_a_core_or_a_gpu(monkeypatch, backend, gpus, processes):
    monkeypatch.setattr(reanalysis, "gpu_count", lambda: gpus)
    monkeypatch.setattr(reanalysis, "thread_count", lambda: 6)
    monkeypatch.setattr(reanalysis, "available_bytes", lambda: 2**40)
    engine = SimpleNamespace(settings=gt.Settings(backend=backend), least_bytes=lambda _: 0)
    assert reanalysis._process_count(SimpleNamespace(engine=engine), [np.arange(288)] * 30, None) == processes


@pytest.mark.parametrize(
    ("backend", "visible", "shares"),
    [("cuda", None, ["0", "1", "0"]), ("auto", None, ["0", "1", None]), ("auto", "5,GPU-ab", ["5", "GPU-ab", None])],
)
def test_every_visible_gpu_is_given_out(monkeypatch, backend, visible, shares):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    if visible:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert workers._share_out_gpus(3, 2, backend) == shares


def own_share():
    return os.environ["CUDA_VISIBLE_DEVICES"] if dispatch._history.has_share_of_a_gpu else None


def test_a_worker_sees_its_own_gpu_or_stays_on_the_cpu():
    context = workers._WorkerContext(["7", None])
    with ProcessPoolExecutor(1, context) as first, ProcessPoolExecutor(1, context) as second:
        shares = [first.submit(own_share), second.submit(own_share)]
        assert [share.result() for share in shares] == ["7", None]
