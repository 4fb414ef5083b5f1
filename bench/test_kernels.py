"""The kernels against their baselines. Results are compared before anything is timed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gnss_tomo_gpu as gt
from bench import baselines
from gnss_tomo_gpu.benchmark.workloads import workload
from gnss_tomo_gpu.compute.runtime.threads import limited_threads

C_LOOP = "plain C loop"


@pytest.fixture
def one_thread():
    with limited_threads(1):
        yield


def test_art_against_astra(race, one_thread):
    city = workload("city")

    def ours():
        return gt.art(city.matrix, city.delays, backend="cpu").x

    with baselines.astra_art(pytest.importorskip("astra"), city.matrix, city.delays, city.order) as baseline:
        assert_allclose(ours(), baseline(), atol=2e-3 * abs(ours()).max())  # ASTRA works in float32
        race("`art`, city, 100 sweeps, one thread", "ASTRA's CPU ART", 35, ours, baseline)


@pytest.mark.parametrize("name", ["city", "few"])
def test_art_batch(race, name):
    systems = [workload(name, seed) for seed in range(64)]

    def ours():
        return [r.x for r in gt.art_batch([s.matrix for s in systems], [s.delays for s in systems], backend="cpu")]

    def baseline():
        return [baselines.c_art(system.matrix, system.delays, system.order).x for system in systems]

    assert_allclose(ours(), baseline(), atol=1e-8)
    race(f"`art_batch`, 64 {name} systems", C_LOOP, 4.5, ours, baseline, rounds=5 if name == "city" else 30)


def test_art_with_eight_right_sides(race, one_thread):
    city = workload("city")
    sides = city.delays * np.random.default_rng(0).uniform(0.9, 1.1, (8, len(city.delays)))

    def ours():
        return gt.art(city.matrix, sides.T, order=city.order, backend="cpu").x.T

    def baseline():
        return [baselines.c_art(city.matrix, side, city.order).x for side in sides]

    assert_allclose(ours(), baseline(), atol=1e-9)
    race("`art`, 8 right-hand sides, one thread", "the C loop eight times", 4, ours, baseline)


def test_block_art_to_the_same_residual(race):
    national = workload("national")
    matrix, delays = national.matrix, national.delays

    def baseline():
        return baselines.c_art(matrix, delays, national.order, sweeps=20).x

    # Each is told its number of sweeps, so that neither pays for testing the residual.
    goal = np.linalg.norm(delays - matrix @ baseline())
    sweeps = gt.art(matrix, delays, block_size=16, tol=goal / np.linalg.norm(delays), backend="cpu").sweeps

    def ours():
        return gt.art(matrix, delays, sweeps=sweeps, block_size=16, backend="cpu")

    assert ours().residual_norm <= goal
    race(
        f"block ART, national, {sweeps} sweeps in blocks of 16", "the C loop, 20 sweeps", 1.5, ours, baseline, rounds=4
    )


@pytest.mark.parametrize("block_size", [256, 4096])
def test_blocks_on_all_cores(race, block_size):
    national = workload("national")

    def ours():
        return gt.art(national.matrix, national.delays, block_size=block_size, backend="cpu").x

    def baseline():
        with limited_threads(1):
            return ours()

    assert_array_equal(ours(), baseline())
    race(f"`art`, national, 100 sweeps in blocks of {block_size:,}", "itself on one thread", None, ours, baseline, 3)


def test_mart(race, one_thread):
    city = workload("city")
    start = np.full(city.mesh.size, 10.0)

    def ours():
        return gt.mart(city.matrix, city.delays, start, backend="cpu").x

    def baseline():
        return baselines.c_art(city.matrix, city.delays, city.order, start=start, name="plain_mart").x

    assert_allclose(ours(), baseline(), rtol=1e-9)
    race("`mart`, city, 100 sweeps, one thread", "its own plain C loop", None, ours, baseline)


@pytest.mark.parametrize(("name", "seed", "rounds"), [*(("city", seed, 25) for seed in range(3)), ("national", 0, 2)])
def test_design_matrix(race, name, seed, rounds):
    case = workload(name, seed)

    def ours():
        return gt.design_matrix(case.origins, case.directions, case.mesh, backend="cpu")

    def baseline():
        return baselines.kdtree_design_matrix(case.origins, case.directions, case.mesh)

    assert abs(ours() - baseline()).max() < 1e-6
    race(f"`design_matrix`, {name}, seed {seed}", "cKDTree and COO", 40, ours, baseline, rounds)


def test_idw_weights(race):
    nodes = workload("national").mesh.nodes[0]
    points = np.random.default_rng(0).uniform(nodes.min(), nodes.max(), (10**6, 2))

    def ours():
        return gt.idw_weights(points, nodes, backend="cpu")

    def baseline():
        return baselines.kdtree_weights(points, nodes)

    assert_array_equal(ours()[0], baseline()[0])
    assert_allclose(ours()[1], baseline()[1])
    race("`idw_weights`, a million points", "cKDTree, two workers", 4, ours, baseline)


def test_hull_meshes(race):
    """Two epochs a day for a month, as in the paper: 682 planes."""
    planes = []
    for case in (workload("few", seed) for seed in range(62)):
        points = gt.intersect_planes(case.origins, case.directions, case.mesh.heights)[0][..., :2]
        planes += list(np.where(np.isnan(points), case.origins[:, None, :2], points).swapaxes(0, 1))

    def ours():
        return [gt.hull_mesh(points) for points in planes]

    def baseline():
        return [baselines.scipy_hull_mesh(points) for points in planes]

    # Four nodes on a circle may be joined either way, which can settle a plane differently.
    shifts = [abs(mesh.nodes - nodes).max() / mesh.edge_length for mesh, nodes in zip(ours(), baseline(), strict=True)]
    assert np.percentile(shifts, 90) < 0.01
    race("`hull_mesh`, a month of three stations", "the same on scipy.spatial", 10, ours, baseline, rounds=3)
