"""Real output of the PPP programs, and the formats that come with it. Each value is read off its file."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.physics.geodesy import ecef_from_geodetic
from gnss_tomo_gpu.physics.mapping import niell
from tests.scenarios import run

DIRECTION = ["azimuth_deg", "elevation_deg"]


@pytest.fixture
def formats(shared_data):
    return shared_data / "formats"


def xyz_m(table, row=0):
    return ecef_from_geodetic(*table[["latitude", "longitude", "height_m"]].iloc[row])


def residual_of(table, satellite, row=0):
    return table.loc[table["satellite"] == satellite, ["residual_m", *DIRECTION]].iloc[row].tolist()


def test_pride_2(formats):
    folder = formats / "pride/v2.0_abmf_2020001"
    delays, residuals = gt.read_tropo(folder), gt.read_residuals(folder)
    assert (len(delays), delays["time"][0]) == (120, pd.Timestamp("2019-12-31T23:59:42"))
    assert_allclose(delays.loc[0, ["zhd_m", "zwd_m"]].tolist(), [2.311560, 0.194284 + 0.036431])
    assert_allclose(delays[["gradient_north_m", "gradient_east_m"]], [[-0.000265, -0.000231]] * 120)
    assert_allclose(xyz_m(delays), [2919785.80, -5383744.98, 1774604.875], atol=0.02)
    assert len(residuals) == 5058 // 2
    assert residual_of(residuals, "C30", -1) == pytest.approx([0, 360 - 120.752, 33.256])


def test_slants_of_the_abmf_hour_agree_with_prides_directions_and_residuals(formats, tmp_path):
    folder, out = formats / "pride/v2.0_abmf_2020001", tmp_path / "slants.csv"
    span = "--start", "2020-01-01T00:29:42", "--end", "2020-01-01T00:29:42", "--sampling", "30s"
    run("slants", "--tropo", folder, *span, "--out", out)
    own, residuals = gt.read_slants(out), gt.read_residuals(folder).query("elevation_deg >= 10")
    assert_allclose(own[DIRECTION], residuals[DIRECTION], atol=1e-6)

    run(
        "slants",
        "--tropo",
        folder,
        "--orbits",
        next(folder.glob("*.SP3.gz")),
        "--no-own-residuals",
        *span,
        "--out",
        out,
    )
    both = own.assign(residual_m=residuals["residual_m"].to_numpy()).merge(
        gt.read_slants(out), on=["time", "satellite"]
    )
    assert len(both) == len(own) == 2361
    assert_allclose(both["elevation_deg_x"], both["elevation_deg_y"], atol=0.003)
    assert_allclose((both["azimuth_deg_x"] - both["azimuth_deg_y"] + 180) % 360, 180, atol=0.02)
    assert_allclose(both["swd_m_x"] - both["swd_m_y"], both["residual_m"], atol=3e-4)
    wet = niell(own["elevation_deg"], 16.26, 0, own["time"].to_numpy())[1]
    assert (own["swd_m"] / wet).mean() == pytest.approx(0.2305, abs=5e-4)


def test_pride_3(formats):
    folder = formats / "pride/v3_wuh2_2023002"
    delays, residuals = gt.read_tropo(folder), gt.read_residuals(folder)
    assert (len(delays), delays["station"][0], len(residuals)) == (2880, "wuh2", 22657)
    assert_allclose(delays.loc[0, ["zhd_m", "zwd_m"]].tolist(), [2.329586, 0.080959 + 0.059922])
    assert residual_of(residuals, "G10") == pytest.approx([0.0099, 360 - 36.669, 40.875])


def test_gipsyx(formats):
    delays, residuals = (
        gt.read_tropo(formats / "gipsy/gipsyx_tdp"),
        gt.read_residuals(formats / "gipsy/gipsyx_residual"),
    )
    assert delays[["station", "time"]].to_numpy().tolist() == [["USN3", pd.Timestamp("2011-12-01T00:04:45")]]
    values = delays.loc[0, ["zhd_m", "zwd_m", "ztd_sigma_m", "gradient_north_m", "gradient_east_m"]].tolist()
    assert_allclose(values, [2.2841402, 0.07886204, 0.002421341, -1.0947525e-4, 1.2848214e-4], rtol=1e-6)
    assert_allclose(xyz_m(delays), [1112162.0307, -4842853.5310, 3985496.0296], atol=1e-3)
    assert (len(residuals), residuals["time"][0]) == (113, pd.Timestamp("2023-12-31T23:59:42"))
    assert residual_of(residuals, "GPS77") == pytest.approx([0.00714412236, 283.274, 28.8743])


def test_rtklib(formats):
    residuals, stations = gt.read_residuals(formats / "rtklib"), gt.read_stations(formats / "rtklib")
    assert (len(residuals), residuals["time"][0]) == (47077, pd.Timestamp("2022-04-09T23:59:42"))
    assert residual_of(residuals, "E03") == pytest.approx([-0.0014, 360 - 108.9, 30.2])
    assert np.sqrt((residuals["residual_m"] ** 2).mean()) == pytest.approx(0.009, abs=0.001)
    assert stations["station"].tolist() == ["ZIM200CHE"]
    assert_allclose(xyz_m(stations), [4331299.65, 567537.62, 4633133.92], atol=0.05)


def test_sinex_solutions(formats):
    stations = gt.read_stations(formats / "coordinates")
    assert stations["station"].tolist() == ["ABMF", "ABPO", "BRUX", "TRO1", "ZIMM"]
    assert_allclose(xyz_m(stations), [2919785.79236, -5383744.95898, 1774604.86102], atol=1e-4)
    assert np.linalg.norm(xyz_m(stations, 2) - [4027881.33402, 306998.80672, 4919499.05152]) == pytest.approx(
        0.4689, 1e-3
    )


def test_vmf3_and_the_orographies(formats, shared_data):
    grid = gt.read_vmf([formats / "vmf/VMF3_20181125.H00.gz", formats / "vmf/orography_ell_5x5.gz"])
    node = grid.set_index(["latitude", "longitude"]).loc[37.5, 277.5]
    assert node[["ah", "aw", "zhd_m", "zwd_m", "version"]].tolist() == [0.00123462, 0.00047101, 2.1993, 0.0690, 3]
    older = gt.read_vmf([min((shared_data / "hungary/vmf1").iterdir()), formats / "vmf/orography_ell.gz"])
    assert (grid["height_m"].iloc[-72], older["height_m"].iloc[0]) == (19.36, 2848)
    for table in (grid, older):
        assert table["zhd_m"].corr(table["height_m"]) < -0.98


def test_grib(shared_data):
    model = gt.read_model(next(shared_data.glob("models/*.grb")), region=(34, 35, 133, 134))
    assert (model.times.astype(str).tolist(), model.latitudes.tolist()[::4]) == (
        ["2010-10-17T14:00:00.000000000"],
        [34, 35],
    )
    raw = pytest.importorskip("cfgrib").open_dataset(next(shared_data.glob("models/*.grb")), indexpath="")
    level = raw.sel(latitude=34, longitude=133, isobaricInhPa=700)
    place = 34.0, 133.0, level["z"].item() / 9.792, model.times[0]
    assert model.temperature(*place) == pytest.approx(level["t"].item(), abs=0.2)
    assert model.pressure(*place) == pytest.approx(700, abs=0.3)


def test_inspect_knows_every_sample(formats):
    output = run("inspect", *(path for path in formats.iterdir() if path.name != "vmf"), *formats.glob("vmf/*.gz"))
    assert "no format that is read" not in output
    assert "repair or move them: wyoming_no_data.html\n" in output
