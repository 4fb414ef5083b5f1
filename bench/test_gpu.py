"""The CUDA back end against the CPU back end, transfers included. Skipped where there is no GPU."""

import pytest
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from bench.workloads import workload
from gnss_tomo_gpu.compute.cuda.availability import usable_device


@pytest.fixture(autouse=True)
def gpu():
    try:
        usable_device()
    except gt.BackendError as error:
        pytest.skip(str(error))


def assemble_national(backend):
    national = workload("national")
    return gt.design_matrix(national.origins, national.directions, national.mesh, backend=backend).data


def solve_many_cities(backend):
    cities = [workload("city", seed) for seed in range(64)] * 4
    return [r.x for r in gt.art_batch([c.matrix for c in cities], [c.delays for c in cities], backend=backend)]


def solve_national_in_blocks(backend):
    national = workload("national")
    return gt.art(national.matrix, national.delays, sweeps=20, block_size=4096, backend=backend).x


@pytest.mark.parametrize("job", [assemble_national, solve_many_cities, solve_national_in_blocks])
def test_cuda_against_cpu(race, job):
    assert_allclose(job("cuda"), job("cpu"), rtol=1e-7, atol=1e-7)
    what = f"CUDA: {job.__name__.replace('_', ' ')}"
    race(what, "the CPU back end", None, lambda: job("cuda"), lambda: job("cpu"), rounds=3)
