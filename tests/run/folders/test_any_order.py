"""However its files come, a folder ends as a fresh solve of the final files would."""

import json
import tempfile
import threading
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

import gnss_tomo_gpu as gt
from tests.run import zenith_files
from tests.run.archive import MIDNIGHT
from tests.run.zenith_files import COARSE
from tests.scenarios import HOUR, sounding

pytestmark = pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.errors.DataWarning")
OPTIONS = COARSE | {"step": "30min", "spacing_km": 200, "resolution_km": 200}
KINDS = "tropo", "met", "vmf", "prior"
HOURS = 0, 1, 3  # the epochs between the last two are interpolated across the file that never comes


@cache
def text_of(name, is_wrong):
    """Each file has a first version that may be wrong, and a right one."""
    kind, hour, error = name.split("/")[0], int(name.split("/")[1]), 0.01 * is_wrong
    time = MIDNIGHT + hour * HOUR
    if kind == "tropo":
        totals = zenith_files.delays([hour]).drop(columns="zwd_m")
        return totals.assign(ztd_m=totals["ztd_m"] + error).to_csv(index=False)
    if kind == "met":
        weather = {"pressure_hPa": 990 + hour + 300 * error, "temperature_K": 290, "relative_humidity_percent": 70}
        return zenith_files.stations()[:3].assign(time=time, **weather).to_csv(index=False)
    if kind == "prior":
        return sounding(time, 280 + hour + 300 * error, place=(47, 19)).to_csv(index=False)
    nodes = [
        f"{time},{north},{east},100,0.00058,{2.27 + error + hour / 600}" for north in (40, 50) for east in (10, 20, 30)
    ]
    return "\n".join(["time,latitude,longitude,height_m,aw,zhd_m", *nodes])


NAMES = [*(f"{kind}/{hour}" for kind in ("tropo", "met") for hour in HOURS), "vmf/0", "vmf/6", "prior/-6", "prior/1"]


@st.composite
def deliveries(draw):
    """Groups of (name, is_wrong), each followed by a look or, if it ends in None, by a restart."""
    corrected = draw(st.lists(st.sampled_from(NAMES), max_size=3, unique=True))
    order = draw(st.permutations(NAMES + corrected))
    groups = [[]]
    for place, name in enumerate(order):
        groups[-1].append((name, name in order[place + 1 :]))
        if (then := draw(st.sampled_from(["look", "restart", "more", "more"]))) != "more":
            groups[-1] += [None] * (then == "restart")
            groups.append([])
    return groups


def deliver(folder, group):
    for name, is_wrong in filter(None, group):
        (folder / name).write_text(text_of(name, is_wrong))


def inputs_in(folder):
    for kind in KINDS:
        (folder / kind).mkdir(exist_ok=True)
    return gt.Inputs(**{kind: folder / kind for kind in KINDS})


def follow_by_watch(folder, groups):
    inputs, remaining = inputs_in(folder), list(groups)
    while remaining:
        stop = threading.Event()

        def between_looks(_, stop=stop):
            group = remaining.pop(0) if remaining else [None]
            deliver(folder, group)
            if None in group:
                stop.set()

        stop.wait = between_looks
        gt.watch(inputs, folder / "out", interval_s=1e-9, stop=stop, **OPTIONS)
    gt.watch(inputs, folder / "out", once=True, **OPTIONS)
    assert not json.loads((folder / "out/status.json").read_text())["problems"]


def follow_by_reanalysis(folder, groups):
    inputs_in(folder)
    for group in groups:
        deliver(folder, group)
        given_kinds = {kind: folder / kind for kind in KINDS if any((folder / kind).iterdir())}
        if "tropo" in given_kinds:
            gt.reanalyse(gt.Inputs(**given_kinds), folder / "out", **OPTIONS)


@cache
def fresh():
    with tempfile.TemporaryDirectory() as scratch:
        inputs = inputs_in(Path(scratch))
        deliver(Path(scratch), [(name, False) for name in NAMES])
        return gt.solve(inputs, **OPTIONS)


@pytest.mark.parametrize("follow", [follow_by_watch, follow_by_reanalysis])
@seed(21)
@settings(
    max_examples=8, deadline=None, database=None, phases=[Phase.generate], suppress_health_check=list(HealthCheck)
)
@given(deliveries())
def test_the_folder_equals_a_fresh_solve(follow, groups):
    with tempfile.TemporaryDirectory() as scratch:
        follow(Path(scratch), groups)
        found = gt.open_result(Path(scratch) / "out")
    assert found.sizes["time"] == 7
    assert np.all(found["optional_inputs"] == "met, prior, vmf")
    xr.testing.assert_allclose(found, fresh(), rtol=1e-5, atol=1e-4)
