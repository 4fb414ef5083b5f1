"""A PPP filter starts again each midnight, from a value that is far out, with a formal error that says so."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.physics.convergence import converged_delays
from tests.run import zenith_files
from tests.run.archive import MIDNIGHT
from tests.scenarios import NOON, hong_kong_slants

pytestmark = pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.errors.DataWarning")
MINUTE = np.timedelta64(1, "m")
SIGMAS_M = {0: 0.12, 5: 0.06, 10: 0.03, 15: 0.015}
METHODS = "optimal", "idw", "voxel"


def steady(minutes=range(-60, 61, 5)):
    first = zenith_files.delays([0]).drop(columns=["time", "ztd_m"])
    return first.merge(pd.DataFrame({"time": MIDNIGHT + MINUTE * np.array(minutes)}), how="cross").assign(
        ztd_sigma_m=0.002
    )


def restarting(minutes=range(-60, 61, 5)):
    table = steady(minutes)
    sigmas_m = ((table["time"] - MIDNIGHT) / MINUTE).map(SIGMAS_M)
    return table.assign(zwd_m=table["zwd_m"] - 0.6 * sigmas_m.fillna(0), ztd_sigma_m=sigmas_m.fillna(0.002))


def solve(delays, method="optimal", **options):
    return gt.solve(delays, method, **{"times": MIDNIGHT + MINUTE * np.array([0, 7])} | zenith_files.COARSE | options)


def water_mm(result):
    return result["precipitable_water"].mean(["latitude", "longitude"])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "minutes", [range(-60, 61, 5), range(-60, 11, 5), range(0, 61, 5)], ids=["both", "before", "after"]
)
def test_converged_delays_nearby_take_their_place(method, minutes):
    result = solve(restarting(minutes), method)
    assert not result["status"].any()
    assert_allclose(water_mm(result), water_mm(solve(steady(), method)), rtol=0.01)


def test_the_two_sides_are_weighted_by_their_variances_at_that_time():
    times = MIDNIGHT + MINUTE * np.array([-10, 0, 30])
    delays = pd.DataFrame({"station": "A", "time": times, "zwd_m": [0.1, 0.0, 0.2], "ztd_sigma_m": [0.002, 0.1, 0.002]})
    found = converged_delays(delays, ["zwd_m", "ztd_sigma_m"], times, ["A"])
    weights = 1 / np.array([4 + 6, 4 + 18])  # mm², with 36 more for each hour
    assert_allclose(found["zwd_m"][:, 0], [0.1, np.average([0.1, 0.2], weights=weights), 0.2])
    assert_allclose(1000 * found["ztd_sigma_m"][:, 0], [2, weights.sum() ** -0.5, 2])


def test_the_start_of_a_newer_run_does_not_replace_an_older_ones_end(tmp_path):
    steady(range(-60, 11, 5)).to_csv(tmp_path / "older.csv", index=False)
    restarting(range(0, 61, 5)).to_csv(tmp_path / "newer.csv", index=False)
    sigmas_m = gt.read_tropo(tmp_path).groupby("time")["ztd_sigma_m"].max()
    assert sigmas_m[sigmas_m > 0.002].to_dict() == {pd.Timestamp(MIDNIGHT + 15 * MINUTE): 0.015}


@pytest.mark.parametrize("method", METHODS)
def test_an_epoch_that_has_nothing_else_says_so(method):
    with pytest.warns(gt.DataWarning, match="100% of the stations have only delays with a formal error over 20 mm"):
        result = solve(restarting([0]), method, times=MIDNIGHT)
    assert result["status"] == 7
    assert np.isfinite(water_mm(result))


@pytest.mark.parametrize("method", METHODS)
def test_a_few_unconverged_stations_are_left_out(method):
    delays = pd.concat([restarting([0])[:3], steady([0])[3:]])
    with pytest.warns(gt.DataWarning, match="left out delays that had not converged in 1 epochs"):
        result = solve(delays, method, times=MIDNIGHT)
    assert (result["status"], result["station_count"]) == (0, 13)
    assert result["rays_unconverged"] >= 3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sigma_m", [0.012, 0.1])
def test_unconverged_slants_are_left_out_of_their_window(method, sigma_m):
    slants = hong_kong_slants()[::5]
    is_first = slants["time"] < NOON
    scale = np.sin(np.radians(slants["elevation_deg"])) ** -1
    spoilt = slants.assign(
        swd_m=slants["swd_m"] - 0.08 * scale * is_first, sigma_m=slants["sigma_m"] + sigma_m * scale * is_first
    )
    found, expected = (
        gt.solve(table, method, geoid=0, spacing_km=20, times=NOON) for table in (spoilt, slants[~is_first])
    )
    assert_allclose(found["wet_refractivity"], expected["wet_refractivity"], rtol=1e-5)


def test_the_error_bar_grows_with_a_formal_error_that_all_stations_share():
    delays = steady([0]).drop(columns=["gradient_north_m", "gradient_east_m"])  # constant ones tell of calm air
    results = [solve(delays.assign(ztd_sigma_m=sigma_m), times=MIDNIGHT) for sigma_m in (0.001, 0.005, 0.015)]
    sigmas = [result["wet_refractivity_sigma"].sel(height=1000).mean().item() for result in results]
    assert sigmas[0] < sigmas[1] < sigmas[2]


def test_a_delay_with_no_formal_error_counts_as_converged(tmp_path):
    steady([-5, 0]).drop(columns="ztd_sigma_m").to_csv(tmp_path / "older.csv", index=False)
    restarting([0, 5, 10]).to_csv(tmp_path / "newer.csv", index=False)
    result = solve(gt.Inputs(tropo=tmp_path))
    assert not result["status"].any()
    assert_allclose(water_mm(result), water_mm(solve(steady())), rtol=0.01)
