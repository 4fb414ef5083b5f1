import errno

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.io.results import netcdf
from tests.scenarios import hong_kong_slants, run, sounding


@pytest.fixture(scope="module")
def result():
    return gt.solve(hong_kong_slants(0, 2), geoid=0)


def test_a_result_comes_back_whole(result, tmp_path):
    gt.write_result(result, tmp_path / "result.nc", exact=True)
    xr.testing.assert_identical(gt.open_result(tmp_path / "result.nc"), result)


def test_rounding_halves_a_file_and_errs_by_under_a_hundredth_of_a_ppm(tmp_path):
    options = {"geoid": 0, "spacing_km": 20, "resolution_km": 1}
    for name, rounding in {"rounded": True, "exact": False}.items():
        result = gt.solve(hong_kong_slants(0, 2)[::9], rounding=rounding, **options)
        gt.write_result(result, tmp_path / f"{name}.nc")
    xr.testing.assert_identical(gt.open_result(tmp_path / "exact.nc"), result)
    assert 2 * (tmp_path / "rounded.nc").stat().st_size < (tmp_path / "exact.nc").stat().st_size

    found = gt.open_result(tmp_path / "rounded.nc")
    for name in "wet_refractivity", "wet_refractivity_first_guess", "wet_refractivity_sigma":
        errors = abs(found[name] - result[name])
        assert 0 < errors.max() < 0.008
        assert not (errors > 0.002 * result[name]).any()
    xr.testing.assert_equal(found["precipitable_water"], result["precipitable_water"])
    gt.write_result(found, tmp_path / "again.nc")
    xr.testing.assert_identical(gt.open_result(tmp_path / "again.nc"), found)


@pytest.mark.parametrize("field", ["precipitable_water", "wet_refractivity"])
def test_only_the_chosen_fields_are_kept_and_what_needs_another_says_so(tmp_path, monkeypatch, field):
    monkeypatch.chdir(tmp_path)
    gt.write_slants(hong_kong_slants()[::9], "slants.csv")
    sounding().to_csv("sounding.csv")
    solve = "solve", "--slants", "slants.csv", "--spacing-km", 20, "--out", "field.nc"
    assert "this method has no field water; its fields are" in run(*solve, "--fields", "water", status=2)
    run(*solve, "--fields", field)
    assert {name for name, values in gt.open_result("field.nc").items() if values.ndim > 2} == {field, "ray_coverage"}
    run("plot", "field.nc", "--variable", field, "--out", "map.png")
    for command in (
        "nodes --out nodes.csv",
        "export --at HKSC --out water.csv",
        "report --out report.html",
        "validate --soundings sounding.csv",
        "plot --kind profile --at HKSC --out profile.png",
    ):
        assert "solve with no --fields, or with these among them" in run(
            command.split()[0], "field.nc", *command.split()[1:], status=2
        ), command


def test_a_failed_write_leaves_the_earlier_result(result, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "result.nc"
    path.write_text("earlier")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match=r"result.nc was not written: No space"):
        gt.write_result(result, path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "earlier")


def test_foreign_and_newer_files_are_refused(result, tmp_path):
    (tmp_path / "text.nc").write_text("hello")
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "other.nc")
    gt.write_result(result.assign_attrs(format_version=99), tmp_path / "newer.nc")
    for name, message in {"text": "cannot be read", "other": "not a gnss-tomo result", "newer": "upgrade"}.items():
        with pytest.raises(gt.InputError, match=message):
            gt.open_result(tmp_path / f"{name}.nc")


def test_a_result_is_compressed_and_can_be_appended_to(result, tmp_path):
    path = tmp_path / "result.nc"
    gt.write_result(result, path)
    with netCDF4.Dataset(path, "a") as file:
        assert all(variable.filters()["zlib"] for variable in file.variables.values() if variable.ndim > 2)
        assert file.dimensions["time"].isunlimited()
        file.institution = "ours"
    xr.Dataset({"rain": ("time", [0.0, 1.0, 2.0])}).to_netcdf(path, mode="a", engine="netcdf4")
    appended = gt.open_result(path)
    assert (appended.attrs["institution"], appended["rain"].sum()) == ("ours", 3)
    xr.testing.assert_allclose(appended.drop_vars("rain"), result, atol=0.008)


def test_a_disk_that_is_too_small_is_named(result, tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"result.nc was not written: File too large"):
            gt.write_result(result, tmp_path / "result.nc")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("method", ["optimal", "hull", "voxel-vce", "voxel-poly", "truth"])
def test_results_pass_the_cf_checker(tmp_path, method):
    suite = pytest.importorskip("compliance_checker.suite").CheckSuite()
    suite.load_all_available_checkers()
    data = gt.simulate()[1] if method == "truth" else gt.solve(hong_kong_slants(), method, geoid=0, spacing_km=20)
    gt.write_result(data, tmp_path / "result.nc")
    with netCDF4.Dataset(tmp_path / "result.nc") as file:
        groups, crashes = suite.run_all(file, ["cf:1.11"])["cf:1.11"]
    # The checker guesses from the name that "height" is above the ground. CF gives names no meaning (its §2.5).
    guess = "Coordinate variable 'height' should have standard_name='height', found: 'altitude'"
    # It also counts the stations' positions against the grid mapping, which only the fields name (§5.6).
    counts = {
        f"grid mapping latitude_longitude requires exactly one variable with standard_name {axis} to be defined"
        for axis in ("latitude", "longitude")
    }
    assert len(groups) > 10
    failed = [group for group in groups if group.value[0] < group.value[1]]
    assert ({message for group in failed for message in group.msgs} - {guess, *counts}, crashes) == (set(), {})


@pytest.mark.parametrize("epochs", [1, 3])
def test_variables_that_are_compressed_on_all_cores_are_as_the_library_would_write_them(tmp_path, monkeypatch, epochs):
    result = gt.solve(hong_kong_slants(*range(epochs))[::9], "hull", geoid=0, resolution_km=5)
    gt.write_result(result, tmp_path / "library.nc")
    monkeypatch.setattr(netcdf, "_LARGE_BYTES", 1)
    gt.write_result(result, tmp_path / "ours.nc")
    with netCDF4.Dataset(tmp_path / "library.nc") as expected, netCDF4.Dataset(tmp_path / "ours.nc", "a") as found:
        assert found.dimensions["time"].isunlimited()
        assert set(found.variables) == set(expected.variables)
        for name, variable in expected.variables.items():
            assert (found[name].filters(), found[name].chunking()) == (variable.filters(), variable.chunking())
            np.testing.assert_equal(vars(found[name]), vars(variable))
    xr.testing.assert_identical(gt.open_result(tmp_path / "ours.nc"), gt.open_result(tmp_path / "library.nc"))


def test_a_file_of_one_large_epoch_has_no_dead_room(tmp_path):
    result = gt.solve(hong_kong_slants()[::9], geoid=0, spacing_km=20, resolution_km=0.25)
    gt.write_result(result, tmp_path / "field.nc")
    with h5py.File(tmp_path / "field.nc") as file:
        stored_bytes = sum(variable.id.get_storage_size() for variable in file.values())
    assert stored_bytes > 1e6
    assert (tmp_path / "field.nc").stat().st_size < stored_bytes + 5e5
