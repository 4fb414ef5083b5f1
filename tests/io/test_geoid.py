import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyproj import Transformer

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.io.formats.gtx import read_gtx
from gnss_tomo_gpu.physics.geoid import egm96
from tests.io.product_samples import gtx
from tests.run.zenith_files import COARSE, delays


@pytest.mark.parametrize(("corner", "shape"), [((-20, 178, 2), (3, 3)), ((-90, -180, 45), (5, 8))])
def test_sampling_agrees_with_proj(tmp_path, corner, shape):
    rng, path = np.random.default_rng(0), tmp_path / "geoid.gtx"
    path.write_bytes(gtx(rng.uniform(-90, 80, shape), *corner))
    latitude, longitude = rng.uniform(-20, -16, 50), (rng.uniform(178, 182, 50) + 180) % 360 - 180
    proj = Transformer.from_pipeline(f'+proj=vgridshift +grids="{path}" +multiplier=1')
    assert_allclose(read_gtx(path).sample_m(latitude, longitude), proj.transform(longitude, latitude, 0 * latitude)[2])


def test_holes_and_the_outside_are_nan(save):
    grid = read_gtx(save(gtx([[1, 2, -88.8888], [3, 4, 5]])))
    assert_allclose(grid.sample_m([-19, -19, -21, -19], [179, -179, 179, 177]), [2.5, np.nan, np.nan, np.nan])


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"short", "too short"), (b"text " * 20, "not a GTX"), (gtx(np.ones((2, 2)))[:-1], "56 bytes")],
)
def test_other_files_are_refused(save, content, cause):
    with pytest.raises(gt.InputError, match=cause):
        read_gtx(save(content))


def test_the_setting_survives_json(tmp_path):
    settings = gt.Settings(geoid=tmp_path / "geoid.gtx")
    assert gt.Settings.from_mapping(json.loads(json.dumps(settings.as_mapping()))) == settings


def test_the_shipped_geoid_is_within_its_stated_error_of_the_whole_egm96():
    path = Path("/usr/share/proj/egm96_15.gtx")
    if not path.exists():
        pytest.skip("the package proj-data is not installed")
    whole, latitude = read_gtx(path).heights_m, np.linspace(-90, 90, 721)[:, None]
    errors_m = egm96().sample_m(latitude, np.arange(-180, 180, 0.25)) - whole
    assert np.sqrt(np.average((errors_m**2).mean(axis=1), weights=np.cos(np.radians(latitude[:, 0])))) < 0.145
    assert abs(errors_m).max() < 3.95


@pytest.mark.filterwarnings("error::gnss_tomo_gpu.DataWarning")
def test_it_is_used_when_no_geoid_is_given():
    result = gt.solve(delays([0]), **COARSE | {"geoid": None})
    geoid_m = delays([0])["height_m"].to_numpy() - result["station_height"]
    assert 39 < geoid_m.min() < geoid_m.max() - 3 < 45  # it falls from the Alps to the plain
    assert result.attrs["geoid"].startswith("EGM96 on a 0.5 degree grid, good to about")


@pytest.mark.parametrize(
    ("given", "cause"), [(-44, "wrong sign"), (0, "only if station heights"), (60, "too far"), ("unknown", "unknown")]
)
def test_a_geoid_that_is_far_from_it_is_warned_of(given, cause):
    with pytest.warns(gt.DataWarning, match=rf"{cause}.*EGM96 has \+44 m"):
        gt.solve(delays([0]), **COARSE | {"geoid": given})


def test_a_grid_with_the_wrong_sign_is_too(tmp_path):
    (tmp_path / "geoid.gtx").write_bytes(gtx(np.full((3, 3), -44.0), 40, 10, 10))
    with pytest.warns(gt.DataWarning, match="wrong sign"):
        gt.solve(delays([0]), **COARSE | {"geoid": tmp_path / "geoid.gtx"})
