import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pvlib.location import lookup_altitude

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.io.formats import terrain
from gnss_tomo_gpu.io.formats.terrain import coarse_terrain, read_terrain

ACROSS_THE_SEAMS = {"date line": (-20, -15, 176, 183), "meridian": (40, 45, -4, 3)}


def hills_m(latitude, longitude):
    return 2000 + 10 * latitude + 900 * np.sin(np.radians(2 * longitude))


def world(west=-180.0, count=360, names=("lat", "lon")):
    latitude, longitude = np.arange(90.0, -91, -1), west + np.arange(count)
    heights = hills_m(latitude[:, None], longitude)
    return xr.Dataset({"elevation": (names, heights)}, dict(zip(names, (latitude, longitude), strict=True)))


FORMS = {
    "plain": world(),
    "from 0": world(0.0),
    "seam twice": world(count=361),
    "GMT": world(names=("y", "x")).rename(elevation="z").sortby("y"),
    "transposed": world().transpose(),
    "among others": world().assign(mask=world()["elevation"] * 0),
    "feet": world().assign(elevation=(world()["elevation"] / 0.3048).assign_attrs(units="ft")),
    "in words": world().assign(elevation=world()["elevation"].assign_attrs(units="meters above sea level")),
    "m a.s.l.": world().assign(elevation=world()["elevation"].assign_attrs(units="m a.s.l.")),
    "geopotential": (world()["elevation"] * 9.80665).assign_attrs(units="m**2 s**-2").expand_dims("time").rename("z"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("region", ACROSS_THE_SEAMS.values(), ids=ACROSS_THE_SEAMS)
def test_every_layout_gives_the_same_heights(tmp_path, form, region):
    FORMS[form].to_netcdf(tmp_path / "dem.nc")
    latitude, longitude = np.linspace(*region[:2], 9)[:, None], np.linspace(*region[2:], 30)
    heights_m = read_terrain(tmp_path / "dem.nc", region).sample_m(latitude, longitude)
    assert_allclose(heights_m, hills_m(latitude, longitude), atol=0.1)


def test_a_grid_that_was_cut_to_the_region_reaches_its_edges_and_no_further(tmp_path):
    world().sel(lat=slice(49, 46), lon=slice(16, 24)).to_netcdf(tmp_path / "dem.nc")
    cut = read_terrain(tmp_path / "dem.nc", (45.5, 49.5, 15.5, 24.5))
    assert_allclose(cut.sample_m([45.5, 49.5], [15.5, 24.5]), hills_m(np.array([46, 49]), np.array([16, 24])), atol=0.1)
    assert np.isnan(cut.sample_m([45.4, 47], [20, 24.6])).all()


def test_a_fine_grid_is_thinned_and_still_covers_the_region(tmp_path, monkeypatch):
    monkeypatch.setattr(terrain, "MOST_NODES_A_SIDE", 10)
    world().to_netcdf(tmp_path / "dem.nc")
    thinned = read_terrain(tmp_path / "dem.nc", (0, 40, 160, 200))
    assert max(thinned.heights_m.shape) < 15
    assert_allclose(thinned.sample_m([0, 40], [160, 200]), hills_m(np.array([0, 40]), np.array([160, 200])), atol=4)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (world().assign_coords(lat=5e6 + 1000 * world()["lat"]), "latitude in degrees; gdalwarp"),
        (world().rename(elevation="a").assign(b=world()["elevation"]), "named elevation; it has a, b"),
        (world().expand_dims(time=2), "must be one map"),
        (world().assign(elevation=world()["elevation"].assign_attrs(units="K")), "in K, which is no height"),
        (world() * 0 - 32768, "-32768 m.*_FillValue"),
        (world().sel(lon=slice(100, 120)), "does not reach the region"),
    ],
)
def test_what_is_no_terrain_is_refused(tmp_path, data, cause):
    data.to_netcdf(tmp_path / "dem.nc")
    with pytest.raises(gt.InputError, match=f"dem.nc: .*{cause}"):
        read_terrain(tmp_path / "dem.nc", (45, 50, 15, 25))


def test_other_files_are_refused(save, tmp_path):
    with pytest.raises(gt.InputError, match="must be NetCDF"):
        read_terrain(save(b"II*\0 a GeoTIFF"), (45, 50, 15, 25))
    with pytest.raises(gt.InputError, match="cannot be read"):
        read_terrain(tmp_path / "absent.nc", (45, 50, 15, 25))


@pytest.mark.parametrize("region", [(45, 48, 10, 14), (64, 69, 177, 184)])
def test_the_coarse_grid_is_read_as_pvlib_reads_it(region):
    coarse = coarse_terrain(region)
    for row, column in np.random.default_rng(0).integers(0, 36, (20, 2)):
        latitude, longitude = coarse.latitudes[row], (coarse.longitudes[2 * column % 48] + 180) % 360 - 180
        assert coarse.sample_m(latitude, longitude) == pytest.approx(lookup_altitude(latitude, longitude))


def test_the_rock_under_greenlands_ice_is_not_its_ground():
    coarse = coarse_terrain((62, 78, -60, -12))
    summit_m, iceland_m = coarse.sample_m([72.6, 64.8], [-38.5, -18.8])
    assert np.isnan(summit_m)
    assert iceland_m > 600
