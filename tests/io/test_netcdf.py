import errno

import pytest
import xarray as xr

import gnss_tomo_gpu as gt
from tests.scenarios import hong_kong_slants


@pytest.fixture(scope="module")
def result():
    return gt.solve(hong_kong_slants(0, 2), geoid=0)


def test_a_result_comes_back_whole(result, tmp_path):
    gt.write_result(result, tmp_path / "result.nc")
    xr.testing.assert_identical(gt.open_result(tmp_path / "result.nc"), result)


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
