import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.inversion.priors import Priors
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.physics.refractivity import saturation_vapour_pressure
from tests.io.product_samples import IGRA, WYOMING_CSV, wyoming
from tests.physics.sky import minutes

pytestmark = pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.errors.DataWarning")


@pytest.mark.parametrize("tags", ["", "<[^>]*>"], ids=["page", "text"])
def test_wyoming_lists(save, tags):
    with pytest.warns(gt.DataWarning, match="left out 4 rows"):
        table = gt.read_soundings(save(re.sub(tags, "", wyoming(0) + wyoming(12))))
    assert set(table["station"]) == {"01234"}
    assert_array_equal(table["time"], minutes([0, 0, 720, 720]))
    levels = [[-18.15, 178.45, 85, 990, 299.65, 295.65], [-18.15, 178.45, 1500, 850, 290.15, 269.15]]
    assert_allclose(table.iloc[:, 2:], levels * 2)


def test_wyoming_csv_keeps_the_launch_time_and_place(save):
    table = gt.read_soundings(save(WYOMING_CSV + WYOMING_CSV.replace(" 11:", " 23:")))
    assert set(table["station"]) == {"18.15S_178.45E"}
    assert table["time"].dt.strftime("%H:%M:%S").tolist() == ["11:05:00"] * 3 + ["23:05:00"] * 3
    assert_allclose(table.iloc[2, 2:].tolist(), [-18.15, 178.45, 1500, 850, 290.15, 287.15])


def test_igra(save):
    with pytest.warns(gt.DataWarning, match="1 levels have no height"):
        table = gt.read_soundings(save(IGRA))
    assert_array_equal(table["time"], minutes([-45, -45, -45, 720]))
    assert_allclose(table["height_m"], [100, 1025, 1900, 100], atol=1)  # the warmer layer is the thicker
    assert_allclose(table.iloc[2, 2:].tolist(), [-18.15, -178.45, 1900, 810, 262.65, 260.65])
    vapour_hpa, saturated_hpa = saturation_vapour_pressure(table.loc[1, ["dewpoint_K", "temperature_K"]].tolist())
    assert vapour_hpa / saturated_hpa == pytest.approx(0.5)
    with pytest.warns(gt.DataWarning, match="last sounding, which is cut short"):
        pd.testing.assert_frame_equal(gt.read_soundings(save(IGRA[: IGRA.rindex("21     0")])), table[:3])


@pytest.mark.parametrize("content", [wyoming(latitude="******"), re.sub(r"-18.1\d00", "-99.9900", WYOMING_CSV)])
def test_an_unknown_position_is_nan_and_gives_no_prior(save, content):
    table = gt.read_soundings(save(content))
    assert table[["latitude", "longitude"]].isna().all(axis=None)
    stations = pd.DataFrame({"latitude": [-18.0], "longitude": [178.0], "height_m": [0.0]})
    deep = table.assign(height_m=np.linspace(0.0, 9000.0, len(table)))
    with pytest.warns(gt.DataWarning, match="left out 1 prior soundings with no position"):
        assert not Priors.from_soundings(deep, Domain(stations, gt.Settings(geoid=0), 0.0)).times.size


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("<BODY>\nCan't get 01234 TST Observations at 03Z 04 Feb 2024.\n", "line 2: .*error page.*Can't get 01234"),
        (wyoming()[:250], "cut short"),
        (IGRA.replace("    5 ncdc", "    6 ncdc"), "line 1: the sounding does not have as many levels"),
        (WYOMING_CSV + WYOMING_CSV.replace("-18.", "-28."), "several places"),
    ],
    ids=["error page", "cut", "count", "joined"],
)
def test_faults_are_named(save, content, cause):
    with pytest.raises(gt.InputError, match=cause):
        gt.read_soundings(save(content))
