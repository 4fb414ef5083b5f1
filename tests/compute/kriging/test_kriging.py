"""The kernels of optimal estimation against dense matrices in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gnss_tomo_gpu.compute.cpu.backend import CpuBackend
from gnss_tomo_gpu.compute.kriging import systems
from gnss_tomo_gpu.compute.kriging.covariance import EAST, EAST_SLOPE, NORTH_SLOPE
from gnss_tomo_gpu.compute.kriging.sample import IN_FLOAT64, Sample
from gnss_tomo_gpu.diagnosis import textbook

RUN = CpuBackend(np)
ON_LATTICES = "spreading_kernel", "reading_kernel"


def assert_right(name, sample, run):
    tolerance = 1e-10 if name in IN_FLOAT64 else 2e-4 if name in ON_LATTICES else 1e-5
    for found, expected in zip(sample.calls()[name](run), textbook.references(sample)[name], strict=True):
        assert_allclose(found, expected, rtol=0, atol=tolerance * abs(expected).max())


@pytest.mark.parametrize("name", Sample().calls())
@pytest.mark.parametrize(("rows", "levels"), [(9, 2), (39, 4), (64, 16), (99, 35)])
def test_a_kernel_gives_the_textbook_result(name, rows, levels):
    assert_right(name, Sample(rows, levels, seed=rows), RUN)


def test_the_sample_has_a_bad_station_and_a_gradient_that_is_bad_by_itself():
    sample = Sample()
    penalties, blame = (part[sample.members.argsort()] for part in sample.calls()["screening_kernel"](RUN))
    assert (penalties[3:8] > 0).tolist() == [True, True, True, False, True]
    assert (blame[3:8] > 0).tolist() == [True, True, True, False, False]


def test_the_reference_slopes_are_those_of_the_values():
    sample, step_m = Sample(), 1.0
    terms, slopes = sample.terms * [1, 1, 0, 1] + [0, 0, 1, 0], sample.table[sample.table[:, EAST_SLOPE] == 1]
    before, after = slopes.copy(), slopes.copy()
    for points, side in ((before, -1), (after, 1)):
        points[:, [EAST_SLOPE, NORTH_SLOPE]] = 0
        points[:, EAST] += side * step_m
    found, low, high = (textbook._horizontal(terms, points, sample.table) for points in (slopes, before, after))
    assert_allclose(found, (high - low) / (2 * step_m), rtol=1e-5, atol=1e-16)


def test_the_gradient_is_that_of_the_likelihood():
    sample, step = Sample(), 1e-5
    usual, (gradient, _) = sample.variances, sample.calls()["derivative_kernel"](RUN)
    for slope, unit in zip(gradient, np.eye(len(usual)), strict=True):
        costs = []
        for side in (-1, 1):
            sample.variances = usual * np.exp(side * step * unit)
            costs.append(sum(sample.calls()["fit_kernel"](RUN)).item())
        assert (costs[0] - costs[1]) / (4 * step) == pytest.approx(slope, rel=1e-5)


def test_a_matrix_that_is_not_positive_definite_gives_no_number():
    sample = Sample()
    sample.table[5, systems.VARIANCE] = -1e6
    assert np.isnan(sample.calls()["fit_kernel"](RUN)).all()
