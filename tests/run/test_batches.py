"""An epoch's result does not depend on its batch, the threads or the span."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.compute.runtime.threads import limited_threads
from gnss_tomo_gpu.inversion.bayes.observations import Observations
from gnss_tomo_gpu.inversion.status import Status
from gnss_tomo_gpu.run import engine
from tests.scenarios import HOUR, NOON, hong_kong_slants, mapping, rebuilt, sounding

pytestmark = pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.DataWarning")
COARSE = {"geoid": 0, "spacing_km": 20, "heights": (0, 1000, 2500, 5000, 9000), "step": "1h"}


def varied_epochs():
    """Mapped slants of all, of fewer and of two stations; a bad station; full SWDs; and too dry delays."""
    hours = [hong_kong_slants(hour).query("satellite < 'E'") for hour in range(7)]
    smooth = [rebuilt(hour) for hour in hours]
    biased = smooth[3].assign(swd_m=smooth[3]["swd_m"] + 0.06 * mapping(smooth[3]) * (smooth[3]["station"] == "HKKT"))
    few, two = smooth[1].query("station > 'HKKT'"), smooth[2].query("station < 'HKKS'")
    return pd.concat([smooth[0], few, two, biased, hours[4], smooth[5].assign(swd_m=1e-4), smooth[6]])


def knowledge():
    """Each kind reaches only some of the epochs."""
    launches = [sounding(NOON + 2 * HOUR), sounding(NOON + 4 * HOUR, 293, station="B", place=(22.6, 113.9))]
    met = pd.DataFrame({"station": "HKCL", "time": [NOON], "temperature_K": 300, "relative_humidity_percent": 70})
    nodes = pd.MultiIndex.from_product(
        [[NOON + 6 * HOUR], (20, 25), (110, 120)], names=["time", "latitude", "longitude"]
    )
    return {"prior": pd.concat(launches), "met": met, "vmf": nodes.to_frame(index=False).assign(aw=6e-4)}


@pytest.mark.parametrize(
    "options", [{}, {"gradient_noise_mm": 0.5}, *({"method": m} for m in ("idw", "hull", "voxel"))], ids=str
)
def test_an_epoch_has_the_same_bits_alone_and_in_any_batch(options, monkeypatch):
    slants, options = varied_epochs(), COARSE | knowledge() | options
    with limited_threads(1):
        together = gt.solve(slants, **options)
    assert together["status"].to_numpy().tolist() == [0, 0, 0, 0, 0, Status.UNPHYSICAL, 0]
    xr.testing.assert_identical(gt.solve(slants, **options), together)
    later = gt.solve(slants, start=NOON + 3 * HOUR, **options)
    xr.testing.assert_equal(later, together.isel(time=slice(3, None)))
    monkeypatch.setattr(engine, "MOST_EPOCHS_A_CHUNK", 1)
    xr.testing.assert_identical(gt.solve(slants, **options), together)


def test_an_epoch_whose_solve_fails_is_flagged_alone(monkeypatch):
    slants = pd.concat([rebuilt(hong_kong_slants(hour)) for hour in range(3)])
    sound, table = gt.solve(slants, **COARSE), Observations.table
    monkeypatch.setattr(
        Observations, "table", lambda rows: table(rows._replace(variances=rows.variances - 1e6 * (rows.epochs == 1)))
    )
    with limited_threads(1):
        result = gt.solve(slants, backend="cpu", **COARSE)
    assert result["status"].to_numpy().tolist() == [0, Status.SINGULAR, 0]
    assert result["wet_refractivity"][1].isnull().all()
    assert np.isfinite(result["wet_refractivity_first_guess"][1]).all()
    xr.testing.assert_equal(result.isel(time=[0, 2]), sound.isel(time=[0, 2]))


def test_a_station_that_moves_is_where_each_epoch_says():
    slants = pd.concat([rebuilt(hong_kong_slants(hour)) for hour in range(2)], ignore_index=True)
    has_moved = (slants["station"] == "HKKT") & (slants["time"] > NOON + np.timedelta64(30, "m"))
    moved = slants.assign(height_m=slants["height_m"] + 100 * has_moved)
    before, after = (gt.solve(table, **COARSE)["station_departure"] for table in (slants, moved))
    xr.testing.assert_equal(before[0], after[0])
    assert 0.005 < (after - before)[1][before["station_name"] == "HKKT"] < 0.02
