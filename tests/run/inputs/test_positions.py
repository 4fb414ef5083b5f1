"""Inputs that disagree about where a station is."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from tests.io import program_samples as programs
from tests.run import zenith_files
from tests.scenarios import hong_kong_slants

pytestmark = pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.errors.DataWarning")
SCOTLAND = {"latitude": 57.9, "longitude": -5.2, "height_m": 150.0}
BOTH_PLACES = r"S005 is at 46\.\d+°N 18\.\d+°E \d+ m and at 57\.9000°N 5\.2000°W 150 m"


def namesake(hours):
    return zenith_files.delays(hours).query("station == 'S005'").assign(**SCOTLAND, zwd_m=0.3, ztd_m=2.6)


@pytest.mark.parametrize("hours", [[0, 1], [0.5, 1.5]], ids=["same times", "other times"])
def test_two_sites_of_one_name_are_two_stations(tmp_path, hours):
    zenith_files.delays([0, 1]).to_csv(tmp_path / "ours.csv", index=False)
    namesake(hours).to_csv(tmp_path / "theirs.csv", index=False)
    with pytest.warns(gt.DataWarning, match=f"{BOTH_PLACES}, which becomes S005_57.900N_5.200W"):
        found = gt.solve(gt.Inputs(tropo=tmp_path), step="30min", end="2024-05-20T01:00", **zenith_files.COARSE)
    expected = gt.solve(zenith_files.delays([0, 1]), step="30min", **zenith_files.COARSE)
    assert_allclose(found["wet_refractivity"], expected["wet_refractivity"], rtol=1e-4)


def test_also_in_a_folder_run_where_they_never_meet(tmp_path):
    (tmp_path / "in").mkdir()
    namesake([0]).to_csv(tmp_path / "in/a.csv", index=False)
    zenith_files.delays([48]).to_csv(tmp_path / "in/b.csv", index=False)
    with pytest.warns(gt.DataWarning, match=BOTH_PLACES):
        gt.reanalyse(gt.Inputs(tropo=tmp_path / "in"), tmp_path / "out", step="24h", **zenith_files.COARSE)
    assert gt.station_residuals(gt.open_result(tmp_path / "out")).query("station == 'S005'")["latitude"].max() < 49


def test_also_within_one_table():
    with pytest.warns(gt.DataWarning, match=BOTH_PLACES):
        result = gt.solve(pd.concat([zenith_files.delays([0]), namesake([0])]), **zenith_files.COARSE)
    assert result["station_count"] == 16


def test_also_where_one_is_a_programs_output(tmp_path):
    (tmp_path / "S005.stat").write_text(programs.rtklib())
    namesake([12]).to_csv(tmp_path / "theirs.csv", index=False)
    with pytest.warns(gt.DataWarning, match="one name is used at different places"):
        delays = gt.read_tropo(tmp_path)
    assert sorted(delays.groupby("station")["latitude"].max().round(1)) == [22.3, 57.9]


def test_also_among_slants():
    slants = hong_kong_slants()[::9].astype({"station": str})
    names = sorted(slants["station"].unique())
    with pytest.warns(gt.DataWarning, match="one name is used at different places"):
        result = gt.solve(slants.replace({"station": {names[1]: names[0]}}), geoid=0, spacing_km=30)
    assert result["station_count"] == len(names)


def test_a_station_list_that_moves_a_station_names_both_positions():
    inputs = gt.Inputs(tropo=zenith_files.delays([0]), stations=pd.DataFrame([{"station": "S005", **SCOTLAND}]))
    with pytest.warns(gt.DataWarning, match=f"that of the station list.*{BOTH_PLACES}"):
        gt.solve(inputs, **zenith_files.COARSE)


def test_heights_that_differ_between_files_are_named(tmp_path):
    zenith_files.delays([0]).assign(height_m=100.0).to_csv(tmp_path / "a.csv", index=False)
    zenith_files.delays([1]).assign(height_m=144.0).to_csv(tmp_path / "b.csv", index=False)
    with pytest.warns(gt.DataWarning, match="16 stations have conflicting positions.* 100 m and at .* 144 m"):
        assert gt.read_tropo(tmp_path)["station"].nunique() == 16


def test_a_station_table_as_places_gives_the_water_above_the_antennas():
    result = gt.solve(zenith_files.delays([0]), **zenith_files.COARSE)
    stations = zenith_files.stations()
    by_table, by_name = (gt.precipitable_water_at(result, at) for at in (stations, stations["station"].tolist()))
    assert_allclose(by_table["ground_m"], stations["height_m"] - 44)
    pd.testing.assert_frame_equal(by_table, by_name)
    assert (gt.precipitable_water_at(result, stations.assign(ground_m=900.0))["ground_m"] == 900).all()
