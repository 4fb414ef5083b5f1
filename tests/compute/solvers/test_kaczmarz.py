import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import gnss_tomo_gpu as gt
from tests import cases, naive


def test_pnd_gives_table_1_of_ding_2017():
    table = [0, 237, 79, 316, 158, 395, 1, 238, 80, 317, 159, 396, 2, 239, 81]
    table += [318, 160, 397, 3, 240, 82, 319, 161, 398, 4, 241, 83, 320, 162, 399]
    assert gt.pnd_order(474)[:30].tolist() == table


def test_pnd_agrees_with_naive_for_every_small_count():
    for count in range(200):
        assert gt.pnd_order(count).tolist() == naive.pnd_order(count)
    assert gt.pnd_order(7).tolist() == [0, 4, 2, 6, 1, 5, 3]


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-11), (np.float32, 5e-5)])
def test_agrees_with_naive_under_every_option(seed, dtype, atol):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(1, 50, 2)
    A, b = cases.system(rng, rows, columns, rng.uniform(0.1, 1), [None, None, 1, 3, 11][seed % 5], dtype)
    options = cases.art_options(rng, rows, columns)
    result, (x, sweeps) = gt.art(A, b, **options), naive.art(A, b, **options)
    assert (result.x.dtype, result.x.shape, result.sweeps) == (dtype, x.shape, sweeps)
    assert_allclose(result.x, x, atol=atol, rtol=atol)
    assert_allclose(result.residual_norm, np.linalg.norm(b - A.astype(float) @ result.x, axis=0), atol=1e-11)


@pytest.mark.parametrize("rows", [1, 8, 103, 256, 257])
@pytest.mark.parametrize("order", ["pnd", "natural"])
def test_small_inconsistent_systems_agree_with_naive_over_many_sweeps(rows, order):
    rng = np.random.default_rng(rows)
    (A, b), x0 = cases.system(rng, rows, 40), rng.normal(size=40)
    b += rng.normal(size=rows)
    result, x = gt.art(A, b, x0, 30, order=order), naive.art(A, b, x0, 30, order=order)[0]
    assert_allclose(result.x, x, atol=1e-11)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ x))


@pytest.mark.parametrize("sides", [None, 2])
def test_more_columns_than_16_bits_can_number(sides):
    A, b = cases.system(np.random.default_rng(0), 12, 70000, 0.001, sides)
    assert_allclose(gt.art(A, b, sweeps=2).x, naive.art(A, b, sweeps=2)[0], atol=1e-12)


@pytest.mark.parametrize("block_size", [1, 7, 1000])
def test_converges_to_the_solution_of_least_norm(block_size):
    A, b = cases.system(np.random.default_rng(1), 20, 60)
    result = gt.art(A, b, sweeps=10**5, relaxation=1.0, order="random", block_size=block_size, tol=1e-12, backend="cpu")
    assert (result.stop_reason, result.backend) == ("tolerance", "cpu")
    assert_allclose(result.x, np.linalg.pinv(A.toarray()) @ b, atol=1e-9)


def test_stops_when_the_residual_stalls():
    result = gt.art([[1.0], [1.0]], [0.0, 2.0], relaxation=0.5, order="natural", min_improvement=0.01)
    assert (result.sweeps, result.stop_reason) == (2, "stalled")


def test_the_random_order_follows_its_seed():
    A, b = cases.system(np.random.default_rng(2), 30, 20)
    first, again, other = (gt.art(A, b, sweeps=1, order="random", seed=seed) for seed in (1, 1, 2))
    assert first.stop_reason == "sweeps"
    assert_array_equal(first.x, again.x)
    assert not np.allclose(first.x, other.x)


@pytest.mark.parametrize("kind", ["csc", "coo", "bsr", "lil", "dok", "dia", "array", "dense", "list"])
def test_every_kind_of_matrix(kind):
    A, b = cases.system(np.random.default_rng(3), 12, 8)
    others = {"array": scipy.sparse.csr_array(A), "dense": A.toarray(), "list": A.toarray().tolist()}
    assert_allclose(gt.art(others[kind] if kind in others else A.asformat(kind), b).x, gt.art(A, b).x, atol=1e-13)


def test_duplicates_are_summed_and_inputs_are_left_alone():
    A = scipy.sparse.csr_matrix(([1.0, 2.0, 3.0], [1, 0, 1], [0, 3]), shape=(1, 2))
    A.has_canonical_format = True  # stale, as after an edit in place
    x0 = np.zeros(2)
    assert_allclose(gt.art(A, [20], x0, sweeps=1, relaxation=1).x, [2, 4])
    assert (A.indices.tolist(), A.data.tolist(), x0.tolist()) == ([1, 0, 1], [1, 2, 3], [0, 0])


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0), (2, 3)])
def test_empty_systems_keep_the_first_guess(shape):
    result = gt.art(scipy.sparse.csr_matrix(shape), np.ones(shape[0]), np.arange(shape[1]), block_size=2)
    assert_array_equal(result.x, np.arange(shape[1]))
    assert result.residual_norm == pytest.approx(shape[0] ** 0.5)


def test_a_batch_equals_its_systems_alone():
    rng = np.random.default_rng(4)
    systems = [cases.system(rng, *rng.integers(1, 80, 2), sides=sides) for sides in (None, 2, None, None, 9)]
    orders = [rng.permutation(len(b)) for _, b in systems]
    results = gt.art_batch(*zip(*systems, strict=True), order=orders, tol=0.01)
    for result, (A, b), order in zip(results, systems, orders, strict=True):
        assert_array_equal(result.x, gt.art(A, b, order=order, tol=0.01).x)
    assert gt.art_batch([], []) == []


def broken(kind, attribute, place, value):
    matrix = scipy.sparse.eye(3).asformat(kind)
    getattr(matrix, attribute)[place] = value
    return matrix


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": broken("csr", "indices", 1, 3)}, r"A.indices\[1\] is outside"),
        ({"A": broken("csc", "indices", 1, -1)}, r"A.indices\[1\] is outside"),
        ({"A": broken("coo", "row", 2, 10**6)}, r"A.row\[2\] is outside"),
        ({"A": broken("lil", "rows", 2, [7])}, "outside"),
        ({"A": broken("csr", "indptr", 1, 99)}, "indptr falls"),
        ({"A": broken("csr", "indptr", 3, 99)}, "indptr must"),
        ({"A": broken("csr", "data", 1, np.nan)}, r"A.data\[1\] is nan"),
        ({"A": np.eye(3) * 1j}, "real numbers"),
        ({"A": np.ones(3)}, "must be a matrix"),
        ({"b": np.ones(4)}, "b must have shape"),
        ({"b": [1, np.inf, 1]}, r"b\[1\] is inf"),
        ({"x0": np.ones(2)}, "x0 must have shape"),
        ({"x0": [0, 0, np.nan]}, r"x0\[2\] is nan"),
        ({"order": [0, 3]}, r"order\[1\] is outside"),
        ({"order": [-1]}, r"order\[0\] is outside"),
        ({"order": [0.5]}, "integers"),
        ({"order": "best"}, "pnd, natural, random"),
        ({"relaxation": 2}, "below 2"),
        ({"sweeps": -1}, "sweeps must be"),
        ({"block_size": 0}, "block_size must be"),
        ({"tol": -1}, "tol must be"),
        ({"bounds": (1, 0)}, "admit no value"),
        ({"bounds": (np.nan, 0)}, "NaN"),
        ({"bounds": 0}, "pair"),
        ({"column_scale": [1, 0, 1]}, r"column_scale\[1\]"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(gt.InputError, match=message):
        gt.art(**{"A": np.eye(3), "b": np.ones(3)} | change)


def test_a_batch_names_its_bad_system():
    with pytest.raises(gt.InputError, match="system 1: b must"):
        gt.art_batch([np.eye(2)] * 2, [np.ones(2), np.ones(3)])
    with pytest.raises(gt.InputError, match="each of the 2 matrices"):
        gt.art_batch([np.eye(2)] * 2, [np.ones(2)])
