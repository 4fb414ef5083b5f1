import gnss_tomo_gpu as gt
from tests.scenarios import run


def test_two_hungarian_days_beat_their_first_guess(shared_data, tmp_path):
    data, out = shared_data / "hungary", tmp_path / "hungary.nc"
    inputs = "--tropo", data / "tropo/CO2403[67]*", "--stations", data / "METEONET.CRD", "--prior", data / "prior"
    grid = "--geoid", 44, "--region", 45.5, 49.7, 15.5, 26, "--step", "12h"
    assert "Solved 4 of 4" in run(
        "solve", *inputs, *grid, "--start", "2024-02-05", "--end", "2024-02-06T12:00", "--out", out
    )
    run("report", out, "--soundings", data / "soundings", "--out", tmp_path / "report.html")
    overall = gt.validate(gt.open_result(out), data / "soundings").iloc[:2].set_index("field")["rmse"]
    assert overall["solution"] < overall["first guess"]
