"""A result in GDAL and CDO themselves."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pyproj import Transformer

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.io.results import netcdf
from tests.run import zenith_files
from tests.scenarios import run

pytestmark = pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.errors.DataWarning")
GRID = "gridtype=lonlat\nxsize=5\nysize=4\nxfirst=17.5\nxinc=0.7\nyfirst=46.3\nyinc=0.4\n"


def program(*words):
    """Its output. It must not complain."""
    if shutil.which(words[0]) is None and not os.environ.get("CI"):
        pytest.skip(f"{words[0]} is not installed")
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.fixture(params=["optimal", "hull", "voxel-poly", "optimal, in chunks"])
def result(request, tmp_path, monkeypatch):
    """Of two epochs. It is in whole.nc, and they are in 0.nc and 1.nc."""
    method, _, in_chunks = request.param.partition(", ")
    if in_chunks:
        monkeypatch.setattr(netcdf, "_LARGE_BYTES", 1)
    monkeypatch.chdir(tmp_path)
    solved = gt.solve(zenith_files.delays([0, 1]), method, **zenith_files.COARSE | {"terrain": "stations"})
    gt.write_result(solved, "whole.nc")
    for epoch in 0, 1:
        gt.write_result(solved.isel(time=[epoch]), f"{epoch}.nc")
    return solved


def test_gdal_puts_the_map_in_its_place(result):
    program("gdalwarp", "-q", "-t_srs", "EPSG:3035", "NETCDF:whole.nc:precipitable_water", "map.tif")
    centre_m = json.loads(program("gdalinfo", "-json", "map.tif"))["cornerCoordinates"]["center"]
    centre_deg = Transformer.from_crs(3035, 4326, always_xy=True).transform(*centre_m)
    assert_allclose(centre_deg, [result["longitude"].mean(), result["latitude"].mean()], atol=0.2)

    cell = result["wet_refractivity"].isel(time=0, height=5, latitude=2, longitude=3)
    place = float(cell["longitude"]), float(cell["latitude"])
    value = program("gdallocationinfo", "-valonly", "-wgs84", "-b", 6, "NETCDF:whole.nc:wet_refractivity", *place)
    assert float(value) == pytest.approx(float(cell))


def test_cdo_regrids_the_whole_file(result):
    Path("grid.txt").write_text(GRID)
    program("cdo", "-s", "remapbil,grid.txt", "whole.nc", "regridded.nc")
    regridded = gt.open_result("regridded.nc")
    for name in "wet_refractivity", "surface_height":
        expected = result[name].interp(latitude=regridded["latitude"].data, longitude=regridded["longitude"].data)
        is_known = np.isfinite(expected.data)
        assert is_known.any()
        assert_allclose(regridded[name].data[is_known], expected.data[is_known], rtol=1e-4)


def test_what_cdo_has_merged_is_still_a_result(result):
    program("cdo", "-s", "mergetime", "1.nc", "0.nc", "merged.nc")
    merged = gt.open_result("merged.nc")
    for name in "time", "wet_refractivity", "precipitable_water", "surface_height", "status":
        xr.testing.assert_equal(merged[name].variable, result[name].variable)
    assert merged.attrs["format_version"] == result.attrs["format_version"]
    run("plot", "merged.nc", "--out", "map.png")
    run("report", "merged.nc", "--out", "report.html")
    assert "as a copy made by CDO does" in run("nodes", "merged.nc", "--out", "nodes.csv", status=2)


def test_cdos_copy_of_an_older_format_opens(tmp_path):
    stored = Path(__file__).parents[2] / "releases/release2/run/2024-05-20.nc"
    program("cdo", "-s", "-w", "seltimestep,1", stored, tmp_path / "first.nc")
    assert gt.open_result(tmp_path / "first.nc").attrs["format_version"] == 2


def test_xarray_alone_finds_the_same_variables_and_coordinates(result):
    xr.testing.assert_equal(xr.load_dataset("whole.nc"), result)
    xr.testing.assert_identical(gt.open_result("whole.nc"), result)
