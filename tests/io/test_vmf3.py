import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.physics import mapping
from gnss_tomo_gpu.physics.nominal_sky import NominalSky
from gnss_tomo_gpu.physics.slants import locate_stations
from gnss_tomo_gpu.physics.wet_delay import zenith_wet_delays
from gnss_tomo_gpu.physics.zenith import saastamoinen, standard_pressure
from tests.io.program_samples import orography, vmf3
from tests.scenarios import HOUR, NOON

DELAYS = pd.DataFrame(
    {"station": "ROOF", "time": [NOON, NOON + HOUR], "ztd_m": [2.5, 2.6], "latitude": 22.3, "longitude": 113.2}
).assign(height_m=100.0)


@pytest.mark.parametrize(("elevation_deg", "expected"), [(5, (10.132802, 10.879154)), (38, (1.621024, 1.623023))])
def test_the_values_of_tu_wiens_own_code(elevation_deg, expected):
    """As Orekit's tests publish them."""
    found = mapping.vmf3(elevation_deg, 37.5, 277.5, 0, "2018-11-25", 0.00123462, 0.00047101)
    assert_allclose(found, expected, atol=1e-6, rtol=0)


def test_the_vapours_height_takes_the_equivalent_of_vmf1():
    coefficients = mapping.vmf3_wet_coefficients(0.00058, 22.3, 114.2, NOON)
    aw = mapping.equivalent_vmf1_aw(coefficients)
    assert 1e-7 < abs(aw - 0.00058) < 2e-5
    assert mapping.vmf1(3, 22.3, 0, NOON, 0.00127, aw)[1] == pytest.approx(
        mapping.vmf3(3, 22.3, 114.2, 0, NOON, 0, 0.00058)[1]
    )


@pytest.mark.parametrize("step_deg", [1.0, 5.0])
def test_with_its_orography_a_grids_dry_delay_is_true_and_does_not_depend_on_the_span(save, step_deg):
    grids = gt.read_vmf(
        [save(vmf3(12, step_deg)), save(vmf3(18, step_deg)), save(orography(1.0)), save(orography(5.0))]
    )
    with warnings.catch_warnings(action="error"):
        wet_m, alone_m = (zenith_wet_delays(rows, locate_stations(rows, None), grids) for rows in (DELAYS, DELAYS[:1]))
    assert_allclose(DELAYS["ztd_m"] - wet_m, saastamoinen(standard_pressure(100), 22.3, 100), atol=1e-4)
    assert alone_m == wet_m[0]


def test_slants_take_the_function_that_the_grid_belongs_to(save):
    grids, delays = gt.read_vmf(save(vmf3())), DELAYS.assign(zwd_m=0.2)
    slants = gt.slants_from_zenith(delays, NominalSky(), [NOON], vmf=grids, mapping="vmf3")
    assert_allclose(slants["swd_m"], 0.2 * mapping.vmf3(slants["elevation_deg"], 22.3, 113.2, 0, NOON, 0, 0.00058)[1])
    for table, wrong, right in ((grids, "vmf1", "vmf3"), (gt.read_vmf(save(vmf3(function="VMF1"))), "vmf3", "vmf1")):
        with pytest.raises(gt.InputError, match=f"do not fit {wrong}: use the {right} mapping"):
            gt.slants_from_zenith(delays, NominalSky(), [NOON], vmf=table, mapping=wrong)


def test_what_does_not_go_together(save):
    with pytest.raises(gt.InputError, match="different grids, VMF3 at 1° and VMF3 at 5°"):
        gt.read_vmf([save(vmf3(12, 1.0)), save(vmf3(18))])
    with pytest.warns(gt.DataWarning, match="the orography is not used"):
        assert "height_m" not in gt.read_vmf([save(vmf3()), save(orography(1.0))])
    with pytest.raises(gt.InputError, match="give the grids with it"):
        gt.read_vmf(save(orography()))
    with pytest.raises(gt.InputError, match="it has 2,591 heights, and its grid has 2,592"):
        gt.read_vmf(save(orography()[:-9]))


def test_a_folder_run_finds_the_orography(tmp_path):
    (tmp_path / "vmf").mkdir()
    for name, text in {"a": vmf3(12), "b": vmf3(18), "heights": orography()}.items():
        (tmp_path / "vmf" / name).write_text(text)
    inputs = gt.Inputs(tropo=pd.concat([DELAYS, DELAYS.assign(time=DELAYS["time"] + 48 * HOUR)]), vmf=tmp_path / "vmf")
    with warnings.catch_warnings(action="ignore"):
        gt.reanalyse(inputs, tmp_path / "out", geoid=0, rounding=False)
        expected = gt.solve(inputs, geoid=0, times=[NOON])
    found = gt.open_result(tmp_path / "out")
    assert_allclose(found["wet_refractivity"].sel(time=[NOON]), expected["wet_refractivity"])
    assert np.count_nonzero(found["status"] == 0) == 4
