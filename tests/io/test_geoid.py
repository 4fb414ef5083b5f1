import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyproj import Transformer

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.io.formats.gtx import read_gtx
from tests.io.product_samples import gtx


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
