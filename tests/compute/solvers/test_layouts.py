"""The CPU's layouts of a matrix, prepared matrices, and blocks on several cores."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.benchmark.workloads import workload
from gnss_tomo_gpu.compute.cpu.solvers import art, shared_blocks, sweepers
from gnss_tomo_gpu.compute.solvers.ordering import row_order
from tests import cases, naive


@pytest.fixture
def packed(monkeypatch):
    """The layout of each matrix that is packed."""
    layouts, pack = [], art.pack
    monkeypatch.setattr(
        art, "pack", lambda matrix, listed, scale: layouts.append(listed.layout) or pack(matrix, listed, scale)
    )
    return layouts


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 5e-5)])
@pytest.mark.parametrize("way", ["packed", "prepared"])
def test_every_layout_agrees_with_naive(monkeypatch, seed, dtype, tolerance, way):
    monkeypatch.setattr(art, "SWEEPS_TO_REPAY_PACKING", 2)  # so that a monitored run changes its layout on the way
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(1, 50, 2)
    A, b = cases.system(rng, rows, columns, rng.uniform(0.1, 1), [None, None, 1, 3, 11][seed % 5], dtype)
    options = cases.art_options(rng, rows, columns) | ({"noise": 0.4} if seed % 4 == 0 else {})
    x, sweeps = naive.art(A, b, **options)
    if way == "prepared":
        A = gt.prepare_matrix(A, column_scale=options.pop("column_scale", None), noise=options.pop("noise", None))
    result = gt.art(A, b, **options)
    assert (result.x.dtype, result.sweeps) == (dtype, sweeps)
    assert_allclose(result.x, x, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 5e-5)])
def test_looking_a_row_ahead_gives_the_same_iterates(monkeypatch, seed, dtype, tolerance):
    calls, sweep = [], sweepers.sweep_looking_ahead
    monkeypatch.setattr(sweepers, "sweep_looking_ahead", lambda *arguments: calls.append(sweep(*arguments)))
    rng = np.random.default_rng(seed)
    rows = [1, 2, 45][seed % 3]
    A, b = cases.system(rng, rows, 12, 0.9, [None, 5][seed % 2], dtype)
    options = {"sweeps": 32, "relaxation": 0.05, "order": rng.integers(0, rows, rows + seed % 4)}
    options["column_scale"] = rng.uniform(0.5, 2, 12)
    assert_allclose(gt.art(A, b, **options, backend="cpu").x, naive.art(A, b, **options)[0], tolerance, tolerance)
    assert calls or rows == 1


@pytest.mark.parametrize(
    ("options", "packings"),
    [({"sweeps": 2}, 0), ({"min_improvement": 0.1}, 0), ({"sweeps": 100}, 1), ({"tol": 0}, 1), ({"block_size": 8}, 1)],
)
def test_rows_are_packed_only_when_it_pays(packed, options, packings):
    city = workload("city")
    gt.art(city.matrix, city.delays, **options, backend="cpu")
    assert len(packed) == packings


def test_scattered_entries_are_not_packed(packed):
    gt.art(*cases.system(np.random.default_rng(0), 2000, 2000, 0.01), backend="cpu")
    assert not packed


def test_mostly_empty_columns_are_not_packed(packed):
    A = scipy.sparse.hstack([np.ones((300, 8)), scipy.sparse.csr_matrix((300, 10**5))], "csr")
    gt.art(A, np.ones(300), backend="cpu")
    assert not packed


def test_windows_fill_however_the_columns_are_numbered(packed):
    city = workload("city")
    gt.art(city.matrix[:, np.random.default_rng(0).permutation(city.mesh.size)], city.delays, backend="cpu")
    (layout,) = packed
    assert sorted(layout.positions) == list(range(city.mesh.size))
    assert city.matrix.nnz / (layout.row_starts[-1] * layout.width) > 0.65


@pytest.mark.parametrize("sides", [None, 5])
def test_more_packed_columns_than_16_bits_can_number(sides):
    A, b = cases.system(np.random.default_rng(0), 12, 70000, 0.001, sides)
    options = {"sweeps": 4, "block_size": 2}
    assert_allclose(gt.art(A, b, **options).x, naive.art(A, b, **options)[0], atol=1e-12)


@pytest.mark.parametrize("jitter", [0, 1e-15, 1])
def test_equal_and_nearly_equal_right_sides_are_sorted_exactly(jitter):
    rng = np.random.default_rng(0)
    b = rng.normal(size=1500).round() * (1 + jitter * rng.integers(0, 9, 1500))
    assert_array_equal(row_order("pnd", b, seed=0), np.argsort(-b, kind="stable")[gt.pnd_order(1500)])


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("prepare", [False, True])
def test_the_plain_call_agrees_with_naive(monkeypatch, seed, prepare):
    monkeypatch.setattr("gnss_tomo_gpu.compute.solvers.kaczmarz.solve_problems", None)
    rng = np.random.default_rng(seed)
    A, b = cases.system(rng, 300, 200, [0.02, 0.5][seed % 2])
    order = ["pnd", "natural", rng.integers(0, 300, 300)][seed % 3]
    options = {"x0": rng.normal(size=200) if seed < 6 else None, "sweeps": seed % 5, "order": order}
    result = gt.art(gt.prepare_matrix(A) if prepare else A, b, **options)
    assert_allclose(result.x, naive.art(A, b, **options)[0], atol=1e-11)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x), rel=1e-12)


@pytest.mark.parametrize(
    ("attribute", "place", "value", "message"),
    [
        ("indices", 5, 9, "outside the matrix"),
        ("indices", 0, -1, "outside the matrix"),
        ("indptr", 2, 10**6, "indptr falls"),
        ("indptr", 2, -4, "indptr falls"),
        ("data", 7, np.nan, "is nan"),
    ],
)
def test_the_plain_call_leaves_a_broken_matrix_to_be_explained(attribute, place, value, message):
    A = scipy.sparse.csr_matrix(np.ones((6, 9)))
    getattr(A, attribute)[place] = value
    with pytest.raises(gt.InputError, match=message):
        gt.art(A, np.ones(6), sweeps=2)


def test_the_plain_call_sums_duplicates():
    A = scipy.sparse.csr_matrix(([1.0, 2.0, 3.0, 1.0], [0, 1, 1, 0], [0, 3, 3, 4]), shape=(3, 2))
    assert_allclose(gt.art(A, np.arange(3.0), sweeps=2).x, naive.art(A, np.arange(3.0), sweeps=2)[0])


def test_a_prepared_matrix_is_packed_once_and_is_its_own_copy(packed):
    rng = np.random.default_rng(0)
    A, scale = cases.positive_system(rng, 300, 40, 0.6)[0], rng.uniform(1, 2, 40)
    sides = [A @ rng.uniform(1, 2, 40) for _ in range(6)]
    expected = [solve(A, b, sweeps=3, column_scale=scale).x for solve in (gt.art, gt.mart) for b in sides]
    packed.clear()
    prepared = gt.prepare_matrix(A, column_scale=scale)
    A.data[:], A.indices[:], scale[:] = np.nan, 0, 9
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda b: gt.art(prepared, b, sweeps=3), sides))
    results += gt.mart_batch([pickle.loads(pickle.dumps(prepared))] * 6, sides, sweeps=3)
    assert_allclose([result.x for result in results], expected, atol=1e-12)
    assert (len(packed), repr(prepared)) == (1, "<PreparedMatrix of shape (300, 40), on cpu>")


@pytest.mark.parametrize(("matrix_type", "side_type"), [(np.float32, np.float64), (np.int64, np.float32)])
def test_a_prepared_matrix_and_a_right_side_of_another_type(matrix_type, side_type):
    A, b = scipy.sparse.csr_matrix(np.array([[1, 2], [3, 4]], matrix_type)), np.array([0.1, 0.7], side_type)
    result = gt.art(gt.prepare_matrix(A), b)
    assert result.x.dtype == np.float64
    assert_allclose(result.x, naive.art(A, b)[0], atol=1e-13)


def test_what_a_prepared_matrix_cannot_take_is_named():
    prepared = gt.prepare_matrix(np.eye(2))
    for call, message in [
        (lambda: gt.art(prepared, [1, 1], noise=1), "give them to prepare_matrix"),
        (lambda: gt.art(prepared, [1, 1, 1]), "b must have shape"),
        (lambda: gt.art_batch(prepared, [[1, 1]]), "list of matrices"),
        (lambda: gt.prepare_matrix(prepared), "prepared already"),
        (lambda: gt.prepare_matrix([[np.inf]]), "must be finite"),
    ]:
        with pytest.raises(gt.InputError, match=message):
            call()


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("solve", [gt.art, gt.mart])
def test_shared_blocks_agree_with_naive_and_have_the_same_bits_on_any_threads(monkeypatch, seed, solve):
    """There may be more tasks than cores, so that some are left to whichever thread comes."""
    rng = np.random.default_rng(seed)
    dtype, tolerance = [(np.float64, 1e-11), (np.float32, 5e-5)][seed % 2]
    A, b = cases.positive_system(rng, 203, 90, sides=[None, None, 2][seed % 3], dtype=dtype)
    options = cases.mart_options(rng, 203, 90) | {"sweeps": 3, "block_size": [2, 25, 64, 999][seed % 4], "tol": 1e-4}
    monkeypatch.setattr(shared_blocks, "FEWEST_WINDOWS", 1)
    monkeypatch.setattr(shared_blocks, "WINDOWS_A_BAND", 4)
    monkeypatch.setattr("gnss_tomo_gpu.compute.cpu.solvers.sweepers.sweep_blocks", None)
    solutions = []
    for threads in (1, 2, 3, 7):
        monkeypatch.setattr(shared_blocks, "thread_count", lambda threads=threads: threads)
        solutions.append(solve(A, b, **options, backend="cpu").x)
        assert_array_equal(solutions[-1], solutions[0])
    expected = naive.art(A, b, **options, multiplicative=solve is gt.mart)[0]
    assert_allclose(solutions[0], expected, atol=tolerance, rtol=tolerance)
