import numpy as np
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.physics.mapping import niell
from gnss_tomo_gpu.simulation.networks import hong_kong_stations
from gnss_tomo_gpu.simulation.slants import simulate_slants
from tests.scenarios import NOON, ExponentialScene, hong_kong_slants, plume


def test_traced_delays_follow_the_zenith_integral_and_the_mapping_function():
    slants = simulate_slants(hong_kong_stations(), np.array([NOON]), ExponentialScene(), noise_mm=0)
    zenith_m = 0.2 * (np.exp(-slants["height_m"] / 2000) - np.exp(-7.5))
    assert_allclose(slants["swd_m"], zenith_m * niell(slants["elevation_deg"], 22.3, 0, NOON)[1], rtol=1e-3)


def test_the_sky_has_four_systems_and_a_realistic_count():
    slants = hong_kong_slants()
    assert set(slants["satellite"].str[0]) == set("GREC")
    assert slants.groupby(["time", "station"]).size().between(26, 42).all()


def test_the_noise_has_its_stated_size():
    noisy = hong_kong_slants()
    clean = simulate_slants(hong_kong_stations(), np.unique(noisy["time"]), plume(), noise_mm=0)
    assert_allclose(((noisy["swd_m"] - clean["swd_m"]) / noisy["sigma_m"]).std(), np.hypot(1, 0.5), rtol=0.08)


def test_the_plume_holds_for_days():
    assert np.isfinite(gt.simulate(end="2024-06-20T12:00", step="10d", sampling="1h")[0]["swd_m"]).all()
