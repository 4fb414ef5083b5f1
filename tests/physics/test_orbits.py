import numpy as np
import pytest
from numpy.testing import assert_allclose

from gnss_tomo_gpu.errors import DataWarning, InputError
from gnss_tomo_gpu.physics.orbits import Orbits
from gnss_tomo_gpu.physics.time import utc_from_gps
from tests.physics.sky import SATELLITES, START, minutes, orbit_table, true_positions

DAY = minutes(np.arange(0, 1440, 15))


def test_shuffled_samples_interpolate_to_a_centimetre():
    orbits, times = Orbits(orbit_table(DAY).sample(frac=1, random_state=0)), minutes(np.arange(0, 1425, 3.7))
    assert list(orbits.satellites) == SATELLITES
    assert_allclose(orbits.positions(times), true_positions(times), rtol=0, atol=0.01)


def test_positions_reach_only_a_little_past_the_ends():
    times = minutes([-1e6, -16, -1, 1440, 1441, 1e6])
    positions = Orbits(orbit_table(DAY)).positions(times)
    assert np.isnan(positions[[0, 1, 4, 5]]).all()
    assert_allclose(positions[2:4], true_positions(times[2:4]), rtol=0, atol=1.0)


def test_a_gap_blanks_one_satellite_and_hides_its_manoeuvre():
    table = orbit_table(DAY)
    table.loc[(table["satellite"] == "G03") & (table["time"] > minutes(600)), "x_m"] += 50e3
    table = table[(table["satellite"] != "G03") | (table["time"] != minutes(600))]
    times = minutes([580, 590, 600, 620])
    expected = true_positions(times)
    expected[1:3, 2] = np.nan
    expected[3, 2, 0] += 50e3
    assert_allclose(Orbits(table).positions(times), expected, rtol=0, atol=0.01)


def test_a_change_of_sampling_is_not_a_gap():
    samples, times = minutes([*range(0, 300, 5), *range(300, 600, 15)]), minutes(np.arange(250, 350))
    assert_allclose(Orbits(orbit_table(samples)).positions(times), true_positions(times), rtol=0, atol=0.01)


def test_a_leap_second_leaves_no_kink():
    shift = np.datetime64("2016-12-31T12:00") - START
    orbits = Orbits(orbit_table(DAY).assign(time=lambda table: utc_from_gps(table["time"] + shift)))
    times = minutes([710, 725])
    assert_allclose(orbits.positions(utc_from_gps(times + shift)), true_positions(times), rtol=0, atol=0.01)


def test_short_arcs():
    times = minutes([20])
    assert_allclose(Orbits(orbit_table(DAY[:6])).positions(times), true_positions(times), rtol=0, atol=50)
    with pytest.warns(DataWarning, match="60 orbit positions"):
        assert np.isnan(Orbits(orbit_table(DAY[:5])).positions(times)).all()


def test_bad_tables():
    with pytest.raises(InputError, match="two positions of G01"):
        Orbits(orbit_table(DAY[[0, 0, 1]]))
    with pytest.raises(InputError, match="no column z_m"):
        Orbits(orbit_table(DAY).drop(columns="z_m"))
