import numpy as np
import pytest
from numpy.testing import assert_allclose

from gnss_tomo_gpu.physics import refractivity


def test_saturated_air_at_20_celsius():
    hpa = refractivity.vapour_pressure_from_dewpoint(293.15)
    ppm = refractivity.refractivity_from_vapour_pressure(hpa, 293.15)
    density = refractivity.density_from_refractivity(ppm, 293.15)
    assert_allclose([hpa, ppm, density], [23.37, 103.44, 17.27], rtol=0, atol=5e-3)
    assert refractivity.refractivity_from_density(density, 293.15) == pytest.approx(ppm)


def test_precipitable_water_of_exponential_columns():
    heights_m = np.linspace(0, 40_000, 4001)
    density = np.exp(-heights_m / 2000)[:, None] * [10, 20]
    assert_allclose(refractivity.precipitable_water_from_density(density, heights_m, axis=0), [20, 40], rtol=1e-5)
