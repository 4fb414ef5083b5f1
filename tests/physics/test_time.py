import numpy as np
import pandas as pd
import pytest

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.physics.time import SECOND, as_times, gps_from_utc, modified_julian_date, utc_from_gps


@pytest.mark.parametrize(
    ("utc", "offset_s"),
    [("1980-01-06", 0), ("1999-01-01", 13), ("2016-12-31T23:59:59", 17), ("2017-01-01", 18), ("2024-02-04", 18)],
)
def test_leap_seconds(utc, offset_s):
    gps = np.datetime64(utc) + offset_s * SECOND
    assert gps_from_utc(utc) == gps
    assert utc_from_gps(gps) == np.datetime64(utc)


def test_modified_julian_date():
    assert modified_julian_date(["2000-01-01T12:00", "2009-08-12"]).tolist() == [51544.5, 55055.0]


def test_zones_become_utc():
    text = "2024-02-04T08:00+08:00"
    for times in ([text], [pd.Timestamp(text)], pd.Series(pd.to_datetime([text]))):
        assert as_times(times)[0] == np.datetime64("2024-02-04T00:00")


@pytest.mark.parametrize("times", [[1.5], ["soon"]])
def test_what_is_not_a_time(times):
    with pytest.raises(InputError, match="ISO 8601"):
        as_times(times)
