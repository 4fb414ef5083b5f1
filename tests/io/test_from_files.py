"""A network south of the equator and across the date line, from its files to a field."""

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.cli.main import main
from gnss_tomo_gpu.run.inputs import limits
from tests.io.product_samples import cost, gtx, rinex_met, wyoming
from tests.io.samples import sp3

SITES = [(f"S{row}{column}0", -17.4 + 0.2 * row, 179.7 + 0.2 * column, 80.0) for row in range(3) for column in range(4)]
OPTIONS = {"start": "2024-02-04T00:15", "end": "2024-02-04T00:15", "window": "20min", "sampling": "10min"}
pytestmark = pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.errors.DataWarning")


@pytest.fixture
def inputs(save):
    delays = cost(SITES, samples=((23, 45, 2500.0), (0, 45, 2500.0)))
    return gt.Inputs(tropo=save(delays), orbits=save(sp3(range(-60, 121, 15))))


def test_the_field_holds_the_wet_delay_with_a_geoid_grid(inputs, save):
    result = gt.solve(inputs, geoid=save(gtx(np.full((3, 3), 55.0))), **OPTIONS)
    assert result["longitude"].min() < 179.7 < 180.3 < result["longitude"].max() < 181
    assert_allclose(result["wet_refractivity"], gt.solve(inputs, geoid=55, **OPTIONS)["wet_refractivity"], atol=1e-4)
    column = result["wet_refractivity"].isel(time=0).interp(latitude=-17.2, longitude=180.0)
    heights_m = np.linspace(25, column["height"].max().item(), 2000)
    wet_m = 2.5 - 0.0022768 * 1003 / (1 - 0.00266 * np.cos(np.radians(34.4)))
    assert 1e-6 * np.trapezoid(column.interp(height=heights_m), heights_m) == pytest.approx(wet_m, rel=0.02)

    placed, unplaced = (save(wyoming(0, latitude).replace("178.45", "-179.95")) for latitude in ("-17.2", "***"))
    with pytest.warns(gt.DataWarning, match="left out 1 soundings"):
        gt.validate(result, gt.read_soundings([placed, save(unplaced.read_text().replace("01234", "05678"))]))


def test_a_grid_must_cover_the_stations(inputs, save):
    with pytest.raises(gt.InputError, match=r"no value at the station at -17\.400° N, -179\.900° E"):
        gt.solve(inputs, geoid=save(gtx(np.ones((3, 2)))), **OPTIONS)


def test_a_folder_knows_its_grid_by_content(inputs, save, tmp_path):
    grid, moved = save(gtx(np.full((3, 3), 55.0))), save(gtx(np.full((3, 3), 55.0)))
    assert gt.reanalyse(inputs, tmp_path / "run", geoid=grid, **OPTIONS).written
    assert gt.reanalyse(inputs, tmp_path / "run", geoid=moved, **OPTIONS).skipped
    grid.write_bytes(gtx(np.full((3, 3), 50.0)))
    with pytest.raises(gt.InputError, match="holds another run: geoid_grid"):
        gt.reanalyse(inputs, tmp_path / "run", geoid=grid, **OPTIONS)


def test_the_slants_command_takes_the_dry_part_from_met(inputs, save, tmp_path):
    totals = save("station,time,ztd_m,latitude,longitude,height_m\nROOF,2024-02-04T00:30Z,2.5,-45,180,60\n")
    flags = ["--tropo", totals, "--orbits", inputs.orbits, "--met", save(rinex_met()), "--out", tmp_path / "s.csv"]
    assert CliRunner().invoke(main, ["slants", *map(str, flags)]).exit_code == 0
    steepest = gt.read_slants(tmp_path / "s.csv").sort_values("elevation_deg").iloc[-1]
    zenith_m = steepest["swd_m"] * np.sin(np.radians(steepest["elevation_deg"]))
    assert zenith_m == pytest.approx(2.5 - 0.0022768 * 1001, abs=5e-4)


def test_too_much_is_refused(inputs, monkeypatch):
    with pytest.raises(gt.InputError, match="rays at once; the limit is 30,000,000"):
        gt.solve(inputs, geoid=55, window="9000d", sampling="1s")
    with pytest.raises(gt.InputError, match="--out FOLDER"):
        gt.solve(inputs, geoid=55, step="1min", start="2024-01-01", end="2025-01-01")
    slants = gt.slants_from_zenith(gt.read_tropo(inputs.tropo), gt.read_orbits(inputs.orbits), [OPTIONS["start"]])
    monkeypatch.setattr(limits, "MAX_RAYS", len(slants) - 1)
    with pytest.raises(gt.InputError, match=f"about {len(slants)} rays"):
        gt.solve(slants, geoid=55)
