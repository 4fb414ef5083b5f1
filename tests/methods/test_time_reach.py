"""Neighbouring times, in a simulated pattern that drifts."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.inversion.bayes.assimilation_window import AssimilationWindow
from gnss_tomo_gpu.simulation.networks import hong_kong_stations
from gnss_tomo_gpu.simulation.scenes import PlumeScene
from gnss_tomo_gpu.simulation.slants import simulate_slants
from tests.run import zenith_files
from tests.run.archive import MIDNIGHT, as_flags
from tests.scenarios import HOUR, NOON, rmse, run

pytestmark = pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.DataWarning")
OPTIONS = {"geoid": 0, "spacing_km": 25, "resolution_km": 25, "heights": "0,1500,4000,9000", "rounding": False}
REACH = OPTIONS | {"time_reach": "2h"}
WIND_M_S = 9.0, -5.0
EPOCH = MIDNIGHT + 3 * HOUR
MINUTE = np.timedelta64(1, "m")


def true_zenith_m(latitude, longitude, time):
    seconds, rng = (time - EPOCH) / np.timedelta64(1, "s"), np.random.default_rng(1)
    east_m = 75.8e3 * (longitude - 19) - WIND_M_S[0] * seconds
    north_m = 111.2e3 * (latitude - 47) - WIND_M_S[1] * seconds
    waves = zip(*rng.normal(0, 1 / 35e3, (2, 30)), rng.uniform(0, 7, 30), strict=True)
    return 0.1 + 0.002 * sum(np.cos(east * east_m + north * north_m + phase) for east, north, phase in waves)


def delays(hours=range(7)):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform([46, 17.5], [48, 20.5], (30, 2)), columns=["latitude", "longitude"])
    table = table.assign(station=[f"S{number:03}" for number in range(30)], height_m=0.0)
    table = table.merge(pd.DataFrame({"time": MIDNIGHT + HOUR * np.arange(7)}), how="cross")
    table["zwd_m"] = true_zenith_m(table["latitude"], table["longitude"], table["time"]) + rng.normal(0, 0.001, 210)
    return table[table["time"].isin(MIDNIGHT + HOUR * np.array(hours))]


def column_error_m(result):
    field = result["wet_refractivity"].sel(time=EPOCH, height=slice(0, None))
    return float((1e-6 * field.integrate("height") - true_zenith_m(field["latitude"], field["longitude"], EPOCH)).std())


def assert_same_field(one, other):
    xr.testing.assert_allclose(one["wet_refractivity"], other["wet_refractivity"])


@pytest.fixture(scope="module")
def whole():
    return gt.solve(delays(), **REACH)


def test_it_finds_the_wind_and_fills_the_gaps_between_stations(whole):
    middle = whole.sel(time=EPOCH)
    assert (middle["drift_east"].item(), middle["drift_north"].item()) == pytest.approx(WIND_M_S, abs=2.5)
    assert whole["neighbour_count"].data.tolist() == [60, 90, 120, 120, 120, 90, 60]
    alone = gt.solve(delays(), **OPTIONS)
    assert column_error_m(whole) < 0.7 * column_error_m(alone)
    assert "neighbour_count" not in alone


def test_a_result_depends_on_all_within_the_reach_and_on_nothing_else(whole):
    assert_same_field(gt.solve(delays(range(1, 6)), times=[EPOCH], **REACH), whole.sel(time=[EPOCH]))
    for hours in (range(2, 6), range(1, 5)):
        fewer = gt.solve(delays(hours), times=[EPOCH], **REACH)
        assert abs(fewer["wet_refractivity"] - whole["wet_refractivity"]).max() > 0.01


def test_a_lasting_offset_is_put_down_to_its_station():
    table = delays()
    result = gt.solve(table.assign(zwd_m=table["zwd_m"] + 0.005 * (table["station"] == "S007")), **REACH)
    offsets_m = result["station_offset"].sel(time=EPOCH).to_numpy()
    assert offsets_m.argmax() == 7
    assert 0.002 < offsets_m[7] < 0.005


def test_a_wild_delay_at_another_time_does_no_harm(whole):
    table = delays()
    is_wild = (table["station"] == "S007") & (table["time"] == EPOCH - HOUR)
    result = gt.solve(table.assign(zwd_m=table["zwd_m"] + 0.15 * is_wild), times=[EPOCH], **REACH)
    assert column_error_m(result) < 1.1 * column_error_m(whole)


def test_a_folder_of_days_reaches_over_midnight(tmp_path):
    table = delays().assign(time=lambda table: table["time"] - 3 * HOUR)
    run("solve", "--tropo", zenith_files.write(tmp_path, table)["tropo"], *as_flags(REACH), "--out", f"{tmp_path}/out/")
    assert_same_field(gt.open_result(tmp_path / "out"), gt.solve(table, **REACH))


def test_watch_and_the_solver_look_only_back(tmp_path):
    past = gt.solve(delays(range(4)), times=[EPOCH], **REACH)
    tropo = zenith_files.write(tmp_path, delays())["tropo"]
    run("watch", "--tropo", tropo, *as_flags(REACH), "--once", "--out", tmp_path / "out")
    assert_same_field(gt.open_result(tmp_path / "out").sel(time=[EPOCH]), past)

    solver = gt.Solver(delays(), **REACH)
    results = [solver.solve(delays([hour])) for hour in range(4)]
    assert [result["neighbour_count"].item() for result in results] == [0, 30, 60, 60]
    assert_same_field(results[-1], past)


def test_true_slants_drift_within_their_window():
    times = NOON + np.timedelta64(10, "m") * np.arange(-5, 6)
    options, ratios = {"geoid": 0, "times": [NOON], "window": "2h"}, []
    for seed in range(3):
        scene = PlumeScene(hong_kong_stations(), NOON, seed)
        slants = simulate_slants(hong_kong_stations(), times, scene)[::2]
        still, drifting = gt.solve(slants, **options), gt.solve(slants, **options, time_reach="1h")
        assert drifting["drift_east"] > 3
        ratios.append(rmse(drifting, scene) / rmse(still, scene))
    assert max(ratios) < 1
    assert np.mean(ratios) < 0.9


def test_another_method_says_that_it_does_not_use_it():
    with pytest.warns(gt.DataWarning, match="--time-reach is not used: the method is idw"):
        gt.solve(delays([0]), "idw", **REACH)


@pytest.mark.parametrize(("last_minute", "minutes"), [(27, []), (31, [30]), (48, [40]), (89, [60])])
def test_a_delay_counts_once_and_at_its_own_time(monkeypatch, last_minute, minutes):
    found, start = [], AssimilationWindow.__init__

    def noting(self, batch, looks, *more):
        found.extend(looks.seconds[~looks.is_own] / 60)
        start(self, batch, looks, *more)

    monkeypatch.setattr(AssimilationWindow, "__init__", noting)
    times = pd.DataFrame({"time": EPOCH + MINUTE * np.arange(-27, last_minute + 1)})
    table = delays([3]).drop(columns="time").merge(times, how="cross")
    result = gt.solve(table, times=[EPOCH], sampling="5min", **REACH)
    assert result["neighbour_count"].item() == 30 * len(minutes)
    assert sorted(set(found)) == pytest.approx(minutes)


@pytest.mark.parametrize(("reach", "count"), [("10min", 0), ("1h", 60)])
def test_a_reach_shorter_than_the_window_is_warned_of(reach, count):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = gt.solve(delays(), times=[EPOCH], time_reach=reach, **OPTIONS)
    assert result["neighbour_count"].item() == count
    assert any("shorter than the window of 60 min" in str(each.message) for each in caught) == (count == 0)
