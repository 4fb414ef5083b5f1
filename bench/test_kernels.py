"""The kernels against their baselines. Results are compared before anything is timed."""

from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from bench import baselines
from bench.workloads import workload


def test_art(race):
    city = workload("city")
    order = baselines.pnd_rows(city.delays)

    def ours():
        return gt.art(city.matrix, city.delays, backend="cpu").x

    def baseline():
        return baselines.c_art(city.matrix, city.delays, order)

    assert_allclose(ours(), baseline(), atol=1e-9)
    race("`art`, city, 100 sweeps", "plain C loop", 1, ours, baseline)


def test_design_matrix(race):
    city = workload("city")

    def ours():
        return gt.design_matrix(city.origins, city.directions, city.mesh, backend="cpu")

    def baseline():
        return baselines.kdtree_design_matrix(city.origins, city.directions, city.mesh)

    assert abs(ours() - baseline()).max() < 1e-6
    race("`design_matrix`, city", "cKDTree and COO", 1, ours, baseline)
