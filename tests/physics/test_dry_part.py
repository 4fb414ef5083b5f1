import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gnss_tomo_gpu.errors import DataWarning, InputError
from gnss_tomo_gpu.physics.slants import locate_stations, slants_from_zenith
from gnss_tomo_gpu.physics.station_names import with_one_name_each
from gnss_tomo_gpu.physics.wet_delay import zenith_wet_delays
from tests.physics.sky import minutes, orbit_table

SITES = pd.DataFrame({"latitude": 45.0, "longitude": 10.0, "height_m": 50.0}, ["ROOF"])
METRES_PER_HPA = 0.0022768 / (1 - 0.28e-6 * 50)
MET = pd.DataFrame(
    {"station": "ROOF00ITA", "time": minutes([0, 60]), "pressure_hPa": [990.0, 1000.0], "temperature_K": 280.0}
)


def test_each_source_of_the_dry_part_takes_its_turn():
    delays = pd.DataFrame({"station": "ROOF", "time": minutes([0, 10, 20, 30, 300, 3000]), "ztd_m": 2.4})
    delays.loc[:0, "zwd_m"], delays.loc[:1, "zhd_m"], delays.loc[:2, "pressure_hPa"] = 0.11, 2.28, 980.0
    corners = pd.MultiIndex.from_product(
        [minutes([0, 360]), [44, 46], [9, 11]], names=["time", "latitude", "longitude"]
    )
    vmf = corners.to_frame(index=False).assign(zhd_m=2.25, height_m=50.0)
    with pytest.warns(DataWarning, match="^1 total delays .* standard atmosphere"):
        wet_m = zenith_wet_delays(delays, SITES, vmf, MET.assign(height_m=30.0), geoid=50.0)
    at_antenna_hpa = 995 * np.exp(-9.80665 * 20 / (287.053 * 279.935))  # the hypsometric equation
    dry_m = [2.29, 2.28, 980 * METRES_PER_HPA, at_antenna_hpa * METRES_PER_HPA, 2.25, 1013.25 * 0.0022768]
    assert_allclose(2.4 - wet_m, dry_m, atol=1e-7)


def test_a_barometer_of_unknown_height_is_reported():
    delays = pd.DataFrame({"station": "ROOF", "time": minutes([30]), "ztd_m": 2.4})
    with pytest.warns(DataWarning, match="1 barometers have no height"):
        assert_allclose(zenith_wet_delays(delays, SITES, met=MET), 2.4 - 995 * METRES_PER_HPA)


def test_listed_stations_win_and_the_delays_fill_in():
    delays = pd.DataFrame({"station": ["ROOF00ITA", "YARD"], "latitude": 1.0, "longitude": 2.0, "height_m": 3.0})
    sites = locate_stations(delays, SITES.reset_index(names="station"))
    assert sites.T.to_dict("list") == {"ROOF00ITA": [45, 10, 50], "YARD": [1, 2, 3]}


def test_residuals_match_by_either_name():
    delays = SITES.reset_index(names="station").assign(time=minutes([60]), zwd_m=0.1)
    arguments = delays, orbit_table(minutes(np.arange(0, 180, 15))), minutes([60])
    plain = slants_from_zenith(*arguments)
    residuals = plain[["time", "satellite"]].assign(station="ROOF00ITA", residual_m=0.004)
    assert len(plain) > 0
    assert_allclose(slants_from_zenith(*arguments, residuals=residuals)["swd_m"], plain["swd_m"] + 0.004)


def test_a_short_name_with_two_long_ones_is_refused():
    with pytest.raises(InputError, match="ROOF could be ROOF00ITA or ROOF01ITA"):
        with_one_name_each(pd.DataFrame({"station": ["ROOF", "ROOF00ITA", "ROOF01ITA"]}))
