import re
import subprocess
import sys

import xarray as xr

import gnss_tomo_gpu as gt
from tests.scenarios import hong_kong_slants, run


def test_the_demo_says_what_it_is_and_beats_its_first_guess(tmp_path):
    output = run("demo", "--out", tmp_path)
    guess, solution = map(float, re.search(r"first guess ([\d.]+) ppm, solution ([\d.]+) ppm", output).groups())
    assert "simulated" in output
    assert solution < 0.9 * guess
    assert "Simulated" in gt.open_result(tmp_path / "demo.nc").attrs["comment"]
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_solve_takes_several_paths_after_one_flag(tmp_path):
    slants = hong_kong_slants(0, 2)
    gt.write_slants(slants[:1000], tmp_path / "a.csv")
    gt.write_slants(slants[1000:], tmp_path / "b.csv.gz")
    output = run(
        "solve", "--slants", tmp_path / "a.csv", tmp_path / "b.csv.gz", "--geoid", -2, "--out", tmp_path / "r.nc"
    )
    assert "Solved 2 of 3 epochs" in output
    assert "Flagged, no data: 1, the first at 2024-05-20T13:00" in output
    expected = gt.solve(slants, geoid=-2)["wet_refractivity"]
    xr.testing.assert_allclose(gt.open_result(tmp_path / "r.nc")["wet_refractivity"], expected, atol=0.01)


def test_bad_input_exits_with_2_and_harms_nothing(tmp_path):
    good, bad, out = tmp_path / "good.csv", tmp_path / "bad.csv", tmp_path / "r.nc"
    gt.write_slants(hong_kong_slants(), good)
    lines = good.read_text().splitlines()
    bad.write_text("\n".join([*lines[:5], lines[5].replace("22.296", "north"), *lines[6:]]))
    out.write_text("earlier")
    for arguments, message in [
        (["--slants", bad], "bad.csv, line 6"),
        (["--slants", tmp_path / "absent"], "no such file"),
        (["--orbits", good], "give tropo, or slants"),
        (["--slants", good, "--orbits", good], "do not give orbits"),
        (["--slants", good, "--start", "2020-01-01", "--end", "2020-01-01"], "no epoch has a usable ray"),
        (["--slants", out], "one of the input files"),
    ]:
        output = run("solve", *arguments, "--out", out, status=2)
        assert message in output
        assert "Traceback" not in output
    assert out.read_text() == "earlier"


def test_import_and_help_load_no_heavy_library():
    code = "import sys, gnss_tomo_gpu.cli.main; print({'numpy', 'numba', 'pandas', 'cupy'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"


def test_solving_written_slants_equals_solving_the_zenith_delays(shared_data, tmp_path):
    data = shared_data / "hungary"
    files = ["--tropo", data / "tropo/CO24036[MN]*", "--stations", data / "METEONET.CRD"]
    files += ["--orbits", data / "orbits/CDU23002*"]
    span = ["--start", "2024-02-05T11:00", "--end", "2024-02-05T12:00"]
    place = ["--geoid", 44, "--region", 45.5, 49.7, 15.5, 26, "--method", "idw", "--spacing-km", 60]
    run("slants", *files, *span, "--out", tmp_path / "slants.csv")
    run("solve", *files, *span, *place, "--out", tmp_path / "direct.nc")
    run("solve", "--slants", tmp_path / "slants.csv", *span, *place, "--out", tmp_path / "via.nc")
    direct, via = (gt.open_result(tmp_path / name)["wet_refractivity"] for name in ("direct.nc", "via.nc"))
    assert direct.notnull().all()
    assert abs(direct.to_numpy() - via.to_numpy()).max() < 0.01
