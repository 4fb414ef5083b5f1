"""What only the runner can show: launches, waits, transfers and the code that is launched."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.compute.cuda import backend
from gnss_tomo_gpu.compute.cuda.source import art_source
from tests import cases
from tests.ptx import gpu, resources
from tests.ptx.ledger import ledger
from tests.scenarios import HOUR, hong_kong_slants, rebuilt

MESH = gt.NodeMesh([0, 3000, 6000], [cases.grid(4, 4, 1e4)] * 3)
COARSE = {"geoid": 0, "spacing_km": 40, "heights": (0, 2000, 5000, 9000), "backend": "cuda"}


def checked_and_then(call):
    """The ledger then holds the second call alone, which has no self-check."""
    call()
    ledger.clear()
    return call()


def sweep_launches():
    return [name for name in ledger.launches if name.startswith(("solve_in", "sweep_part", "block_steps"))]


@pytest.mark.parametrize(
    ("columns", "block_size", "name"),
    [(20, 1, "solve_in_shared"), (7000, 1, "solve_in_global"), (20, 256, "block_steps")],
)
def test_each_path_of_art_is_taken(columns, block_size, name):
    system = cases.system(np.random.default_rng(0), 256, columns, 5 / columns)
    checked_and_then(lambda: gt.art(*system, sweeps=1, block_size=block_size, backend="cuda"))
    assert sweep_launches() == [f"{name}_float64"]


@pytest.mark.parametrize(
    ("options", "prepare", "most_reads"),
    [
        ({"method": "idw"}, None, 32),
        ({"method": "hull"}, None, 32),
        ({"method": "voxel", "solver": "art"}, None, 32),
        ({}, None, 56),
        ({}, rebuilt, 52),
    ],
)
def test_launches_and_waits_do_not_grow_with_the_epochs(options, prepare, most_reads):
    """The epochs are alike, as the steps of learning and screening are those of the batch's slowest epoch."""
    one = hong_kong_slants().query("satellite < 'C13'")

    def counts(epochs):
        slants = pd.concat([(prepare or pd.DataFrame)(one).assign(time=one["time"] + i * HOUR) for i in range(epochs)])
        result = checked_and_then(lambda: gt.solve(slants, **options, **COARSE))
        assert result["backend"].to_numpy().tolist() == ["cuda"] * epochs
        return list(ledger.launches), ledger.counts()

    (own_launches, few), (more_launches, many) = counts(5), counts(10)
    assert own_launches == more_launches
    assert 0 < few.reads == many.reads <= most_reads
    # CuPy takes other ways for some shapes.
    assert many.launches + many.library_calls <= 1.03 * (few.launches + few.library_calls)
    assert many.uploads <= 1.03 * few.uploads


@pytest.mark.parametrize("method", ["optimal", "idw"])
def test_a_batch_stays_on_the_device_until_its_fields_are_done(method):
    """Until then the host gets masks and counts: nothing with more than a point for each ray."""
    slants = hong_kong_slants(0, 1)[::5]
    result = checked_and_then(lambda: gt.solve(slants, method, **COARSE))
    results = {
        variable.size * width for variable in result.data_vars.values() for width in (variable.dtype.itemsize, 8)
    }
    assert max(size for size in ledger.reads if size not in results) <= 3 * 8 * len(slants)


def test_the_kernel_functions_wait_no_more_for_many_systems_than_for_two():
    def counts(epochs):
        rng = np.random.default_rng(0)
        origins, directions = zip(*(cases.rays(rng, 9) for _ in range(epochs)), strict=True)

        def call():
            matrices = gt.design_matrices(origins, directions, MESH, backend="cuda")
            gt.art_batch(matrices, [np.ones(9)] * epochs, sweeps=2, backend="cuda")

        checked_and_then(call)
        return list(ledger.launches), len(ledger.cupy_launches), len(ledger.reads)

    assert counts(2) == counts(9)


def test_idw_searches_once():
    checked_and_then(lambda: gt.solve(hong_kong_slants(0, 1)[::9], "idw", **COARSE))
    assert ledger.launches.count("node_rows_kernel") == 1


def test_device_input_is_never_copied_to_the_host(device):
    origins, directions = map(device.xp.asarray, cases.rays(np.random.default_rng(1), 9))
    checked_and_then(lambda: gt.art(gt.design_matrix(origins, directions, MESH), device.xp.ones(9), sweeps=1))
    assert max(ledger.reads) <= 4 * 8


def test_arguments_on_two_gpus_are_refused(device):
    origins, directions = map(device.xp.asarray, cases.rays(np.random.default_rng(4), 2))
    elsewhere = device.xp.cuda.UnownedMemory(directions.data.ptr, directions.nbytes, directions, device_id=1)
    directions = device.xp.ndarray(directions.shape, memptr=device.xp.cuda.MemoryPointer(elsewhere, 0))
    with pytest.raises(gt.InputError, match="different GPUs"):
        gt.intersect_planes(origins, directions, [1])


def geometry_and_art():
    rng = np.random.default_rng(2)
    rays, systems = cases.rays(rng, 2000), [cases.system(rng, 100, 80) for _ in range(6)]
    ledger.clear()
    return [
        gt.intersect_planes(*rays, [4000, 5000], backend="cuda")[0],
        gt.idw_weights(rays[0][:, :2], MESH.nodes[0], backend="cuda")[1],
        gt.design_matrix(*rays, MESH, backend="cuda").toarray(),
        *(result.x for result in gt.art_batch(*zip(*systems, strict=True), sweeps=1, backend="cuda")),
    ]


@pytest.mark.parametrize("limit", ["free memory", "an allocation that fails", "the time of a launch"])
def test_work_is_split_and_gives_the_same_bits(device, new_pool, fill_card, monkeypatch, limit):
    expected = geometry_and_art()
    if limit == "free memory":
        fill_card(100_000)
    elif limit == "an allocation that fails":
        new_pool(100_000)
        monkeypatch.setattr(device, "free_bytes", lambda: 2**30)
    else:
        monkeypatch.setattr(device, "searches_a_multiprocessor", 50)
        monkeypatch.setattr(device, "steps_a_launch", 20)
    for pair in zip(geometry_and_art(), expected, strict=True):
        assert_array_equal(*pair)
    assert min(map(ledger.launches.count, ["intersect", "idw_kernel", "node_rows_kernel"])) > 1
    assert len(sweep_launches()) > 1


@pytest.mark.parametrize("interpolation", ["idw", "bilinear"])
def test_the_budget_holds_for_rays_whose_samples_share_no_node(monkeypatch, interpolation):
    axis = np.linspace(-3e4, 3e4, 200)
    mesh = gt.GridMesh([0, 1000, 2000, 3000, 4000], axis, axis)
    rays = np.zeros((40, 3)), np.random.default_rng(0).uniform([3, 3, 1], [5, 5, 1], (40, 3))
    budgets, row_bytes = [], backend._row_bytes
    monkeypatch.setattr(backend, "_row_bytes", lambda *sizes: budgets.append(row_bytes(*sizes)) or budgets[-1])
    matrix = gt.design_matrix(*rays, mesh, interpolation=interpolation, backend="cuda")
    entries = np.diff(matrix.indptr).max()
    assert entries > 5 * 20  # far more than two neighbourhoods a plane
    assert 12 * entries < budgets[-1]


def test_sweeps_are_shared_among_launches_of_bounded_work(device, monkeypatch):
    system = cases.system(np.random.default_rng(3), 40, 64, 0.5)  # about 76 steps a sweep

    def launches(steps):
        monkeypatch.setattr(device, "steps_a_launch", steps)
        checked_and_then(lambda: gt.art(*system, sweeps=12, backend="cuda"))
        return sweep_launches()

    assert launches(250) == ["solve_in_shared_float64"] * 4
    assert launches(30) == ["sweep_part_float64"] * 12 * 3


def test_float32_geometry_has_no_float64_instruction():
    libraries = resources.launched_libraries("float32")
    assert set(libraries) == {"intersect", "idw", "node_rows", "gather_rows"}
    for library in libraries.values():
        assert not re.findall(r"\S+\.f64\s.*", gpu.optimised_ptx(library))


def test_the_small_kernels_of_art_take_few_registers_and_none_spills():
    usage = resources.art_usage()
    assert len(usage) == 2 * art_source().count("\nKERNEL(")
    assert not any(used.local_bytes for used in usage.values())
    assert max(used.registers for name, used in usage.items() if not name.startswith(("solve", "sweep"))) <= 48


def test_the_table_of_resources_has_every_kernel():
    rows = [line.split(" | ") for line in resources.table().splitlines()[2:]]
    local_bytes = {name.strip("|` "): sizes.strip("| ") for name, _, sizes in rows}
    assert len(rows) == 19 + art_source().count("\nKERNEL(")
    single, double = map(int, local_bytes["node_rows"].split(" / "))
    assert double > single >= 8 * 4 * (4 + 4)  # a plane's samples × neighbours × a column and a value
